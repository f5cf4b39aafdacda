package harness

import (
	"bufio"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestRepliesPrintAndMatch(t *testing.T) {
	for _, row := range []struct{ raw, printed, matching, other string }{
		{"+\r\n", `+""`, "+...", `$""`},
		{"-ERR no key\r\n", "-ERR no key", "-ERR ...", "-ERR"},
		{":97\r\n", ":97", ":95..97", ":98..100"},
		{"$3\r\na\xff \r\n", `$"a\xff "`, `$"a...`, "$a..."},
		{"*3\r\n$-1\r\n*-1\r\n:5\r\n", "[nil nil-array :5]", "[... :1..9]", "[... :1..4]"},
		{"%1\r\n+a\r\n~1\r\n_\r\n", "%[+a ~[null]]", "%[...]", "[...]"},
	} {
		r, err := ReadReply(bufio.NewReader(strings.NewReader(row.raw)))
		if err != nil || r.Raw != row.raw || r.String() != row.printed || !r.Matches(row.matching) || r.Matches(row.other) {
			t.Errorf("%+v: got %v, raw %q, error %v", row, r, r.Raw, err)
		}
	}
}

func TestWordsUndoesLine(t *testing.T) {
	words := []string{"SET", "", "a b", "\x00\xff\"", "`", "é"}
	if got := Words(Line(words...)); !slices.Equal(got, words) {
		t.Fatalf("got %q", got)
	}
}

func TestRelayBreaksConnectionsOnDemand(t *testing.T) {
	t.Parallel()
	redis, other := StartRedis(t), StartRedis(t)
	relay := StartRelay(t, redis.Addr)
	c := Dial(t, relay.Addr)
	relay.Stall()
	c.Send("INCR", "n")
	redis.Dial(t).Await("GET n", "$1")
	c.ExpectSilence(20 * time.Millisecond)
	relay.Resume()
	c.ExpectRead(":1")

	relay.CutAfter(2)
	c.Send("INCR", "n")
	if got := c.ReadToEnd(); got != ":2" {
		t.Fatalf("got %q before the cut", got)
	}

	relay.Retarget(other.Addr)
	c = Dial(t, relay.Addr)
	c.Expect("GET n", "nil")
	relay.CutAll()
	c.ReadToEnd()
}

func TestRestartKeepsThePortAndTheFiles(t *testing.T) {
	t.Parallel()
	redis := StartRedis(t, "--requirepass", "secret")
	redis.Dial(t).Script("SET k v -> +OK\nSAVE -> +OK\nSET k lost -> +OK")
	addr := redis.Addr
	redis.Restart(t)
	Dial(t, addr).Script("AUTH secret -> +OK\nGET k -> $v")
}

func TestSentinelSetCanFailOver(t *testing.T) {
	t.Parallel()
	set := StartSentinelSet(t, SentinelOptions{})
	set.Master(t).Kill()
	Eventually(t, "the promotion", func() bool { return set.Master(t) == set.Nodes[1] })
	set.Nodes[1].Dial(t).Expect("SET k v", "+OK")
}

func TestClusterServesKeysAtTheirOwners(t *testing.T) {
	t.Parallel()
	cluster := StartCluster(t, 3, 1)
	for _, key := range []string{"a", "b", "c"} {
		cluster.Owner(t, key).Dial(t).Expect("SET "+key+" v", "+OK")
	}
	for _, replica := range cluster.Replicas {
		replica.Dial(t).Await("DBSIZE", ":1")
	}
}
