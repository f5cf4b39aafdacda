package faults

import (
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

var damages = map[string]string{
	"text":                  "written past the proxy",
	"empty":                 "",
	"short header cut off":  "\xf8\x00\x00\x00\x00\x00\x01",
	"long header cut off":   "\xfa" + strings.Repeat("0", 30),
	"long header of words":  "\xfa" + strings.Repeat("x", 40),
	"long header too large": "\xfa" + strings.Repeat("9", 40),
}

func forEachSize(t *testing.T, test func(t *testing.T, padding int)) {
	t.Run("small", func(t *testing.T) { test(t, 1) })
	t.Run("large", func(t *testing.T) { test(t, largePadding) })
}

func TestDamagedFieldGivesAClearErrorAndHarmsNoOther(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	proxy := proxyFor(t, redis.Addr, noBackground...)
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			forEachSize(t, func(t *testing.T, padding int) {
				c, direct := proxy.Dial(t), redis.Dial(t)
				c.Must("FLUSHALL")
				pad(c, "k", padding)
				c.Script("EXHSET k bad 1 EX 500 -> :1\nEXHSET k good 1 -> :1")
				direct.Must("HSET", "k", "bad", damage)
				for _, line := range []string{
					"EXHGET k bad", "EXHGETWITHVER k bad", "EXHTTL k bad", "EXHVER k bad", "EXHSET k bad v",
					"EXHINCRBY k bad 1", "EXHEXPIRE k bad 5", "EXHMSET k good 9 bad 9", "EXHGETALL k", "EXHSCAN k == bad",
				} {
					const want = "-ERR field 'bad' is damaged: it was not written through tairproxy..."
					c.Expect(line, want)
					harness.Match(t, line+" in a script", c.Do(harness.AsScript(harness.Words(line))...), want)
				}
				direct.Expect("HGET k bad", "$"+harness.Quote(damage))
				c.Script(`
					EXHINCRBY k good 1 -> :2
					EXHSCAN k == good COUNT 1 -> [$~000000 [$good $2]]
					EXHDEL k bad -> :1
					EXHSET k bad mended -> :1
					EXHGETWITHVER k bad -> [$mended :1]`)
			})
		})
	}
}

func TestDamageDoesNotStallTheSweeper(t *testing.T) {
	t.Parallel()
	forEachSize(t, func(t *testing.T, padding int) {
		redis := harness.StartRedis(t)
		c, direct, heard := proxyFor(t, redis.Addr, noBackground...).Dial(t), redis.Dial(t), listen(t, redis)
		// The damaged keys and fields are first in line.
		for _, key := range []string{"unmarked", "k"} {
			pad(c, key, padding)
			for name, damage := range damages {
				c.Must("EXHSET", key, name, "v", "PXAT", "1")
				direct.Must("HSET", key, name, damage)
			}
			c.Must("EXHSET", key, "due", "v", "PX", "20")
		}
		c.Must("EXHSET", "other", "due", "v", "PX", "40")
		direct.Must("HDEL", "unmarked", marker)
		unmarked := direct.Must("HGETALL", "unmarked").Sorted(2).String()

		proxyFor(t, redis.Addr, eagerRepair...)
		heard.expect("k due", "other due")
		direct.Await("EXISTS __tairproxy:due", ":0")
		for name, damage := range damages {
			harness.Match(t, name, direct.Do("HGET", "k", name), "$"+harness.Quote(damage))
		}
		harness.Match(t, "a hash without its marker", direct.Do("HGETALL", "unmarked").Sorted(2), unmarked)
	})
}

func TestDamagedStringGivesAClearErrorAndCanBeDeleted(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	c, direct := proxyFor(t, redis.Addr).Dial(t), redis.Dial(t)
	for _, damage := range []string{"HSET s v text", "HDEL s v"} {
		c.Expect("EXSET s 1", "+OK")
		direct.Must(harness.Words(damage)...)
		c.Script(`
			EXGET s -> -ERR ... is damaged...
			EXINCRBY s 1 -> -ERR ... is damaged...
			DEL s -> :1`)
	}
}
