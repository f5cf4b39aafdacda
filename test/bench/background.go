package main

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func (b *bench) idle() {
	d, large, strings := dataset{keys: b.scaled(10_000), fields: 10}, dataset{keys: b.scaled(200_000), fields: 1}, b.scaled(800_000)
	b.heading("Background cost", fmt.Sprintf("The share of one core that Redis uses over %v with one idle proxy, less what it uses "+
		"with that proxy frozen. Every field has a TTL of an hour. The large database has %s TairHash and %s string keys, and "+
		"`--repair-interval 1s` keeps its scan running.", b.Idle, count(large.keys), count(strings)))
	empty, holding, scanned := b.tairproxy(), b.tairproxy(), b.tairproxy("--repair-interval", "1s")
	cluster := b.proxyOn(harness.StartCluster(b.t, 3, 0).Masters)
	b.fillInBulk(holding, d)
	b.fillInBulk(cluster, d)
	b.fillInBulk(scanned, large)
	scanned.nodes[0].Must("DEBUG", "POPULATE", strconv.Itoa(strings))
	time.Sleep(b.Idle / 10) // Redis finishes rehashing in the background.

	subjects := []*subject{empty, holding, scanned, cluster}
	proxyBefore := b.proxyCPU(holding)
	running := b.redisShares(subjects, b.Idle)
	proxyShare := 100 * (b.proxyCPU(holding) - proxyBefore) / b.Idle.Seconds()
	for _, s := range subjects {
		s.process.Pause()
	}
	frozen := b.redisShares(subjects, b.Idle/4)
	cost := func(s *subject) sample {
		var busiest float64
		for _, node := range s.nodes {
			busiest = max(busiest, running[node]-frozen[node])
		}
		return sample{busiest}
	}

	b.figures()
	b.figure("Idle cost to an empty Redis", cost(empty), "%", atMost(0.5))
	b.figure(fmt.Sprintf("Idle cost to a Redis with %v", d), cost(holding), "%", atMost(0.5))
	b.figure(fmt.Sprintf("Idle cost to the busiest of three masters with %v", d), cost(cluster), "%", atMost(2))
	b.figure("The repair scan of a large database (it keeps under 1%)", cost(scanned), "%", atMost(1.5))
	b.figure("The idle proxy's own CPU", sample{proxyShare}, "%", noTarget)
}

// redisShares returns the percentage of a core that each Redis uses over the coming span.
func (b *bench) redisShares(subjects []*subject, span time.Duration) map[*harness.Client]float64 {
	before, shares := map[*harness.Client]float64{}, map[*harness.Client]float64{}
	for _, s := range subjects {
		for _, node := range s.nodes {
			before[node] = b.redisCPU(node)
		}
	}
	time.Sleep(span)
	for node, used := range before {
		shares[node] = 100 * (b.redisCPU(node) - used) / span.Seconds()
	}
	return shares
}

func (b *bench) repair() {
	d := dataset{keys: b.scaled(10_000), fields: 1}
	b.heading("The repair scan", "Expired fields whose index was deleted can be found only by the scan. The time runs until "+
		"the last is freed. The second loss follows the first at once, so it waits longest for its pass.")
	redis := b.standalone()
	writer, direct := b.proxyOn(redis, "--sweep-interval", "0", "--repair-interval", "0"), redis[0].Dial(b.t)
	loseIndex := func() time.Time {
		b.fill(writer, d, "EXHSET", "PX", "100")
		bookkeeping := direct.Must("KEYS", "__tairproxy:*").Strings()
		if len(bookkeeping) == 0 {
			b.t.Fatalf("found no index to delete")
		}
		direct.Must(slices.Insert(bookkeeping, 0, "DEL")...)
		return time.Now()
	}

	b.figures()
	lost := loseIndex()
	proxy := b.proxyOn(redis)
	b.figure("Covering "+count(d.keys)+" keys after a start", sample{b.timeToFree(direct, d, lost).Seconds()}, " s", atMost(30))
	proxy.process.Pause() // Or its sweeper would free the fields while they are still indexed.
	lost = loseIndex()
	proxy.process.Resume()
	b.figure("Covering "+count(d.keys)+" keys just after a pass", sample{b.timeToFree(direct, d, lost).Seconds()}, " s", atMost(30))
}
