package faults

import (
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// Each client sends one visit a tick, and is replaced by a new connection after soakVisits of them.
const (
	soakClients = 8
	soakTick    = 25 * time.Millisecond
	soakVisits  = 20
	soakSamples = 60
)

// Each visit is a pipeline. In it, NEW is a number that is never used again, so that a leak for each
// key or field would show; ANY is one of a hundred. All that is named by NEW expires.
var visits = []string{
	"EXHSET session:NEW token v PX 500; EXHINCRBY session:NEW hits 1 PX 900; EXHGETALL session:NEW; EXHGET session:NEW token",
	"EXHSET large NEW v PX 3000; EXHMGET large NEW ANY; EXHSCAN large >= NEW COUNT 10; EXHLEN large",
	"EXHSET user:ANY fANY v EX 5; EXHPEXPIRE user:ANY fANY 200 NOACTIVE; EXHTTL user:ANY fANY; EXHDEL user:ANY other",
	"EXSET lock:NEW v PX 500; EXCAS lock:NEW w 1 KEEPTTL; EXGET lock:NEW; EXCAD lock:NEW 2",
	"SET plain:NEW v PX 500; GET plain:NEW; HSET native:ANY f v; HGETALL native:ANY",
	"WATCH user:ANY; EXHGET user:ANY f; MULTI; EXHINCRBY user:ANY n 1 EX 5; EXEC",
	`EVAL "return redis.call('EXHSET', KEYS[1], 'f', ANY, 'PX', 500)" 1 scripted:NEW; PUBLISH news NEW; DBSIZE`,
}

var greetings = []string{"PING", "CLIENT SETNAME soakNEW", "SELECT 1", "SELECT 2"}

// A client writes one of these and hangs up without reading.
var farewells = []string{
	"", "QUIT\r\n", "*3\r\n$6\r\nEXHGET\r\n$5000\r\nhalf", "BLPOP queue:NEW 0\r\n", "SUBSCRIBE news channel:NEW\r\n",
	"WATCH watched:NEW\r\nMULTI\r\nEXHSET never f v\r\n", strings.Repeat("EXHGET large NEW\r\n", 20),
}

type soak struct {
	addr                  string
	greetings             []string
	numbers               atomic.Int64
	commands, connections atomic.Int64
	stopping              atomic.Bool
}

func (s *soak) fill(r *rand.Rand, text string) string {
	return strings.NewReplacer("NEW", fmt.Sprint(s.numbers.Add(1)), "ANY", fmt.Sprint(r.IntN(100))).Replace(text)
}

func (s *soak) connection(r *rand.Rand, tick <-chan time.Time) error {
	var scope harness.Scope // the test's own cleanups would keep every connection's buffers
	defer scope.Close()
	c, err := harness.TryDial(&scope, s.addr)
	if err != nil {
		return err
	}
	s.connections.Add(1)
	visit := pick(r, s.greetings...)
	for range soakVisits {
		<-tick
		var commands [][]string
		for line := range strings.SplitSeq(s.fill(r, visit), ";") {
			commands = append(commands, harness.Words(line))
		}
		if err := c.TryWrite(harness.Encode(commands...)); err != nil {
			return err
		}
		for _, command := range commands {
			if reply, err := c.TryRead(); err != nil {
				return fmt.Errorf("%s: %w", command, err)
			} else if reply.IsError() {
				return fmt.Errorf("%s: %v", command, reply)
			}
		}
		s.commands.Add(int64(len(commands)))
		visit = pick(r, visits...)
	}
	return c.TryWrite(s.fill(r, pick(r, farewells...)))
}

// gauge is something that must stay flat: it may grow by slack, which covers its jitter.
type gauge struct {
	name    string
	slack   float64
	read    func() float64
	samples []float64
}

func gaugesOf(t *testing.T, redis *harness.Redis, proxy *harness.Proxy) []*gauge {
	number := func(text string) float64 {
		n, err := strconv.ParseFloat(text, 64)
		if err != nil {
			t.Fatal(err)
		}
		return n
	}
	admin := func(path, label string) func() float64 {
		pattern := regexp.MustCompile(`(?m)^` + label + ` (\S+)$`)
		return func() float64 {
			_, body := proxy.Admin(t, path)
			found := pattern.FindStringSubmatch(body)
			if found == nil {
				t.Fatalf("%s has no %q", path, label)
			}
			return number(found[1])
		}
	}
	info := func(field string) func() float64 { return func() float64 { return number(redis.Info(t, field)) } }
	return []*gauge{
		{name: "goroutines", slack: 15, read: admin("/metrics", "go_goroutines")},
		{name: "file descriptors", slack: 8, read: admin("/metrics", "process_open_fds")},
		{name: "live heap bytes", slack: 1 << 20, read: admin("/debug/pprof/heap?gc=1&debug=1", "# HeapAlloc =")},
		{name: "resident bytes", slack: 8 << 20, read: admin("/metrics", "process_resident_memory_bytes")},
		{name: "Redis's clients", slack: 8, read: info("connected_clients")},
		{name: "Redis's bytes", slack: 1 << 20, read: info("used_memory")},
	}
}

func median(samples []float64) float64 { return slices.Sorted(slices.Values(samples))[len(samples)/2] }

func TestSoakKeepsGoroutinesDescriptorsAndMemoryFlat(t *testing.T) {
	text := os.Getenv("TAIRPROXY_TEST_SOAK")
	if text == "" {
		t.Skip("it is long: set TAIRPROXY_TEST_SOAK=30m, and give go test a longer -timeout")
	}
	span, err := time.ParseDuration(text)
	if err != nil || span < time.Minute {
		t.Fatalf("TAIRPROXY_TEST_SOAK must be a duration of a minute or more, not %q", text)
	}
	redis := harness.StartRedis(t)
	proxy := proxyFor(t, redis.Addr, "--admin-listen", "127.0.0.1:0", "--pprof")
	s := &soak{addr: proxy.Addr, greetings: greetings}
	if harness.ServerVersion(t).AtLeast(6, 0) {
		s.greetings = append([]string{"HELLO 3"}, greetings...)
	}
	var clients sync.WaitGroup
	defer clients.Wait()
	defer s.stopping.Store(true)
	for id := range soakClients {
		r, tick := random(t, id), time.Tick(soakTick)
		clients.Go(func() {
			for !s.stopping.Load() {
				if err := s.connection(r, tick); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}

	gauges, tick := gaugesOf(t, redis, proxy), time.Tick(span/soakSamples)
	for range soakSamples {
		if <-tick; t.Failed() {
			return
		}
		for _, g := range gauges {
			g.samples = append(g.samples, g.read())
		}
	}
	t.Logf("%v: %d commands on %d connections", span, s.commands.Load(), s.connections.Load())
	// The first sixth is the warm-up. The second is compared with the last.
	const sixth = soakSamples / 6
	for _, g := range gauges {
		early, late := median(g.samples[sixth:2*sixth]), median(g.samples[5*sixth:])
		t.Logf("%s: %.0f early, %.0f late, %.0f at most", g.name, early, late, slices.Max(g.samples))
		if late > early+g.slack {
			t.Errorf("%s grew by more than %.0f: %.0f", g.name, g.slack, g.samples)
		}
	}
}
