package transparency

import (
	"strconv"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestPubSubMatchesRedis(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, protocol string) {
		m := startMirror(t)
		w, publisher := m.twin(protocol), m.twin("2")
		w.sameUntilEcho("UNSUBSCRIBE ; PUNSUBSCRIBE ; UNSUBSCRIBE never mind ; SUBSCRIBE ; GET k")
		w.sameUntilEcho("SET k v ; SUBSCRIBE a b a ; PSUBSCRIBE a* ; PING ; GET k ; NOSUCH ; SUBSCRIBE ; HSET h f v ; DEL k ; SELECT 1")
		publisher.same(`PUBLISH a "\x00\r\n" ; PUBLISH b "" ; PUBLISH c lost ; PUBSUB NUMSUB a b c ; PUBSUB NUMPAT`)
		w.read(3, "messages")
		w.sameUntilEcho("UNSUBSCRIBE b nosuch ; UNSUBSCRIBE ; GET k ; PUNSUBSCRIBE ; GET k ; SET k w ; SUBSCRIBE c ; UNSUBSCRIBE c ; GET k")
		publisher.same("PUBLISH a lost ; PUBSUB CHANNELS")
	})
}

func TestShardedPubSubMatchesRedis(t *testing.T) {
	harness.NeedVersion(t, 7, 0, "SSUBSCRIBE")
	inBothProtocols(t, func(t *testing.T, protocol string) {
		m := startMirror(t)
		w, publisher := m.twin(protocol), m.twin("2")
		w.sameUntilEcho("SUNSUBSCRIBE ; SSUBSCRIBE a b ; SUBSCRIBE a")
		publisher.same("SPUBLISH a sharded ; PUBLISH a plain ; PUBSUB SHARDNUMSUB a b")
		w.read(2, "messages")
		w.sameUntilEcho("UNSUBSCRIBE ; GET k ; SUNSUBSCRIBE b ; GET k ; SUNSUBSCRIBE ; GET k")
	})
}

func TestUnsubscribingFromEverythingConfirmsEachChannel(t *testing.T) {
	c := start(t).dial()
	c.Write(harness.Encode(commands("SUBSCRIBE a b c ; PSUBSCRIBE p q ; UNSUBSCRIBE ; PUNSUBSCRIBE ; EXHSET k f v")...))
	for _, want := range strings.Fields("subscribe:1 subscribe:2 subscribe:3 psubscribe:4 psubscribe:5 " +
		"unsubscribe:4 unsubscribe:3 unsubscribe:2 punsubscribe:1 punsubscribe:0") {
		c.ExpectRead("[$" + strings.Replace(want, ":", " ... :", 1) + "]")
	}
	c.ExpectRead(":1")
}

func TestARESP2SubscriberCannotRunExtendedCommands(t *testing.T) {
	s := start(t)
	s.dial().Script(`
		SUBSCRIBE c -> [$subscribe $c :1]
		EXHSET k f v -> -ERR ...allowed in this context
		EXHGET k f -> -ERR ...allowed in this context`)
	s.dial().Expect("EXISTS k", ":0")
}

func TestARESP3SubscriberRunsAnyCommand(t *testing.T) {
	s := start(t)
	c := s.dialRESP3()
	c.Script(`
		SUBSCRIBE tairhash@0@k__:expired -> >[$subscribe $tairhash@0@k__:expired :1]
		EXHSET k stays v -> :1
		EXHGET k stays -> $v
		RPUSH list message channel text -> :3
		LRANGE list 0 -1 -> [$message $channel $text]`)
	s.dial().Must("EXHSET", "k", "goes", "v", "PX", "1")
	c.ExpectRead(">[$message $tairhash@0@k__:expired $goes]")
}

func TestPushesAndRepliesShareAConnectionInOrder(t *testing.T) {
	s := start(t)
	c, publisher := s.dialRESP3(), s.dial()
	c.Must("SUBSCRIBE", "c")
	const count = 1000
	for i := range count {
		publisher.Send("PUBLISH", "c", strconv.Itoa(i))
		c.Send("EXHINCRBY", "k", "f", "1")
	}
	for pushes, replies := 0, 0; pushes < count || replies < count; {
		if got := c.Read(); got.Kind == '>' {
			harness.Match(t, "a push", got, ">[$message $c $"+strconv.Itoa(pushes)+"]")
			pushes++
		} else {
			replies++
			harness.Match(t, "a reply", got, ":"+strconv.Itoa(replies))
		}
	}
}

func TestASubscriptionEndsWithItsClient(t *testing.T) {
	s := start(t)
	c, other := s.dial(), s.dial()
	c.Must("SUBSCRIBE", "c")
	other.Expect("PUBSUB NUMSUB c", "[$c :1]")
	c.Close()
	other.Await("PUBSUB NUMSUB c", "[$c :0]")
}

func TestKeyspaceNotificationsArrive(t *testing.T) {
	s := start(t)
	c := s.dial()
	c.Must("PSUBSCRIBE", "__keyspace@0__:*")
	s.dial().Script(`
		CONFIG SET notify-keyspace-events KA -> +OK
		SET k v -> +OK`)
	c.ExpectRead("[$pmessage $__keyspace@0__:* $__keyspace@0__:k $set]")
}

func TestMonitorShowsWhatRedisRuns(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, protocol string) {
		m := startMirror(t)
		monitor, c := m.twin(protocol).proxied, m.dial()
		monitor.Expect("MONITOR", "+OK")
		c.Script(`
			SET native "a b" -> +OK
			EXHSET extended f v -> :1
			ECHO done -> $done
			GET last -> nil`)
		for _, want := range []string{`"SET" "native" "a b"`, `"HSET" "extended"`, `"GET" "last"`} {
			for !strings.Contains(monitor.Read().Text, want) {
				continue
			}
		}
		monitor.Send("QUIT")
		if rest := monitor.ReadToEnd(); !strings.Contains(rest, "+OK\r\n") {
			t.Errorf("QUIT gave %q", rest)
		}
	})
}
