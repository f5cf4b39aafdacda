package commands

import (
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

var eagerRepair = []string{"--repair-interval", "50ms", "--repair-share", "0.5"}

func loseBookkeeping(t *testing.T, direct *harness.Client) {
	t.Helper()
	keys := bookkeeping(direct)
	if len(keys) == 0 {
		t.Fatal("there is no bookkeeping to lose")
	}
	direct.Must(append([]string{"DEL"}, keys...)...)
}

func TestRepairFilesHashesThatTheIndexesLost(t *testing.T) {
	t.Parallel()
	forEachShape(t, func(t *testing.T, s shape) {
		redis, writer := onRedis(t, noBackground...)
		c, direct, heard := writer.Dial(t), redis.Dial(t), listen(t, redis.Addr)
		write := func(db string) {
			c.Must("SELECT", db)
			direct.Must("SELECT", db)
			s.apply(c, "k")
			run(t, c, "EXHSET k due v PX 1 -> :1\nEXHSET k later v EX 500 -> :1")
		}
		write("0")
		loseBookkeeping(t, direct)
		write("1")
		direct.Must("RENAME", "k", "renamed")
		direct.Must("SELECT", "1")
		dump := direct.Must("DUMP", "renamed").Text
		direct.Must("SELECT", "2")
		direct.Must("RESTORE", "restored", "0", dump)

		proxyFor(t, redis, eagerRepair...)
		heard.expect(announcement(0, "k", "due"), announcement(1, "renamed", "due"), announcement(2, "restored", "due"))
		c.Expect("EXHTTL renamed later", ":450..500")
		expectOrder(t, c, "renamed", s.fields+1)
	})
}

func TestRepairDropsBookkeepingWhoseKeyIsGone(t *testing.T) {
	t.Parallel()
	redis, writer := onRedis(t, noBackground...)
	c, direct := writer.Dial(t), redis.Dial(t)
	for _, key := range []string{"lapsed", "evicted", "string", "hash"} {
		indexed(c, key)
	}
	run(t, c, `
		EXHSET small f v EX 500 -> :1
		PEXPIRE small 1 -> :1
		PEXPIRE lapsed 1 -> :1
		SET string plain -> +OK`)
	run(t, direct, "DEL evicted hash -> :2\nHSET hash old native -> :1")

	proxyFor(t, redis, eagerRepair...)
	direct.Await("KEYS __tairproxy:*", "[]")
	run(t, direct, `
		KEYS * -> [$hash $string]
		GET string -> $plain
		HGETALL hash -> [$old $native]`)
}

func TestRepairCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	redis, writer := onRedis(t, noBackground...)
	c := writer.Dial(t)
	c.Expect("EXHSET k f v PX 1", ":1")
	loseBookkeeping(t, redis.Dial(t))
	proxyFor(t, redis, noRepair...)
	harness.Never(t, quietSpell, "a repair", func() bool { return c.Must("EXHLEN", "k").Int == 0 })
	if calls := redis.Info(t, "cmdstat_scan"); calls != "" {
		t.Errorf("the keyspace was scanned: %s", calls)
	}
	proxyFor(t, redis, eagerRepair...)
	c.Await("EXISTS k", ":0")
}
