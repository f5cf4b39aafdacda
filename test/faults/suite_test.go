package faults

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

const (
	marker      = "\xfftairproxy"
	notSent     = "-ERR tairproxy: Redis is unavailable..."
	fateUnknown = "-ERR tairproxy: the connection to Redis was lost; the command may or may not have run..."

	// A hash is large once it has over 32 fields.
	largePadding = 40
)

var (
	noRepair     = []string{"--repair-interval", "0"}
	noBackground = []string{"--repair-interval", "0", "--sweep-interval", "0"}
	eagerRepair  = []string{"--repair-interval", "50ms", "--repair-share", "0.5"}
)

func setting(t *testing.T, name string, fallback int) int {
	t.Helper()
	text := os.Getenv(name)
	if text == "" {
		return fallback
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		t.Fatalf("%s must be a positive integer, not %q", name, text)
	}
	return n
}

func rounds(t *testing.T) int { return setting(t, "TAIRPROXY_TEST_ROUNDS", 30) }

// random returns one of the seed's independent streams.
func random(t *testing.T, stream int) *rand.Rand {
	return rand.New(rand.NewPCG(uint64(setting(t, "TAIRPROXY_TEST_SEED", 1)), uint64(stream)))
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func proxyFor(t *testing.T, upstream string, flags ...string) *harness.Proxy {
	t.Helper()
	return harness.StartProxy(t, append([]string{"--upstream", upstream}, flags...)...)
}

func words(format string, args ...any) []string { return harness.Words(fmt.Sprintf(format, args...)) }

// pad adds n fields that sort after the letters and have no deadline.
func pad(c *harness.Client, key string, n int) {
	args := []string{"EXHMSET", key}
	for i := range n {
		args = append(args, fmt.Sprintf("~%06d", i), "padding")
	}
	c.Must(args...)
}

// fill writes the fields f0 to f<n-1> with the given EXHSET options.
func fill(t *testing.T, c *harness.Client, key string, n int, options string) {
	t.Helper()
	commands := make([][]string, n)
	for i := range commands {
		commands[i] = words("EXHSET %s f%d v %s", key, i, options)
	}
	for _, reply := range c.Pipeline(commands...) {
		harness.Match(t, "EXHSET "+key, reply, ":1")
	}
}

// bookkeeping lists the proxy's own keys, given a connection straight to Redis.
func bookkeeping(direct *harness.Client) []string {
	return direct.Must("KEYS", "__tairproxy:*").Sorted(1).Strings()
}

// serverTime returns Redis's clock in Unix milliseconds.
func serverTime(t *testing.T, direct *harness.Client) int64 {
	t.Helper()
	var seconds, micros int64
	if _, err := fmt.Sscan(strings.Join(direct.Must("TIME").Strings(), " "), &seconds, &micros); err != nil {
		t.Fatal(err)
	}
	return seconds*1000 + micros/1000
}

// expectDeadline checks to the millisecond, as far as two readings of Redis's clock allow, that
// the time left which command reports ends at deadline.
func expectDeadline(t *testing.T, c, direct *harness.Client, command string, deadline int64) {
	t.Helper()
	before := serverTime(t, direct)
	reply := c.Do(harness.Words(command)...)
	harness.Match(t, command, reply, fmt.Sprintf(":%d..%d", deadline-serverTime(t, direct), deadline-before))
}

// audience records the announcements of expired fields in database 0, straight from Redis.
type audience struct {
	t      *testing.T
	direct *harness.Client

	mu    sync.Mutex
	heard map[string][]time.Time // by "key field"
	total int
	syncs int
}

const syncChannel = "tairhash@0@sync__:expired"

func listen(t *testing.T, redis *harness.Redis) *audience {
	t.Helper()
	a := &audience{t: t, direct: redis.Dial(t), heard: map[string][]time.Time{}}
	c := redis.Dial(t)
	c.Must("PSUBSCRIBE", "tairhash@0@*")
	c.Timeout = time.Hour
	var reader sync.WaitGroup
	reader.Go(func() {
		for message, err := c.TryRead(); err == nil; message, err = c.TryRead() {
			a.record(message.Items[2].Text, message.Items[3].Text)
		}
	})
	t.Cleanup(func() {
		c.Close()
		reader.Wait()
	})
	return a
}

func (a *audience) record(channel, field string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if channel == syncChannel {
		a.syncs++
		return
	}
	name := strings.TrimSuffix(strings.TrimPrefix(channel, "tairhash@0@"), "__:expired") + " " + field
	a.heard[name] = append(a.heard[name], time.Now())
	a.total++
}

// count returns how many announcements Redis has made so far.
func (a *audience) count() int {
	a.t.Helper()
	a.mu.Lock()
	before := a.syncs
	a.mu.Unlock()
	a.direct.Must("PUBLISH", syncChannel, "")
	var total int
	harness.Eventually(a.t, "the subscriber to catch up", func() bool {
		a.mu.Lock()
		defer a.mu.Unlock()
		total = a.total
		return a.syncs > before
	})
	return total
}

func (a *audience) times(name string) []time.Time {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.heard[name]
}

// expect waits until each "key field" has been announced once, and nothing else has.
func (a *audience) expect(names ...string) {
	a.t.Helper()
	harness.Within(harness.Patience, func() bool { return a.count() >= len(names) })
	for _, name := range names {
		if n := len(a.times(name)); n != 1 {
			a.t.Fatalf("%s was announced %d times", name, n)
		}
	}
	if total := a.count(); total != len(names) {
		a.t.Fatalf("%d announcements, want %d", total, len(names))
	}
}
