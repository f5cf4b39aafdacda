package topology

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// counting returns a script whose replies are right only if its commands run once each and in order.
// The keys have been counted up to start.
func counting(start, rounds int, prefixes ...string) string {
	var script strings.Builder
	for n := start + 1; n <= start+rounds; n++ {
		for _, prefix := range prefixes {
			fmt.Fprintf(&script, "INCR %[1]sn -> :%[2]d\nEXHINCRBY %[1]sh f 1 EX 1000 -> :%[2]d\nEXHGET %[1]sh f -> $%[2]d\n", prefix, n)
		}
	}
	return script.String()
}

func TestMovedIsFollowedInOrder(t *testing.T) {
	inBothModes(t, func(t *testing.T, c *cluster, proxy *harness.Proxy) {
		client, tags := proxy.Dial(t), c.tagOnEach()
		pipelined(t, client, counting(0, 1, tags...))
		c.migrate(t, tags[0], c.Masters[0], c.Masters[1]).finish()
		c.migrate(t, tags[2], c.Masters[2], c.Masters[0]).finish()
		pipelined(t, client, counting(1, 30, tags...))
	})
}

func TestMovedTeachesTheProxyTheNewOwner(t *testing.T) {
	harness.NeedVersion(t, 6, 2, "counting redirects")
	c := emptyCluster(t)
	client, key := c.proxy(t, "--sweep-interval", "0").Dial(t), c.tagOn(0)
	client.Must("SET", key, "v")
	c.migrate(t, key, c.Masters[0], c.Masters[1]).finish()
	harness.Eventually(t, "a command to go straight to the new owner", func() bool {
		c.Masters[0].Do(t, "CONFIG", "RESETSTAT")
		client.Expect("GET "+key, "$v")
		return c.Masters[0].Info(t, "errorstat_MOVED") == ""
	})
}

func TestAskIsFollowedInOrder(t *testing.T) {
	inBothModes(t, func(t *testing.T, c *cluster, proxy *harness.Proxy) {
		client, tag := proxy.Dial(t), c.tagOn(0)
		gone, staying, fresh := tag+"gone", tag+"staying", tag+"fresh"
		pipelined(t, client, counting(0, 1, gone, staying))
		m := c.migrate(t, tag, c.Masters[0], c.Masters[1])
		m.move(gone+"n", gone+"h")
		pipelined(t, client, counting(0, 1, fresh)+counting(1, 10, gone, staying, fresh))
		if left := m.left(); !slices.Contains(left, staying+"h") || slices.Contains(left, gone+"h") {
			t.Errorf("the source holds %q", left)
		}
		m.finish()
		pipelined(t, client, counting(11, 1, gone, staying, fresh))
	})
}

// everyKind has one command of each kind that the proxy sends in its own way, on the keys of everyKindSetup.
const (
	everyKindSetup = `
		EXHSET {a}hash f 1 EX 1000 -> :1
		EXHSET {a}doomed f v EX 1000 -> :1
		EXSET {a}string v -> +OK
		SET {a}native v -> +OK
		HSET {a}plain f v -> :1
		RPUSH {a}list x -> :1`
	everyKind = `
		EXHINCRBY {a}hash f 1 KEEPTTL -> :2
		EXHTTL {a}hash f -> :900..1000
		EXHGETALL {a}hash -> [$f $2]
		EXHLEN {a}hash -> :1
		EXHSCAN {a}hash 0 -> [$0 [$f $2]]
		EXHSCAN {a}hash ^ "" -> [+"" [$f $2]]
		EXHSET {a}large a v EX 1000 -> :1
		EXHSCAN {a}large ^ "" COUNT 1 -> [$pad000 [$a $v]]
		EXHGET {a}none f -> nil
		EXCAS {a}string w 1 -> [+OK +"" :2]
		EXGET {a}string -> [$w :2]
		CAS {a}native v w -> :1
		HSET {a}plain g v -> :1
		HGET {a}plain g -> $v
		HGET {a}hash f -> -WRONGTYPE ...
		TYPE {a}hash -> +tairhash-
		EVAL "return redis.call('EXHINCRBY', KEYS[1], 'f', 1)" 1 {a}hash -> :3
		EVAL "return redis.call('GET', KEYS[1])" 1 {a}native -> $w
		MULTI -> +OK
		EXHINCRBY {a}hash f 1 EX 1000 -> +QUEUED
		EXHGET {a}hash f -> +QUEUED
		EXEC -> [:4 $4]
		BLPOP {a}list 1 -> [${a}list $x]
		MGET {a}native {b}none -> [$w nil]
		DEL {a}doomed {b}none -> :1`
)

