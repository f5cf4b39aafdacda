package topology

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// counter increments its own field of shared keys, and so knows what each reply must be. It also leaves
// fields behind that only the sweeper can free.
type counter struct {
	name   string
	client *harness.Client
	counts map[string]int
	brief  []field
	rounds atomic.Int64
}

// round sends one pipeline.
func (w *counter) round(random *rand.Rand, keys []string) error {
	var commands [][]string
	var want []int
	key := ""
	for i := range 8 {
		if i%2 == 0 { // pairs on one key would show a change of order
			key = keys[random.IntN(len(keys))]
		}
		w.counts[key]++
		commands, want = append(commands, []string{"EXHINCRBY", key, w.name, "1", "EX", "1000"}), append(want, w.counts[key])
	}
	f := field{key, fmt.Sprint(w.name, "-", len(w.brief))}
	if random.IntN(3) == 0 {
		f.key += f.name // a key that does not exist yet
	}
	w.brief = append(w.brief, f)
	commands, want = append(commands, []string{"EXHINCRBY", f.key, f.name, "1", "PX", strconv.Itoa(1 + random.IntN(300))}), append(want, 1)

	if err := w.client.TryWrite(harness.Encode(commands...)); err != nil {
		return err
	}
	for i, command := range commands {
		if reply, err := w.client.TryRead(); err != nil {
			return fmt.Errorf("%v: %w", command, err)
		} else if !reply.Matches(fmt.Sprint(":", want[i])) {
			return fmt.Errorf("%v: got %v, want %d", command, reply, want[i])
		}
	}
	w.rounds.Add(1)
	return nil
}

// startCounters runs two counters on each proxy until stop is called.
func startCounters(t *testing.T, keys []string, proxies ...*harness.Proxy) (counters []*counter, stop func()) {
	var stopping atomic.Bool
	var running sync.WaitGroup
	for i := range 2 * len(proxies) {
		w := &counter{name: fmt.Sprint("w", i), client: proxies[i/2].Dial(t), counts: map[string]int{}}
		counters = append(counters, w)
		running.Go(func() {
			for random := rand.New(rand.NewPCG(uint64(i), 0)); !stopping.Load(); {
				if err := w.round(random, keys); err != nil {
					t.Errorf("%s: %v", w.name, err)
					return
				}
			}
		})
	}
	stop = func() {
		stopping.Store(true)
		running.Wait()
	}
	t.Cleanup(stop)
	return counters, stop
}

// awaitProgress waits until every counter has finished another round.
func awaitProgress(t *testing.T, counters []*counter) {
	t.Helper()
	var before []int64
	for _, w := range counters {
		before = append(before, w.rounds.Load())
	}
	for i, w := range counters {
		harness.Eventually(t, "a client to go on", func() bool { return t.Failed() || w.rounds.Load() > before[i] })
	}
	if t.Failed() {
		t.FailNow()
	}
}

func TestLiveReshardingLosesAndDoublesNothing(t *testing.T) {
	t.Parallel()
	for name, flags := range modes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			reshardUnderLoad(t, flags)
		})
	}
}

func reshardUnderLoad(t *testing.T, flags []string) {
	const slots = 4
	cli := harness.Tool(t, "redis-cli")
	c := startCluster(t, 0, patient...)
	first, second := c.proxy(t, flags...), c.proxy(t, flags...)
	client, listener := first.Dial(t), listen(t, second)
	var keys []string
	lasting := map[string]int{}
	for slot := range slots { // the lowest, which are those that redis-cli takes
		small, large := tagOf(slot)+"small", tagOf(slot)+"large"
		keys, lasting[large] = append(keys, small, large), makeLarge(client, large)
	}
	counters, stop := startCounters(t, keys, first, second)
	awaitProgress(t, counters)

	id := func(master int) string { return c.Masters[master].Do(t, "CLUSTER", "MYID").Text }
	reshard := harness.StartProcess(t, exec.Command(cli, "--cluster", "reshard", c.Addr(), "--cluster-yes",
		"--cluster-from", id(0), "--cluster-to", id(1), "--cluster-slots", strconv.Itoa(slots)))
	if reshard.Wait(t) != 0 {
		t.Fatalf("redis-cli: %s", reshard.Log())
	}
	// Then slowly, with writes between the keys.
	for slot := range slots {
		m := c.migrate(t, tagOf(slot), c.Masters[1], c.Masters[2*(slot%2)])
		left := m.left()
		rand.Shuffle(len(left), func(i, j int) { left[i], left[j] = left[j], left[i] })
		for i, key := range left {
			if m.move(key); i%(len(left)/5+1) == 0 {
				awaitProgress(t, counters)
			}
		}
		m.finish()
	}
	awaitProgress(t, counters)
	stop()

	var brief []field
	for _, w := range counters {
		brief = append(brief, w.brief...)
		for key, count := range w.counts {
			client.Expect("EXHGETWITHVER "+key+" "+w.name, fmt.Sprintf("[$%d :%[1]d]", count))
			lasting[key]++
		}
	}
	t.Logf("%d increments, %d of them on fields left to the sweeper", 9*len(brief), len(brief))
	expectExpiries(t, listener, brief...)
	for _, key := range keys {
		client.Expect("EXHLEN "+key, fmt.Sprint(":", lasting[key]))
	}
	client.Expect("DBSIZE", fmt.Sprint(":", len(keys)))
}
