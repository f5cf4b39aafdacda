package faults

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// meanwhile repeats a command on a connection of its own until the returned function is called.
func meanwhile(t *testing.T, c *harness.Client, command func(i int) []string) (stop func()) {
	var stopping atomic.Bool
	var done sync.WaitGroup
	done.Go(func() {
		for i := 0; !stopping.Load(); i++ {
			if reply, err := c.TryDo(command(i)...); err != nil || reply.IsError() {
				t.Errorf("%s: %v, %v", command(i), reply, err)
				return
			}
			time.Sleep(time.Millisecond)
		}
	})
	return func() {
		stopping.Store(true)
		done.Wait()
	}
}

// The pipeline alternates between the paths that a command can take: a batched script, a native
// read, a native write and a transaction.
func TestPipelineTakesEffectInOrderWhileScriptsAreFlushed(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	proxy := proxyFor(t, redis.Addr)
	defer meanwhile(t, redis.Dial(t), func(int) []string { return words("SCRIPT FLUSH") })()
	defer meanwhile(t, proxy.Dial(t), func(int) []string { return words("EXHINCRBY neighbour f 1") })()
	c := proxy.Dial(t)
	for range rounds(t) {
		var commands [][]string
		var want []string
		add := func(line, reply string) { commands, want = append(commands, harness.Words(line)), append(want, reply) }
		for i := 1; i <= 20; i++ {
			add("EXHINCRBY h f 1", fmt.Sprint(":", i))
			add("EXHGET h f", fmt.Sprint("$", i))
			add(fmt.Sprint("SET s ", i), "+OK")
			add(fmt.Sprintf("CAS s %d swapped", i), ":1")
			add("GET s", "$swapped")
		}
		add("MULTI", "+OK")
		add("EXHINCRBY h f 1", "+QUEUED")
		add("DEL h", "+QUEUED")
		add("EXEC", "[:21 :1]")
		add("EXISTS h", ":0")
		for i, reply := range c.Pipeline(commands...) {
			harness.Match(t, fmt.Sprint("command ", i, commands[i]), reply, want[i])
		}
	}
}

// More fields than one Lua unpack takes, so a write is several Redis commands.
func TestNoReaderSeesHalfOfAWrite(t *testing.T) {
	t.Parallel()
	const fields = 600
	redis := harness.StartRedis(t)
	write := func(i int) []string {
		args := []string{"EXHMSET", "k"}
		for field := range fields {
			args = append(args, fmt.Sprint("f", field), fmt.Sprint(i))
		}
		return args
	}
	read := []string{"EXHMGET", "k"}
	for field := range fields {
		read = append(read, fmt.Sprint("f", field))
	}
	c := proxyFor(t, redis.Addr).Dial(t)
	c.Must(write(0)...)
	defer meanwhile(t, proxyFor(t, redis.Addr).Dial(t), write)()
	seen := map[string]bool{}
	harness.Eventually(t, "the reader to see many writes", func() bool {
		for _, command := range [][]string{read, {"EXHVALS", "k"}} {
			values := c.Must(command...).Sorted(1).Strings()
			if len(values) != fields || values[0] != values[fields-1] {
				t.Fatalf("%s gave %d values, from %s to %s", command[0], len(values), values[0], values[len(values)-1])
			}
			seen[values[0]] = true
		}
		return len(seen) > rounds(t)
	})
}

func TestWriteWhoseReplyIsLostIsNotSentAgain(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	relay := harness.StartRelay(t, redis.Addr)
	proxy, witness := proxyFor(t, relay.Addr, noBackground...), proxyFor(t, redis.Addr, noBackground...).Dial(t)
	for _, w := range []struct{ write, read, twice string }{
		{"EXHINCRBY h f 1", "EXHGETWITHVER h f", "[$2 :2]"},
		{"EXAPPEND s x", "EXGET s", "[$xx :2]"},
		{"INCR n", "GET n", "$2"},
		{"HINCRBY native f 1", "HGET native f", "$2"},
		{`EVAL "return redis.call('EXHINCRBY', KEYS[1], 'f', 1)" 1 scripted`, "EXHGET scripted f", "$2"},
	} {
		c := proxy.Dial(t)
		c.Await("EXISTS none", ":0")
		c.Must(harness.Words(w.write)...)
		relay.Stall()
		c.Send(harness.Words(w.write)...)
		witness.Await(w.read, w.twice)
		relay.CutAll()
		relay.Resume()
		c.ExpectRead(fateUnknown)
		c.Await(w.read, w.twice)
	}
}

func TestAnyProxyCanGoOnWhereAKilledOneStopped(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	steady := proxyFor(t, redis.Addr, noBackground...).Dial(t)
	pad(steady, "k", 600) // too many for Redis to return in one page
	cursor, scanned := "0", map[string]bool{}
	for i := 1; i == 1 || cursor != "0"; i++ {
		proxy := proxyFor(t, redis.Addr)
		c := proxy.Dial(t)
		c.Expect("EXHINCRBY counter f 1 EX 9000", fmt.Sprint(":", i))
		page := c.Must("EXHSCAN", "k", cursor, "COUNT", "150")
		proxy.Kill()
		steady.Expect("EXHGETWITHVER counter f", fmt.Sprintf("[$%d :%[1]d]", i))
		cursor = page.Items[0].Text
		for _, text := range page.Items[1].Strings() {
			scanned[text] = true
		}
	}
	if delete(scanned, "padding"); len(scanned) != 600 {
		t.Errorf("a scan that changed proxy at each page found %d of 600 fields", len(scanned))
	}
	steady.Expect("EXHVER counter f", ":2..600")
}