func TestEveryKindOfCommandWorksAtEveryStageOfAMigration(t *testing.T) {
	moveWhere := func(bookkeeping bool) func(*migration) {
		return func(m *migration) {
			m.move(slices.DeleteFunc(m.left(), func(key string) bool { return strings.HasPrefix(key, "__tairproxy:") != bookkeeping })...)
		}
	}
	for name, advance := range map[string]func(*migration){
		"nothing has moved":     func(*migration) {},
		"bookkeeping has moved": moveWhere(true),
		"data has moved":        moveWhere(false),
		"all has moved":         func(m *migration) { m.move(m.left()...) },
		"finished":              (*migration).finish,
	} {
		t.Run(name, func(t *testing.T) {
			c := emptyCluster(t)
			proxy, tags := c.proxy(t), []string{c.tagOn(0), c.tagOn(2)}
			client, listener := proxy.Dial(t), listen(t, proxy)
			client.Script(fill(everyKindSetup, tags...))
			makeLarge(client, tags[0]+"large")
			m := c.migrate(t, tags[0], c.Masters[0], c.Masters[1])
			advance(m)
			pipelined(t, client, fill(everyKind, tags...))

			var brief []field
			for _, name := range []string{"hash", "large", "new"} {
				client.Expect("EXHSET "+tags[0]+name+" brief v PX 50", ":1")
				brief = append(brief, field{tags[0] + name, "brief"})
			}
			m.finish()
			expectExpiries(t, listener, brief...)
			client.Expect(fill(`EXHSCAN {a}large ^ "" COUNT 2`, tags...), "[$pad001 [$a $v $pad000 $v]]")
		})
	}
}

func TestFieldsWrittenDuringAnAbandonedMigrationAreSwept(t *testing.T) {
	c := emptyCluster(t)
	proxy, key := c.proxy(t), c.tagOn(0)
	client, listener := proxy.Dial(t), listen(t, proxy)
	client.Expect("EXHSET "+key+" lasting v", ":1")
	m := c.migrate(t, key, c.Masters[0], c.Masters[1])
	client.Expect("EXHSET "+key+" brief v PX 50", ":1")
	m.abort()
	expectExpiries(t, listener, field{key, "brief"})
}

func TestTryAgainIsWaitedOutInOrder(t *testing.T) {
	inBothModes(t, func(t *testing.T, c *cluster, proxy *harness.Proxy) {
		client, tag := proxy.Dial(t), c.tagOn(0)
		client.Script(fill("RPUSH {a}from x -> :1\nRPUSH {a}to y -> :1", tag))
		m := c.migrate(t, tag, c.Masters[0], c.Masters[1])
		m.move(tag + "to")
		script := fill(`
			RPOPLPUSH {a}from {a}to -> $x
			LPUSH {a}to z -> :3
			LRANGE {a}to 0 -1 -> [$z $x $y]`, tag)
		sendAll(client, script)
		client.ExpectSilence(quiet)
		m.finish()
		readAll(t, client, script)
	})
}

func TestTransactionOnASplitSlotRunsWholeAndOnce(t *testing.T) {
	c := emptyCluster(t)
	client, tag := c.proxy(t).Dial(t), c.tagOn(0)
	client.Script(fill("INCR {a}n -> :1\nEXHINCRBY {a}h f 1 -> :1", tag))
	m := c.migrate(t, tag, c.Masters[0], c.Masters[1])
	m.move(tag + "h")
	client.Script(fill("MULTI -> +OK\nINCR {a}n -> +QUEUED\nEXHINCRBY {a}h f 1 EX 1000 -> +QUEUED", tag))
	script := fill("EXEC -> [:2 :2]\nINCR {a}n -> :3", tag)
	sendAll(client, script)
	client.ExpectSilence(quiet)
	m.finish()
	readAll(t, client, script)
}

