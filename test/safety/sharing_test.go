package safety

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// These tests have one client try to upset a connection that others share.

func TestLineBreaksInAScriptsErrorShiftNoReply(t *testing.T) {
	s := start(t)
	other := s.dial()
	other.Must("MSET", "a", "first", "b", "second")
	clients := []*harness.Client{s.dial()}
	if harness.ServerVersion(t).AtLeast(6, 0) {
		s.addUser("quiet", "~* +@all -echo")
		clients = append(clients, s.login("quiet"))
	}
	for _, c := range clients {
		for _, text := range []string{"x\r\n+y", "x\ny", "x\r\n$100\r\n", "x\r\n-BUSY y\r\n*3\r\n", "x\r\n" + strings.Repeat(":1\r\n", 50_000)} {
			for _, script := range [][]string{
				{"EVAL", "error('bad: ' .. ARGV[1])", "0", text},
				{"EVAL", "redis.call('EXHGET', KEYS[1], 'f') error('bad: ' .. ARGV[1])", "1", "k", text},
				{"EVAL", "#!" + strconv.Quote(text[:3]) + "\nreturn 1", "0"},
				{"SCRIPT", "LOAD", "#!" + strconv.Quote(text[:3]) + "\nreturn 1"},
			} {
				replies := c.Pipeline(script, []string{"GET", "a"}, script, []string{"GET", "b"})
				harness.Match(t, harness.Line(script[:2]...), harness.Reply{Kind: '*', Items: replies}, "[-ERR ... $first -ERR ... $second]")
				other.Expect("GET b", "$second")
			}
		}
	}
	if n := s.metric("tairproxy_upstream_reconnects_total"); n > 0 {
		t.Errorf("it took %v new connections", n)
	}
}

func TestLineBreaksFromAScriptInATransactionReachNoOtherClient(t *testing.T) {
	s := start(t)
	other := s.dial()
	for i := range 20 {
		s.dial().Pipeline([]string{"MULTI"}, []string{"EVAL", "error(ARGV[1])", "0", "x\r\n$1000\r\n"}, []string{"EXEC"})
		harness.Match(t, "the next transaction", pipeline(other, "MULTI ; INCR n ; EXEC"), "[+OK +QUEUED [:"+strconv.Itoa(i+1)+"]]")
	}
}

func TestAFailingScriptStillInvalidatesWhatItWrote(t *testing.T) {
	s := start(t)
	harness.NeedVersion(t, 7, 0, "an invalidation behind its command's reply")
	c := s.dial()
	c.Pipeline(commands("HELLO 3 ; CLIENT TRACKING ON ; GET k")...)
	c.Send("EVAL", "redis.call('SET', KEYS[1], 'v') error('bad')", "1", "k")
	if heard := c.Read().String() + " " + c.Read().String(); !strings.Contains(heard, "invalidate") || !strings.Contains(heard, "-ERR") {
		t.Errorf("got %s", heard)
	}
	c.Expect("GET k", "$v")
}

// Redis compares names only up to a NUL, and finds such a command if it happens to hash alike.
func TestANULHidesNoCommandFromTheProxy(t *testing.T) {
	s := start(t)
	c, other := s.dial(), s.dial()
	other.Must("SET", "k", "v")
	for i := range 3000 {
		harness.Match(t, "SELECT with a NUL", c.Do("select\x00"+strconv.Itoa(i), "1"), "-ERR unknown command ...")
	}
	other.Expect("GET k", "$v")

	c.Send("XREAD", "BLOCK\x00", "0", "STREAMS", "s", "$")
	harness.Eventually(t, "the client to block", func() bool { return s.redis.Info(t, "blocked_clients") == "1" })
	other.Must("XADD", "s", "1-1", "f", "v")
	c.ExpectRead("[[$s ...]]")
}

func TestAClientThatIsCutOffCommitsNoPartOfItsTransaction(t *testing.T) {
	s := start(t)
	c, direct := s.dial(), s.redis.Dial(t)
	direct.Must("SET", "large", strings.Repeat("v", 30<<20))
	// The unread reply keeps a write to the client waiting, which fails when it hangs up.
	c.Write(harness.Encode(commands("GET large ; MULTI")...))
	harness.Eventually(t, "the transaction to open", func() bool { return strings.Contains(direct.Must("CLIENT", "LIST").Text, "multi=0") })
	s.redis.Pause()
	c.Write(strings.Repeat("INCR n\r\n", 1024) + "INCR last\r\nEXEC\r\n")
	harness.Never(t, 200*time.Millisecond, "the proxy let the client go", func() bool { return s.metric("tairproxy_clients") == 0 })
	c.Close()
	harness.Within(time.Second, func() bool { return s.metric("tairproxy_clients") == 0 })
	s.redis.Resume()
	harness.Eventually(t, "the client to go", func() bool { return s.metric("tairproxy_clients") == 0 })
	if got := direct.Must("MGET", "n", "last").String(); got != "[nil nil]" && got != "[$1024 $1]" {
		t.Errorf("the transaction left %s", got)
	}
}
