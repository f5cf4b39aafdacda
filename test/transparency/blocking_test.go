package transparency

import (
	"strconv"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

var blockers = []struct {
	major, minor int
	wait, wake   string
}{
	{5, 0, "BLPOP k 0", "RPUSH k a"},
	{5, 0, "BRPOP other k 0", "RPUSH k a"},
	{5, 0, "BRPOPLPUSH k to 0", "RPUSH k a"},
	{5, 0, "BZPOPMIN k 0", "ZADD k 1.5 a"},
	{5, 0, "BZPOPMAX k 0", "ZADD k 1.5 a"},
	{5, 0, "XREAD COUNT 1 block 0 STREAMS k $", "XADD k 1-1 f v"},
	{5, 0, "XREADGROUP GROUP g streams BLOCK 0 STREAMS grouped >", "XADD grouped 1-1 f v"},
	{6, 2, "BLMOVE k to LEFT RIGHT 0", "RPUSH k a"},
	{7, 0, "BLMPOP 0 2 other k LEFT", "RPUSH k a"},
	{7, 0, "BZMPOP 0 1 k MIN", "ZADD k 1.5 a"},
}

func TestABlockedClientHoldsUpOnlyItself(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, protocol string) {
		m := startMirror(t)
		waiter, waker := m.twin(protocol), m.twin(protocol)
		waiter.same("SELECT 2")
		waker.same("SELECT 2 ; XGROUP CREATE grouped g $ MKSTREAM")
		for _, b := range blockers {
			if !harness.ServerVersion(t).AtLeast(b.major, b.minor) {
				continue
			}
			waiter.write(harness.Encode(commands("DEL k ; " + b.wait + " ; INCR after")...))
			waiter.read(1, "the command before "+b.wait)
			m.awaitBlocked(1)
			stack{t: t, redis: m.bare}.awaitBlocked(1)
			waker.same("GET after ; " + b.wake)
			waiter.read(2, b.wait)
		}
	})
}

func TestBlockingCommandsTimeOutAndFailAsInRedis(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, protocol string) {
		startMirror(t).twin(protocol).same(`
			BLPOP k 0.01 ; BRPOPLPUSH k to 0.01 ; XREAD BLOCK 10 STREAMS k $
			BLPOP k -1 ; BLPOP k soon ; BLPOP k ; SET text v ; BLPOP text 0
			MULTI ; BLPOP k 0 ; XREAD BLOCK 0 STREAMS k $ ; WAIT 1 0 ; EXEC`)
	})
}

func TestAWaiterOutlastsTheUpstreamTimeout(t *testing.T) {
	s := start(t, "--upstream-timeout", "500ms")
	waiter, subscriber := s.dial(), s.dial()
	subscriber.Expect("SUBSCRIBE c", "[$subscribe $c :1]")
	waiter.Send("BLPOP", "k", "0")
	waiter.ExpectSilence(1500 * time.Millisecond)
	s.redis.Dial(t).Script(`
		RPUSH k a -> :1
		PUBLISH c m -> :1`)
	waiter.ExpectRead("[$k $a]")
	subscriber.ExpectRead("[$message $c $m]")
}

func TestNoElementGoesToAWaiterThatHungUp(t *testing.T) {
	s := start(t)
	pusher := s.dial()
	for _, behind := range []string{"", "SET ghost 1", "SELECT 1 ; SET ghost 1", "BLPOP k 0", "MULTI ; LPOP k ; EXEC"} {
		waiter := s.dial()
		waiter.Write(harness.Encode(commands("BLPOP k 0 ; " + behind)...))
		s.awaitBlocked(1)
		waiter.Close()
		s.awaitBlocked(0)
		pusher.Script(`
			RPUSH k a -> :1
			LPOP k -> $a
			EXISTS ghost -> :0`)
	}
}

func TestWaitersAreServedInTurn(t *testing.T) {
	s := start(t)
	var waiters []*harness.Client
	for i := range 5 {
		waiters = append(waiters, s.dial())
		waiters[i].Send("BLPOP", "k", "0")
		s.awaitBlocked(i + 1)
	}
	s.dial().Must("RPUSH", "k", "0", "1", "2", "3", "4")
	for i, waiter := range waiters {
		waiter.ExpectRead("[$k $" + strconv.Itoa(i) + "]")
	}
}

func TestABlockingCommandKeepsItsPlaceInAPipeline(t *testing.T) {
	c := start(t).dial()
	round := commands("RPUSH k a ; EXHINCRBY x n 1 ; BRPOPLPUSH k to 0 ; LPOP to ; EXHGET x n")
	for i := range 100 {
		n := strconv.Itoa(i + 1)
		harness.Match(t, "round "+n, harness.Reply{Kind: '*', Items: c.Pipeline(round...)}, "[:1 :"+n+" $a $a $"+n+"]")
	}
}

func TestClientUnblockTakesTheProxysIDs(t *testing.T) {
	s := start(t)
	waiter, other := s.dial(), s.dial()
	id := waiter.Must("CLIENT", "ID").Text
	other.Expect("CLIENT UNBLOCK "+id, ":0")
	for reason, want := range map[string]string{"": "nil-array", "ERROR": "-UNBLOCKED ..."} {
		waiter.Send("BLPOP", "k", "0")
		s.awaitBlocked(1)
		other.Expect("CLIENT UNBLOCK 999999", ":0")
		other.Expect("CLIENT UNBLOCK "+id+" "+reason, ":1")
		waiter.ExpectRead(want)
	}
}

func TestWaitCountsTheClientsOwnWrites(t *testing.T) {
	s := start(t)
	replica := harness.StartReplica(t, s.redis)
	c := s.dial()
	for _, write := range []string{"SET k v", "EXHSET x f v", "MULTI ; EXSET s v ; EXEC", "SELECT 1 ; SET k v ; SELECT 0"} {
		c.Pipeline(commands(write)...)
		c.Expect("WAIT 1 0", ":1")
		replica.Pause()
		c.Pipeline(commands(write)...)
		c.Expect("WAIT 1 50", ":0")
		c.Send("WAIT", "1", "0")
		s.awaitBlocked(1)
		s.dial().Expect("PING", "+PONG")
		replica.Resume()
		c.ExpectRead(":1")
	}
	replica.Dial(t).Expect("DBSIZE", ":3")
}

func TestWaitAOFCountsTheClientsOwnWrites(t *testing.T) {
	harness.NeedVersion(t, 7, 2, "WAITAOF")
	s := start(t)
	replica := harness.StartReplica(t, s.redis, "--appendonly", "yes", "--appendfsync", "always")
	c := s.dial()
	c.Script(`
		EXHSET x f v -> :1
		WAITAOF 0 1 0 -> [:0 :1]`)
	replica.Pause()
	c.Script(`
		EXHSET x f w -> :0
		WAITAOF 0 1 50 -> [:0 :0]`)
	replica.Resume()
	c.Expect("WAITAOF 0 1 0", "[:0 :1]")
}
