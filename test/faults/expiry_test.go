package faults

import (
	"fmt"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// life is what the clients know about one field, whose name is used once. Times are Unix
// milliseconds; the test and Redis share a clock.
type life struct {
	key, field string

	mu sync.Mutex
	// The deadline lies in this range, which is wider than a point while a write's fate is open.
	soonest, latest int64
	gone            bool // a client has seen it missing
}

const forever = math.MaxInt64

func (l *life) String() string { return l.key + " " + l.field }

// observe runs a command that shows whether the field is there, and checks that against the
// deadline and against what was seen before.
func (l *life) observe(w *worker, command []string, missing string) (present bool, outcome fate) {
	l.mu.Lock()
	latest, wasGone, began := l.latest, l.gone, time.Now().UnixMilli()
	l.mu.Unlock()
	reply, outcome := w.do(command...)
	if outcome != answered {
		return false, outcome
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	present = reply.String() != missing
	now, t := time.Now().UnixMilli(), w.fleet.t
	switch {
	case reply.IsError():
		t.Errorf("%s: %v", command, reply)
	case present && wasGone:
		t.Errorf("%s: the field has returned", command)
	case present && began >= max(latest, l.latest):
		t.Errorf("%s: still there %d ms after its deadline", command, began-latest)
	case !present && now < l.soonest:
		t.Errorf("%s: gone at %d, before its deadline %d", command, now, l.soonest)
	}
	l.gone = l.gone || !present
	return present, outcome
}

// rewrite moves the deadline, and reports whether it is known to have moved.
func (l *life) rewrite(w *worker) bool {
	deadline := time.Now().UnixMilli() + 1 + w.random.Int64N(60)
	command, missing := words("EXHPEXPIREAT %s %d", l, deadline), ":0"
	switch w.random.IntN(8) {
	case 0:
		deadline, command, missing = forever, words("EXHSET %s v XX", l), ":-1"
	case 1:
		deadline, command = forever, words("EXHEXPIRE %s 900000", l)
	case 2, 3, 4:
		command, missing = words("EXHSET %s v XX PXAT %d", l, deadline), ":-1"
	}
	l.mu.Lock()
	was := l.soonest
	l.soonest, l.latest = min(was, deadline), max(was, deadline)
	l.mu.Unlock()
	moved, outcome := l.observe(w, command, missing)
	l.mu.Lock()
	defer l.mu.Unlock()
	if moved {
		l.soonest, l.latest = deadline, deadline
	} else if outcome != unknown {
		l.soonest, l.latest = was, was
	}
	return moved
}

// census holds the lives whose first write was acknowledged.
type census struct {
	mu    sync.Mutex
	lives []*life
	names int
}

func (c *census) create(w *worker) *life {
	deadline := time.Now().UnixMilli() + 1 + w.random.Int64N(60)
	c.mu.Lock()
	c.names++
	l := &life{field: fmt.Sprint("f", c.names), soonest: deadline, latest: deadline}
	l.key = pick(w.random, "large", fmt.Sprint("small", c.names/20))
	c.mu.Unlock()
	reply, outcome := w.do(words("EXHSET %s v PXAT %d", l, deadline)...)
	if outcome != answered {
		return nil
	}
	if !reply.Matches(":1") {
		w.fleet.t.Errorf("creating %v: %v", l, reply)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lives = append(c.lives, l)
	return l
}

func (c *census) recent(w *worker) *life {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.lives) == 0 {
		return nil
	}
	return c.lives[len(c.lives)-1-w.random.IntN(min(len(c.lives), 100))]
}

// No repair scan runs, so the writes and the sweeper alone must keep the indexes complete.
func TestFieldsExpireOnTimeAndOnceUnderFaults(t *testing.T) {
	f := startFleet(t, noRepair...)
	defer f.stop()
	pad(f.calm(), "large", largePadding)
	heard := listen(t, f.redis)
	var all census
	for id := range 8 {
		// Each worker tends several fields in turn, so that rewrites fall on both sides of a deadline.
		var tended [16]*life
		f.work(id, func(w *worker) {
			l := &tended[w.random.IntN(len(tended))]
			switch {
			case w.random.IntN(3) == 0:
				if other := all.recent(w); other != nil {
					other.observe(w, words("EXHGET %s", other), "nil")
				}
			case *l == nil:
				*l = all.create(w)
			case !(*l).rewrite(w) || w.random.IntN(4) == 0:
				*l = nil
			}
		})
	}
	r := random(t, 0)
	for round := range rounds(t) {
		f.progress(400)
		f.inflict(round, r)
	}
	f.stop()

	expired := 0
	for _, l := range all.lives {
		if l.latest != forever {
			f.direct.Await("HEXISTS "+l.String(), ":0")
			expired++
		}
	}
	heard.count()
	for _, l := range all.lives {
		checkEnd(t, l, f.direct, heard)
	}
	t.Logf("%d fields, %d expired; %d commands of unknown fate", len(all.lives), expired, f.unknown.Load())
	if expired == 0 || expired == len(all.lives) || f.unknown.Load() == 0 {
		t.Error("the run must have fields that expire, fields that stay, and commands cut short")
	}
}

// checkEnd checks that a field is either stored, or was announced once and not before its deadline.
func checkEnd(t *testing.T, l *life, direct *harness.Client, heard *audience) {
	t.Helper()
	times := heard.times(l.String())
	stored := direct.Must("HEXISTS", l.key, l.field).Int == 1
	if !stored && len(times) == 0 {
		heard.count() // a write of unknown fate may have let it expire just now
		times = heard.times(l.String())
	}
	switch {
	case stored && len(times) > 0, !stored && len(times) != 1:
		t.Fatalf("%v: stored is %t, and it was announced %d times", l, stored, len(times))
	case !stored && times[0].UnixMilli() < l.soonest:
		t.Fatalf("%v was announced at %d, before its deadline %d", l, times[0].UnixMilli(), l.soonest)
	}
}

func TestProxiesKilledInMidSweepLoseAndRepeatNothing(t *testing.T) {
	const smallKeys, smallFields, largeFields, kills = 250, 20, 5000, 5
	redis := harness.StartRedis(t)
	c, heard := proxyFor(t, redis.Addr, noBackground...).Dial(t), listen(t, redis)
	sizes := map[string]int{"large": largeFields}
	for i := range smallKeys {
		sizes[fmt.Sprint("small", i)] = smallFields
	}
	var due []string
	for key, n := range sizes {
		c.Must("EXHSET", key, "live", "v", "EX", "9000")
		fill(t, c, key, n, "PX 1")
		for i := range n {
			due = append(due, fmt.Sprintf("%s f%d", key, i))
		}
	}

	for range kills {
		before := heard.count()
		// A small share of Redis's time draws the sweep out.
		sweeper := proxyFor(t, redis.Addr, "--repair-interval", "0", "--sweep-share", "0.01")
		harness.Eventually(t, "the sweep to begin", func() bool { return heard.count() > before })
		sweeper.Kill()
		if heard.count() == len(due) {
			t.Fatal("the sweep was over before the kill")
		}
	}
	proxyFor(t, redis.Addr, noRepair...)
	heard.expect(due...)
	for key := range sizes {
		c.Expect("EXHLEN "+key, ":1")
		c.Expect("EXHGET "+key+" live", "$v")
	}
}
