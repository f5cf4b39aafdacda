package faults

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestRepairFreesMemoryOnAFullServer(t *testing.T) {
	t.Parallel()
	forEachSize(t, func(t *testing.T, padding int) {
		for _, lost := range []string{":due", "__tairproxy:"} {
			redis := harness.StartRedis(t)
			c, direct := proxyFor(t, redis.Addr, noBackground...).Dial(t), redis.Dial(t)
			pad(c, "k", padding)
			c.Must("EXHSCAN", "k", "^", "")
			c.Expect("EXHSET k due v PX 1", ":1")
			for _, name := range bookkeeping(direct) {
				if strings.Contains(name, lost) && !strings.Contains(name, "}:o:") {
					direct.Must("DEL", name)
				}
			}
			direct.Must("CONFIG", "SET", "maxmemory", "1")
			c.Expect("SET other v", "-OOM ...")
			proxyFor(t, redis.Addr, eagerRepair...)
			direct.Await("HEXISTS k due", ":0")
		}
	})
}

func TestRepairDropsAnOrderIndexThatWritesNoLongerKeepUp(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	c, direct := proxyFor(t, redis.Addr, noBackground...).Dial(t), redis.Dial(t)
	for _, key := range []string{"current", "replaced"} {
		pad(c, key, largePadding)
		c.Must("EXHSCAN", key, "^", "")
	}
	direct.Must("DEL", "replaced")
	pad(c, "replaced", largePadding)
	direct.Expect("KEYS __tairproxy:*:o:replaced", "[$...]")
	proxyFor(t, redis.Addr, eagerRepair...)
	direct.Await("KEYS __tairproxy:*:o:replaced", "[]")
	direct.Expect("KEYS __tairproxy:*:o:current", "[$...]")
	direct.Expect("SCARD __tairproxy:keys", ":1")
}

// A user who may not touch the indexes leaves the filing to the proxy, which has to walk a large hash.
func TestWritesWithoutIndexesShareOneRebuildAndAreAllFiled(t *testing.T) {
	t.Parallel()
	harness.NeedVersion(t, 6, 0, "ACL")
	const writes = 8
	redis := harness.StartRedis(t)
	c, direct := proxyFor(t, redis.Addr, noBackground...).Dial(t), redis.Dial(t)
	direct.Must("ACL", "SETUSER", "app", "on", ">secret", "~k", "+@all")
	pad(c, "k", 2000)
	c.Must("EXHSET", "k", "later", "v", "EX", "9000")
	levelTwo := direct.Must("KEYS", "__tairproxy:*:d:k").Items[0].Text
	// This is how a rebuild looks that a sweeper has begun.
	direct.Must("ZADD", levelTwo, "1", marker+"#"+direct.Must("HSCAN", "k", "0", "COUNT", "1000").Items[0].Text)
	direct.Must("ZADD", "__tairproxy:due", "1", "k")

	c.Must("AUTH", "app", "secret")
	for i := range writes {
		c.Expect(fmt.Sprintf("EXHSET k f%d v PX 1", i), ":1")
	}
	harness.Eventually(t, "the proxy to try to file the key", func() bool {
		return redis.Info(t, "cmdstat_zrangebyscore") != "" || direct.Must("ZCOUNT", levelTwo, "1", "1").Int > 1
	})
	direct.Expect("ZCOUNT "+levelTwo+" 1 1", ":1")
	proxyFor(t, redis.Addr, noRepair...)
	c.Await("EXHLEN k", ":2001")
}
