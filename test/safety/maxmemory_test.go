package safety

import (
	"testing"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestOutOfMemoryStopsOnlyWhatWouldGrow(t *testing.T) {
	s := start(t)
	c, direct := s.dial(), s.redis.Dial(t)
	c.Pipeline(commands(incrementAll + " ; EXHMSET y a 1 b 2 ; EXSET s v ; EXHSET brief f v PX 1000")...)
	direct.Script("SCRIPT FLUSH -> +OK\nCONFIG SET maxmemory 1 -> +OK")
	harness.Match(t, "a pipeline", pipeline(c, "EXHDEL y a ; EXHSET y c 3 ; HSET h g v ; EXSET s w ; EXHGETALL y ; EXCAD s 1 ; DEL y"),
		"[:1 -OOM ... -OOM ... -OOM ... [$b $2] :1 :1]")
	for _, write := range []string{"EXHINCRBY x n 1", "HINCRBY h n 1"} {
		harness.Match(t, "a transaction", pipeline(c, "MULTI ; DEL n ; "+write+" ; EXEC"), "[+OK ... -EXECABORT ...]")
	}
	c.Expect("WAIT 0 0", ":0")
	direct.Await("EXISTS brief", ":0")
	direct.Must("CONFIG", "SET", "maxmemory", "0")
	harness.Match(t, "after", pipeline(c, incrementAll), "[:2 :2 :2]")
}

// Redis lets a script past maxmemory once it has written anything, and commands share script calls.
func TestNoCommandLetsAWritePastMaxmemory(t *testing.T) {
	for user, rules := range map[string]string{"default": "", "narrow": "~app:* +@all"} {
		t.Run(user, func(t *testing.T) {
			s := start(t, "--sweep-interval=0", "--repair-interval=0")
			root, c, direct := s.dial(), s.dial(), s.redis.Dial(t)
			if rules != "" {
				s.addUser(user, rules)
				c = s.login(user)
			}
			const expired = "EXHSET app:k stays 1 ; EXHSET app:k f 1 PXAT 1"
			deadlinesKey := format.AppendSideKey(nil, format.Deadlines, format.Slot([]byte("app:k")), []byte("app:k"))
			for _, row := range []struct{ setup, first, want, then string }{
				{expired, "EXHSET app:k f v", "-OOM ...", "EXHSET app:k g v"},
				{expired, "EXHMSET app:k f v g v", "-OOM ...", "EXHSET app:k g v"},
				{expired, "EXHINCRBY app:k f 1", "-OOM ...", "EXHSET app:k g v"},
				{expired, "EXHPERSIST app:k f", "-OOM ...", "EXHSET app:k g v"},
				{expired, "EXHDEL app:k f", ":0", "EXHSET app:k g v"},
				{largeHash("app:k", "100") + " ; EXHSCAN app:k > f1", "EXHSET app:k new v", "-OOM ...", "EXHSET app:k g v"},
				{"EXHSET app:k f v", largeHash("app:k", "0"), "-OOM ...", "EXHSET app:k g v"},
				{"EXSET app:k v", "EXGAE app:k EX 100", "[$v :1 :0]", "EXAPPEND app:k more"},
				{"SET app:k v", "CAS app:k v w PXAT 1", "-OOM ...", "CAS app:k v w"},
			} {
				direct.Pipeline(commands("CONFIG SET maxmemory 0 ; FLUSHALL")...)
				root.Pipeline(commands(row.setup)...)
				direct.Must("ZADD", string(deadlinesKey), "1", "stale")
				direct.Must("CONFIG", "SET", "maxmemory", "1")
				if got := pipeline(c, row.first+" ; "+row.then); !got.Matches("[" + row.want + " -OOM ...]") {
					t.Errorf("%.30s, then %s: got %v, want %s and then OOM", row.first, row.then, got, row.want)
				}
			}
		})
	}
}
