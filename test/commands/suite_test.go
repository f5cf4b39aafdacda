package commands

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

const (
	documented = "documented"
	module     = "module"
	marker     = "\xfftairproxy"
	wrongType  = "-WRONGTYPE Operation against a key holding the wrong kind of value"
)

var (
	dialects     = []string{documented, module}
	noRepair     = []string{"--repair-interval", "0"}
	noBackground = []string{"--repair-interval", "0", "--sweep-interval", "0"}
)

var extendedCommands = strings.Fields(`
	exhset exhsetnx exhmset exhmsetwithopts exhincrby exhincrbyfloat exhexpire exhpexpire exhexpireat
	exhpexpireat exhpersist exhttl exhpttl exhver exhsetver exhget exhmget exhgetwithver exhmgetwithver
	exhexists exhstrlen exhlen exhkeys exhvals exhgetall exhgetallwithver exhdel exhdelwithver exhscan
	exhscanunorder exhexpireinfo
	exset exget exsetver exincrby exincrbyfloat excas excad exappend exprepend exgae cas cad`)

// example is a named script. Its lines are those of harness.Client.Script, and may also use:
//
//	await COMMAND -> REPLY   repeat the command until it gives that reply
//	A || B                   the reply in the documented dialect, and in the module dialect
//	{s+100}, {ms+100}        the Unix time plus 100, in seconds or milliseconds
//	STALE, OVERFLOW, SYNTAX, WRONGTYPE   the errors of those names
type example struct{ name, script string }

var errorNames = strings.NewReplacer(
	"STALE", "-ERR update version is stale",
	"OVERFLOW", "-ERR increment or decrement would overflow",
	"SYNTAX", "-ERR syntax error",
	"WRONGTYPE", wrongType,
)

var clock = regexp.MustCompile(`\{(s|ms)\+(\d+)\}`)

func fillClock(line string) string {
	return clock.ReplaceAllStringFunc(line, func(token string) string {
		parts := clock.FindStringSubmatch(token)
		offset, _ := strconv.ParseInt(parts[2], 10, 64) // the pattern admits only digits
		if parts[1] == "s" {
			return fmt.Sprint(time.Now().Unix() + offset)
		}
		return fmt.Sprint(time.Now().UnixMilli() + offset)
	})
}

// route is a way to send one command. Every route must give the same reply.
type route func(c *harness.Client, args []string) harness.Reply

func directly(c *harness.Client, args []string) harness.Reply { return c.Do(args...) }

func inTransaction(c *harness.Client, args []string) harness.Reply {
	replies := c.Pipeline([]string{"MULTI"}, args, []string{"EXEC"})
	if len(replies[2].Items) != 1 {
		return harness.Reply{Kind: '*', Items: replies} // matches nothing, and shows what went wrong
	}
	return replies[2].Items[0]
}

func throughLua(c *harness.Client, args []string) harness.Reply {
	if !slices.Contains(extendedCommands, strings.ToLower(args[0])) {
		return c.Do(args...)
	}
	return c.Do(harness.AsScript(args)...)
}

// play runs a script in the notation of example.
func play(t *testing.T, c *harness.Client, dialect string, send route, script string) {
	t.Helper()
	for line := range strings.Lines(script) {
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		command, want, ok := strings.Cut(fillClock(line), " -> ")
		if !ok {
			t.Fatalf("no arrow in %q", line)
		}
		if first, second, differs := strings.Cut(want, " || "); differs {
			want = map[string]string{documented: first, module: second}[dialect]
		}
		want = errorNames.Replace(want)
		if command, ok := strings.CutPrefix(command, "await "); ok {
			c.Await(command, want)
			continue
		}
		args := harness.Words(command)
		harness.Match(t, command, send(c, args).InOrder(args[0]), want)
	}
}

// run is play for the default dialect and the direct route.
func run(t *testing.T, c *harness.Client, script string) {
	t.Helper()
	play(t, c, documented, directly, script)
}

// onRedis starts a server and a proxy in front of it.
func onRedis(t *testing.T, flags ...string) (*harness.Redis, *harness.Proxy) {
	t.Helper()
	redis := harness.StartRedis(t)
	return redis, proxyFor(t, redis, flags...)
}

