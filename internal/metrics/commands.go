package metrics

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// durationBounds are the upper bounds of the histogram's buckets. One more bucket has none.
var durationBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond,
	time.Second, 5 * time.Second,
}

// Command is the metrics of one command name. Every reply is counted here, so it keeps only
// what a scrape cannot work out. A counter and a prometheus.Histogram would take five atomic writes.
type Command struct {
	name    string
	created time.Time

	buckets [len(durationBounds) + 1]atomic.Uint64
	errors  atomic.Uint64
	// The sum of the durations is in two parts, since thousands of blocked clients would overflow one within weeks.
	shortNanos, longMicros atomic.Uint64
}

// Observe records one reply.
func (c *Command) Observe(took time.Duration, failed bool) {
	bucket := 0
	for bucket < len(durationBounds) && took > durationBounds[bucket] {
		bucket++
	}
	if took < time.Millisecond {
		c.shortNanos.Add(uint64(took.Nanoseconds()))
	} else {
		c.longMicros.Add(uint64(took.Round(time.Microsecond).Microseconds()))
	}
	c.buckets[bucket].Add(1)
	if failed {
		c.errors.Add(1)
	}
}

var (
	callsDesc    = commandDesc("commands_total", "Commands answered.")
	errorsDesc   = commandDesc("command_errors_total", "Commands answered with an error.")
	durationDesc = commandDesc("command_duration_seconds", "Time from reading a command to having its reply.")
)

func commandDesc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(prefix+name, help, []string{"command"}, nil)
}

func (c *Command) collect(into chan<- prometheus.Metric) {
	// Errors are counted last and read first, so they never exceed the calls.
	errors := c.errors.Load()
	var calls uint64
	upTo := map[float64]uint64{}
	for i, bound := range durationBounds {
		calls += c.buckets[i].Load()
		upTo[bound.Seconds()] = calls
	}
	calls += c.buckets[len(durationBounds)].Load()
	seconds := float64(c.shortNanos.Load())/1e9 + float64(c.longMicros.Load())/1e6

	into <- prometheus.MustNewConstMetricWithCreatedTimestamp(callsDesc, prometheus.CounterValue, float64(calls), c.created, c.name)
	into <- prometheus.MustNewConstMetricWithCreatedTimestamp(errorsDesc, prometheus.CounterValue, float64(errors), c.created, c.name)
	into <- prometheus.MustNewConstHistogramWithCreatedTimestamp(durationDesc, calls, seconds, upTo, c.created, c.name)
}

// commands is the prometheus.Collector of the commands that are in use.
type commands struct {
	mu     sync.Mutex
	byName map[string]*Command
}

func (all *commands) named(name string) *Command {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byName[name] == nil {
		all.byName[name] = &Command{name: name, created: time.Now()}
	}
	return all.byName[name]
}

func (all *commands) list() []*Command {
	all.mu.Lock()
	defer all.mu.Unlock()
	return slices.Collect(maps.Values(all.byName))
}

// Describe implements prometheus.Collector.
func (all *commands) Describe(into chan<- *prometheus.Desc) {
	into <- callsDesc
	into <- errorsDesc
	into <- durationDesc
}

// Collect implements prometheus.Collector.
func (all *commands) Collect(into chan<- prometheus.Metric) {
	for _, c := range all.list() {
		c.collect(into)
	}
}