func TestCommandGivesUpOnAMigrationThatIsStuck(t *testing.T) {
	c := emptyCluster(t)
	client, tag := c.proxy(t, "--upstream-timeout", "1s").Dial(t), c.tagOn(0)
	client.Script(fill("RPUSH {a}from x -> :1\nRPUSH {a}to y -> :1", tag))
	c.migrate(t, tag, c.Masters[0], c.Masters[1]).move(tag + "to")
	client.Script(fill("RPOPLPUSH {a}from {a}to -> -...TRYAGAIN...\nLLEN {a}from -> :1", tag))
}

func TestBlockedClientFollowsItsSlot(t *testing.T) {
	c := emptyCluster(t)
	proxy, key := c.proxy(t), c.tagOn(0)
	waiter := proxy.Dial(t)
	waiter.Send("BLPOP", key, "0")
	awaitBlockedClient(t, c.Masters[0])
	c.migrate(t, key, c.Masters[0], c.Masters[1]).finish()
	proxy.Dial(t).Expect("RPUSH "+key+" v", ":1")
	waiter.ExpectRead("[$" + key + " $v]")
}

func TestWatchFollowsAMovedSlotButIsNotCarriedAlong(t *testing.T) {
	c := emptyCluster(t)
	proxy, key := c.proxy(t, "--sweep-interval", "0"), c.tagOn(0)
	client, rival := proxy.Dial(t), proxy.Dial(t)
	client.Must("SET", key, "first")
	c.migrate(t, key, c.Masters[0], c.Masters[1]).finish()
	client.Expect("WATCH "+key, "+OK")
	c.migrate(t, key, c.Masters[1], c.Masters[2]).finish()
	rival.Must("SET", key, "rival")
	client.Script(fill(`
		MULTI -> +OK
		SET {a} stale -> +QUEUED
		EXEC -> nil-array
		GET {a} -> $rival
		WATCH {a} -> +OK
		MULTI -> +OK
		SET {a} fresh -> +QUEUED
		EXEC -> [+OK]`, key))
}

func TestScriptThatReturnsARedirectIsNotRunAgain(t *testing.T) {
	c := emptyCluster(t)
	client := c.proxy(t, "--upstream-timeout", "1s").Dial(t)
	slot := func(key string) string { return c.Masters[0].Do(t, "CLUSTER", "KEYSLOT", key).Text }
	for _, text := range []string{"MOVED {b} " + c.Masters[0].Addr, "ASK {b} " + c.Masters[0].Addr, "TRYAGAIN Multiple keys", "CLUSTERDOWN later"} {
		key := c.tagOn(0)
		text = fill(text, key, slot(key))
		reply := client.Do("EVAL", "redis.call('INCR', KEYS[1]) return {err = ARGV[1]}", "1", key, text)
		harness.Match(t, "EVAL", reply, "-..."+text+"...")
		client.Expect("GET "+key, "$1")
	}
}

func TestNewMasterIsFoundServedAndSwept(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 0, patient...)
	writer, bystander, key := c.proxy(t, "--sweep-interval", "0"), c.proxy(t), c.tagOn(0)
	client, listener := writer.Dial(t), listen(t, bystander)
	client.Expect("EXHSET "+key+" lasting v", ":1")
	idle := c.proxy(t, "--sweep-interval", "0").Dial(t)
	idle.Expect("DBSIZE", ":1")

	m := c.migrate(t, key, c.Masters[0], c.addMaster(t))
	m.move(key)
	client.Expect("EXHINCRBY "+key+" n 1", ":1")
	m.finish()
	idle.Expect("KEYS *", "[$"+key+"]")
	client.Expect("EXHSET "+key+" brief v PX 50", ":1")
	expectExpiries(t, listener, field{key, "brief"})
}
