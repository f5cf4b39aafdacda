package topology

import (
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestTransactionsWorkWithinASlot(t *testing.T) {
	inBothModes(t, func(t *testing.T, c *cluster, proxy *harness.Proxy) {
		client := proxy.Dial(t)
		for _, tag := range c.tagOnEach() {
			pipelined(t, client, fill(`
				SET {a}n 1 -> +OK
				MULTI -> +OK
				PING -> +QUEUED
				INCR {a}n -> +QUEUED
				EXHSET {a}h f v EX 100 -> +QUEUED
				EXHGET {a}h f -> +QUEUED
				MGET {a}n {a}none -> +QUEUED
				DEL {a}h {a}none -> +QUEUED
				EXEC -> [+PONG :2 :1 $v [$2 nil] :1]
				INCR {a}n -> :3`, tag))
		}
		client.Script("MULTI -> +OK\nEXEC -> []\nMULTI -> +OK\nPING -> +QUEUED\nEXEC -> [+PONG]")
	})
}

func TestTransactionAcrossSlotsRunsNothing(t *testing.T) {
	c := emptyCluster(t)
	client := c.proxy(t).Dial(t)
	for _, second := range []string{"SET {b} v", "EXHSET {b} f v", "MSET {a}1 v {b} v", "DEL {a}1 {b}"} {
		for master := range 2 { // another slot of the same master, and one of another
			tags := []string{c.tagOn(0), c.tagOn(master)}
			replies := client.Pipeline([]string{"MULTI"}, []string{"SET", tags[0], "v"}, harness.Words(fill(second, tags...)), []string{"EXEC"})
			// Redis itself refuses some when they are queued and others at EXEC.
			refusedInQueue := replies[2].Matches(crossSlot) && replies[3].Matches("-EXECABORT ...")
			if !refusedInQueue && !replies[3].Matches(crossSlot) {
				t.Errorf("%s: got %v, want CROSSSLOT", second, replies)
			}
			client.Expect(fill("EXISTS {a} {a}1 {b}", tags...), ":0")
		}
	}
}

func TestTransactionRefusesCommandsThatCoverAllMasters(t *testing.T) {
	c := emptyCluster(t)
	client, tags := c.proxy(t).Dial(t), c.tagOnEach()
	client.Must("MSET", tags[0], "v", tags[1], "v", tags[2], "v")
	for _, command := range []string{"FLUSHALL", "DBSIZE", "KEYS *", "SCAN 0"} {
		client.Script("MULTI -> +OK\n" + command + " -> -...\nEXEC -> -EXECABORT ...\nDBSIZE -> :3")
	}
}

func TestWatchWorksWithinASlot(t *testing.T) {
	c := emptyCluster(t)
	proxy := c.proxy(t)
	client, rival := proxy.Dial(t), proxy.Dial(t)
	for i, tag := range c.tagOnEach() {
		tags := []string{tag, c.tagOn((i + 1) % 3)}
		client.Script(fill(`
			WATCH {a} {b} -> `+crossSlot+`
			WATCH {a} {a}other -> +OK
			SET {b} elsewhere -> +OK
			MGET {a} {b} -> [nil $elsewhere]
			MULTI -> +OK
			EXHINCRBY {a} f 1 -> +QUEUED
			EXEC -> [:1]
			WATCH {a} -> +OK`, tags...))
		rival.Expect(fill("EXHINCRBY {a} f 10", tag), ":11")
		client.Script(fill(`
			MULTI -> +OK
			EXHINCRBY {a} f 1 -> +QUEUED
			EXEC -> nil-array
			EXHGET {a} f -> $11`, tag))
	}
}

func TestWatchInOneSlotCannotGuardATransactionInAnother(t *testing.T) {
	c := emptyCluster(t)
	client, tags := c.proxy(t).Dial(t), c.tagOnEach()
	client.Script(fill(`
		WATCH {a} -> +OK
		WATCH {b} -> `+crossSlot+`
		MULTI -> +OK
		SET {b} v -> ...
		EXEC -> -...
		EXISTS {b} -> :0
		WATCH {b} -> +OK
		UNWATCH -> +OK
		MULTI -> +OK
		SET {c} v -> +QUEUED
		EXEC -> [+OK]`, tags...))
}

func TestScriptsWorkWithinASlot(t *testing.T) {
	c := emptyCluster(t)
	proxy := c.proxy(t)
	client, listener := proxy.Dial(t), listen(t, proxy)
	const script = `"redis.call('EXHSET', KEYS[1], 'f', 'v', 'PX', 20) return redis.call('INCR', KEYS[2])"`
	var written []field
	for i, tag := range c.tagOnEach() {
		client.Script(fill(`
			EVAL `+script+` 2 {a}h {b}n -> `+crossSlot+`
			EVAL "return 1" 2 {a}h {b}n -> `+crossSlot+`
			EVAL `+script+` 2 {a}h {a}n -> :1
			EVAL "return ARGV[1]" 0 {b} -> ${b}`, tag, c.tagOn(i)))
		written = append(written, field{tag + "h", "f"})
	}
	expectExpiries(t, listener, written...)
}

func TestBlockingCommandsWorkWithinASlot(t *testing.T) {
	c := emptyCluster(t)
	proxy := c.proxy(t)
	waiter, pusher := proxy.Dial(t), proxy.Dial(t)
	for i, tag := range c.tagOnEach() {
		waiter.Expect(fill("BLPOP {a} {b} 0", tag, c.tagOn(i)), crossSlot)
		script := fill("BLPOP {a}1 {a}2 0 -> [${a}2 $v]\nLLEN {a}2 -> :1", tag)
		sendAll(waiter, script)
		awaitBlockedClient(t, c.Masters[i])
		pusher.Expect(fill("RPUSH {a}2 v w", tag), ":2")
		readAll(t, waiter, script)
	}
}

func TestChannelsReachSubscribersOfAnyProxy(t *testing.T) {
	c := emptyCluster(t)
	subscriber := c.proxy(t).Dial(t)
	publisher := harness.StartProxy(t, "--upstream", c.Masters[2].Addr).Dial(t)
	for _, channel := range c.tagOnEach() {
		subscriber.Expect("SUBSCRIBE "+channel, "[$subscribe $"+channel+" :1..3]")
		publisher.Must("PUBLISH", channel, "hello")
		subscriber.ExpectRead("[$message $" + channel + " $hello]")
	}
}

func TestShardChannelsWorkOnEveryMaster(t *testing.T) {
	harness.NeedVersion(t, 7, 0, "SSUBSCRIBE")
	c := emptyCluster(t)
	proxy := c.proxy(t)
	publisher := proxy.Dial(t)
	for _, channel := range c.tagOnEach() {
		subscriber := proxy.Dial(t)
		subscriber.Expect("SSUBSCRIBE "+channel, "[$ssubscribe $"+channel+" :1]")
		publisher.Expect("SPUBLISH "+channel+" hello", ":1")
		subscriber.ExpectRead("[$smessage $" + channel + " $hello]")
	}
}
