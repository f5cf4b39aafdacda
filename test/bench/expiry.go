package main

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// freeingLimit bounds the wait for expired fields to go.
const freeingLimit = 2 * time.Minute

func (b *bench) expiry() {
	fields := b.scaled(1000)
	b.heading("Expiry", fmt.Sprintf("Lag runs from a deadline to its notification, for %s fields in as many keys, due over "+
		"two seconds. Fields are freed when their keys are gone from Redis. PING goes straight to Redis every millisecond; "+
		"a stall counts for each PING that it held up.", count(fields)))
	proxy, module := b.tairproxy(), b.module()
	d := dataset{keys: b.scaled(10_000), fields: 10}
	var lag, moduleLag, freeing sample
	for range b.slowRounds() {
		lag = append(lag, b.notificationLags(proxy, fields).quantile(0.99))
		if module != nil {
			moduleLag = append(moduleLag, b.notificationLags(module, fields).quantile(0.99))
		}
		freeing = append(freeing, b.timeToFree(proxy.nodes[0], d, b.fillDueAtOnce(proxy, d)).Seconds())
	}
	b.figures()
	b.figure("Notification lag, p99", lag, " ms", atMost(20))
	if module != nil {
		b.figure("The module's notification lag, p99", moduleLag, " ms", noTarget)
	}
	b.figure(fmt.Sprintf("Freeing %v, due at once", d), freeing, " s", atMost(1.5))

	for _, d := range []dataset{{keys: b.scaled(100_000), fields: 10}, {keys: 1, fields: b.scaled(1_000_000)}} {
		deadline := b.fillDueAtOnce(proxy, d)
		time.Sleep(time.Until(deadline))
		b.pingDuring(proxy, fmt.Sprintf("Freeing %v, due at once", d), func() { b.timeToFree(proxy.nodes[0], d, deadline) })
	}
}

func unixMillis(t time.Time) string { return strconv.FormatInt(t.UnixMilli(), 10) }

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

// notificationLags returns each field's lag in milliseconds. A field is named after its deadline.
func (b *bench) notificationLags(s *subject, fields int) (lags sample) {
	subscriber := harness.Dial(b.t, s.addr)
	defer subscriber.Close()
	subscriber.Must("PSUBSCRIBE", "tairhash@0@lag:*")
	first, step := time.Now().Add(300*time.Millisecond), 2*time.Second/time.Duration(fields)
	b.send(s.client, fields, func(i int) []string {
		deadline := unixMillis(first.Add(time.Duration(i) * step))
		return []string{"EXHSET", "lag:" + name(i), deadline, value, "PXAT", deadline}
	})
	for range fields {
		deadline := time.UnixMilli(int64(b.float(subscriber.Read().Items[3].Text)))
		lags = append(lags, millis(time.Since(deadline)))
	}
	return lags
}

// fillDueAtOnce gives every field one deadline, which lies shortly after the last write.
func (b *bench) fillDueAtOnce(s *subject, d dataset) time.Time {
	trial := dataset{prefix: "trial:", keys: max(1, d.keys/20), fields: min(d.fields, 20_000)}
	start := time.Now()
	b.fill(s, trial, "EXHSET", "PX", hour)
	estimate := time.Since(start) * time.Duration(d.size()) / time.Duration(trial.size())
	b.send(s.client, trial.keys, func(i int) []string { return []string{"DEL", trial.key(i)} })

	for lead := estimate*3/2 + 200*time.Millisecond; lead < 10*time.Minute; lead *= 2 {
		deadline := time.Now().Add(lead).Truncate(time.Millisecond)
		b.fill(s, d, "EXHSET", "PXAT", unixMillis(deadline))
		if time.Until(deadline) > 50*time.Millisecond {
			return deadline
		}
		b.t.Logf("writing %v took longer than %v; trying again", d, lead)
		b.send(s.client, d.keys, func(i int) []string { return []string{"DEL", d.key(i)} })
	}
	b.t.Fatalf("writing %v never ended before their deadline", d)
	return time.Time{}
}

// timeToFree returns how long after the deadline the last key of d went. EXISTS deletes no field, and
// asking for a few keys at a time keeps the watching cheap.
func (b *bench) timeToFree(c *harness.Client, d dataset, deadline time.Time) time.Duration {
	const watched = 200
	time.Sleep(time.Until(deadline))
	for first := 0; first < d.keys; first += watched {
		exists := []string{"EXISTS"}
		for i := first; i < min(first+watched, d.keys); i++ {
			exists = append(exists, d.key(i))
		}
		for c.Must(exists...).Int > 0 {
			if time.Since(deadline) > freeingLimit {
				b.t.Fatalf("%v were not freed within %v of their deadline", d, freeingLimit)
			}
			time.Sleep(5 * time.Millisecond)
		}
	}
	return time.Since(deadline)
}

// pingDuring writes how long work took, and how long Redis kept another client waiting meanwhile.
func (b *bench) pingDuring(s *subject, title string, work func()) {
	c := harness.Dial(b.t, s.nodes[0].Conn.RemoteAddr().String())
	defer c.Close()
	var waits sample
	var pinger sync.WaitGroup
	done := make(chan struct{})
	pinger.Go(func() {
		for {
			sent := time.Now()
			c.Must("PING")
			for wait := millis(time.Since(sent)); wait > 0; wait-- {
				waits = append(waits, wait)
			}
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond):
			}
		}
	})
	start := time.Now()
	work()
	took := time.Since(start)
	close(done)
	pinger.Wait()
	b.figure(title, sample{took.Seconds()}, " s", noTarget)
	b.figure(title+": PING p99", sample{waits.quantile(0.99)}, " ms", atMost(10))
	b.figure(title+": slowest PING", sample{slices.Max(waits)}, " ms", noTarget)
}

func (b *bench) steady() {
	b.heading("Steady writes", fmt.Sprintf("%v of EXHSET with `PX 1000` at depth 16, on keys that are nearly all new, "+
		"which is the most work for the sweeper. Memory that grew without bound would make the ratio 1.5.", b.Steady))
	proxy := b.tairproxy()
	l := proxy.load("EXHSET "+random+" "+random+" "+value+" PX 1000", 100_000_000, 16)
	b.warmUp(l)
	var megabytes sample
	for end := time.Now().Add(b.Steady); time.Now().Before(end) || len(megabytes) < 3; {
		b.runTimed(l)
		megabytes = append(megabytes, b.redisBytes(proxy)/1e6)
	}
	third := len(megabytes) / 3
	b.figures()
	b.figure("Writes", l.rate, "/s", noTarget)
	b.figure("Redis CPU per write, its expiry included", l.redisCPU, " µs", noTarget)
	b.figure("Redis's memory", megabytes, " MB", noTarget)
	b.ratios("Last third", "Middle third")
	b.ratio("Redis's peak memory under steady writes", sample{slices.Max(megabytes[2*third:])},
		sample{slices.Max(megabytes[third : 2*third])}, " MB", atMost(1.15))
}
