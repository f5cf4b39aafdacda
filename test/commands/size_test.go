package commands

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// These tests do not run in parallel with others: they keep a small machine busy.

func TestCommandsWithVeryManyFields(t *testing.T) {
	onBothStores(t, noRepair, func(t *testing.T, proxy *harness.Proxy, embedded bool) {
		n := 100_000
		if embedded {
			n = 10_000 // enough to pass the limits of its Lua's unpack
		}
		c := proxy.Dial(t)
		withFields := func(name string, after ...string) harness.Reply {
			args := []string{name, "k"}
			for i := range n {
				args = append(append(args, fmt.Sprintf("f%06d", i)), after...)
			}
			return c.Must(args...)
		}
		harness.Match(t, "EXHMSET", withFields("EXHMSET", "v"), "+OK")
		c.Expect("EXHLEN k", integer(n))
		harness.Match(t, "EXHMSETWITHOPTS", withFields("EXHMSETWITHOPTS", "w", "1", "500"), "+OK")
		harness.Match(t, "EXHMGETWITHVER", withFields("EXHMGETWITHVER"), "["+strings.Repeat("[$w :2] ", n-1)+"[$w :2]]")
		c.Expect("EXHLEN k NOEXP", integer(n))
		expectOrder(t, c, "k", n)
		harness.Match(t, "EXHDEL", withFields("EXHDEL"), integer(n))
		c.Expect("DBSIZE", ":0")
	})
}

func TestValuesOf64Megabytes(t *testing.T) {
	value := strings.Repeat("0123456\x00\xff\r\n%s ab", 4<<20)
	_, proxy := onRedis(t)
	c := proxy.Dial(t)
	c.Must("EXHSET", "h", "f", value, "EX", "500")
	c.Expect("EXHSTRLEN h f", ":67108864")
	if got := c.Must("EXHGET", "h", "f").Text; got != value {
		t.Errorf("EXHGET gave %d other bytes", len(got))
	}
	c.Expect("DEL h", ":1")
	if harness.Race {
		return // The detector makes each copy take seconds, and a string takes the same way through the proxy.
	}
	c.Must("EXSET", "s", value)
	if got := c.Must("EXGET", "s").Items[0].Text; got != value {
		t.Errorf("EXGET gave %d other bytes", len(got))
	}
}

// The benchmark times these; here Redis's own counters show that none of them walks the hash.
func TestSingleFieldCommandsAndPagesDoNotReadALargeHashWhole(t *testing.T) {
	redis, proxy := onRedis(t, noBackground...)
	c := proxy.Dial(t)
	pad(c, "k", 5000)
	indexed(c, "k")
	redis.Dial(t).Must("CONFIG", "RESETSTAT")
	run(t, c, `
		EXHSET k f 1 EX 500 WITHPE -> :1
		EXHINCRBY k f 1 EX 100 -> :2
		EXHEXPIRE k f 900 -> :1
		EXHGET k f -> $2
		EXHLEN k -> :5002
		EXHSCAN k > ~002000 COUNT 1 -> [$~002002 [$~002001 $padding]]
		EXHSCAN k $ "" DIR left COUNT 1 -> [$~004998 [$~004999 $padding]]
		EXHDEL k f -> :1`)
	for _, walk := range []string{"hgetall", "hkeys", "hvals", "hscan"} {
		if calls := redis.Info(t, "cmdstat_"+walk); calls != "" {
			t.Errorf("%s was called: %s", walk, calls)
		}
	}
}

// As a script it would have over a million arguments, which Redis 6 answers by closing the connection.
func TestAVeryLongDELGoesToRedisAsItIs(t *testing.T) {
	redis, proxy := onRedis(t, noBackground...)
	c := proxy.Dial(t)
	c.Script("EXHSET 7 f v -> :1\nSET 399999 v -> +OK")
	args := []string{"DEL"}
	for i := range 400_000 {
		args = append(args, fmt.Sprint(i))
	}
	redis.Do(t, "CONFIG", "RESETSTAT")
	harness.Match(t, "DEL", c.Do(args...), ":2")
	if stats := redis.Do(t, "INFO", "commandstats").Text; strings.Contains(stats, "cmdstat_eval") {
		t.Errorf("a script ran:\n%s", stats)
	}
}