func proxyFor(t *testing.T, redis *harness.Redis, flags ...string) *harness.Proxy {
	t.Helper()
	return harness.StartProxy(t, append([]string{"--upstream", redis.Addr}, flags...)...)
}

// onBothStores runs test against real Redis and against the embedded store.
func onBothStores(t *testing.T, flags []string, test func(t *testing.T, proxy *harness.Proxy, embedded bool)) {
	t.Helper()
	t.Run("redis", func(t *testing.T) {
		_, proxy := onRedis(t, flags...)
		test(t, proxy, false)
	})
	t.Run("embedded", func(t *testing.T) { test(t, harness.StartProxy(t, flags...), true) })
}

// table is a set of examples, each of which starts on an empty server with no sweeper.
type table struct {
	examples []example
	// alsoLarge repeats each example with the hash k made large by fields that it does not name.
	alsoLarge bool
	// noLua is for replies with integers that Lua cannot hold.
	noLua bool
}

// check runs every example in both dialects, on both stores, by every route.
func (tb table) check(t *testing.T) {
	t.Parallel()
	for _, dialect := range dialects {
		t.Run(dialect, func(t *testing.T) {
			flags := append([]string{"--dialect", dialect}, noBackground...)
			onBothStores(t, flags, func(t *testing.T, proxy *harness.Proxy, embedded bool) {
				tb.checkRoute(t, proxy, dialect, "direct", directly)
				tb.checkRoute(t, proxy, dialect, "multi", inTransaction)
				if !embedded && !tb.noLua {
					tb.checkRoute(t, proxy, dialect, "lua", throughLua)
				}
			})
		})
	}
}

func (tb table) checkRoute(t *testing.T, proxy *harness.Proxy, dialect, name string, send route) {
	for _, e := range tb.examples {
		t.Run(name+"/"+e.name, func(t *testing.T) {
			c := fresh(t, proxy)
			play(t, c, dialect, send, e.script)
			if tb.alsoLarge {
				t.Log("the small hash passed; now a large one")
				c.Must("FLUSHALL")
				pad(c, "k", largePadding)
				play(t, c, dialect, send, e.script)
			}
		})
	}
}

// fresh empties the server and returns a new client.
func fresh(t *testing.T, proxy *harness.Proxy) *harness.Client {
	t.Helper()
	c := proxy.Dial(t)
	c.Must("FLUSHALL")
	return c
}

// A hash is large once it has over 32 fields, or an entry over 1 KB.
const largePadding = 40

// pad adds n fields that sort after the letters and have no deadline.
func pad(c *harness.Client, key string, n int) {
	args := []string{"EXHMSET", key}
	for i := range n {
		args = append(args, fmt.Sprintf("~%06d", i), "padding")
	}
	c.Must(args...)
}

// shape is a way to make a hash small or large, with the number of fields that it adds.
type shape struct {
	name   string
	fields int
	apply  func(c *harness.Client, key string)
}

var shapes = []shape{
	{"small", 1, func(c *harness.Client, key string) { pad(c, key, 1) }},
	{"many fields", largePadding, func(c *harness.Client, key string) { pad(c, key, largePadding) }},
	{"long value", 1, func(c *harness.Client, key string) { c.Must("EXHSET", key, "~", strings.Repeat("v", 2000)) }},
}

func forEachShape(t *testing.T, test func(t *testing.T, s shape)) {
	t.Helper()
	for _, s := range shapes {
		t.Run(s.name, func(t *testing.T) { test(t, s) })
	}
}

// indexed makes a large hash that has every kind of bookkeeping: a deadline, and an ordered scan.
func indexed(c *harness.Client, key string) {
	pad(c, key, largePadding)
	c.Must("EXHSET", key, "old", "v", "EX", "500")
	c.Must("EXHSCAN", key, "^", "")
}

// bookkeeping lists the proxy's own keys, given a connection straight to Redis.
func bookkeeping(direct *harness.Client) []string {
	return direct.Must("KEYS", "__tairproxy:*").Strings()
}

func integer(n int) string { return ":" + strconv.Itoa(n) }

// checkDirect runs examples in the default dialect, on both stores, by the direct route alone.
func checkDirect(t *testing.T, examples ...example) {
	onBothStores(t, noBackground, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		table{examples: examples}.checkRoute(t, proxy, documented, "direct", directly)
	})
}
