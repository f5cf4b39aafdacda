package expiry

import (
	"context"
	"strconv"
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

const (
	samplePeriod = time.Second
	// So many lost keys call for a sample before the period is over.
	urgentLosses = 200
	// Sampling goes on for so long after a loss, since the poller may find the lost key's index only later.
	lossMemory = 10 * time.Second

	// A sample has this many keys. It grows while it finds orphans, to keep up with busy writers.
	smallestSample = 32
	largestSample  = 2048
	// Sampling goes on while more than this fraction of a sample are orphans.
	tolerableOrphans = 0.1
	// The sampler's share of Redis's time is twice that fraction, up to this.
	largestSampleShare = 0.8

	repairsPerConnection = 256
)

// sampler removes orphans: the bookkeeping of keys that Redis has expired or evicted. It does
// as Redis's own expiry does: it takes a sample, and works on for as long as it finds many.
type sampler struct {
	*master
	wakes   chan struct{}
	cursors map[sampleSource]string // for the sources whose scan is under way
}

// sampleSource is an index or a registry.
type sampleSource struct {
	db      int
	command string // that scans it
	key     string
}

func newSampler(m *master) *sampler {
	return &sampler{master: m, wakes: make(chan struct{}, 1), cursors: map[sampleSource]string{}}
}

// wake says that the indexes may have grown. It may be called from any goroutine.
func (s *sampler) wake() { signal(s.wakes) }

func (s *sampler) run(ctx context.Context) {
	var lostBefore int64
	var lostAt, sampledAt time.Time
	for sleepOrWake(ctx, samplePeriod, s.wakes) {
		if s.indexes.size() == 0 {
			continue
		}
		lost, known := keysLost(s.up.Own(0).Do(ctx, s.node, "INFO", "stats"))
		if !known || lost != lostBefore {
			lostAt = time.Now()
		}
		mayHaveLost := time.Since(lostAt) < lossMemory
		if lost-lostBefore >= urgentLosses || mayHaveLost && time.Since(sampledAt) >= samplePeriod {
			lostBefore, sampledAt = lost, time.Now()
			s.removeOrphans(ctx)
		}
	}
}

func (s *sampler) removeOrphans(ctx context.Context) {
	for size := smallestSample; ctx.Err() == nil; {
		began, indexes := time.Now(), s.indexes.size()
		var orphaned float64
		for db, shards := range s.indexes.next(size) {
			orphaned = max(orphaned, s.sample(ctx, db, shards, size))
		}
		// A sample that met empty indexes has said too little of the others.
		if orphaned <= tolerableOrphans && s.indexes.size() >= indexes {
			return
		}
		sleep(ctx, rest(min(time.Since(began), longestWork), min(2*max(orphaned, tolerableOrphans), largestSampleShare)))
		if orphaned > tolerableOrphans {
			size = min(2*size, largestSample)
		}
	}
}

// sample checks about size keys, and returns the fraction that were orphans and no longer are.
func (s *sampler) sample(ctx context.Context, db int, shards []format.Shard, size int) float64 {
	keys := s.pick(ctx, db, shards, max(size/len(shards), 1))
	if len(keys) == 0 {
		return 0
	}
	var commands pipeline
	for _, key := range keys {
		commands.add("TYPE", string(key))
	}
	types := send(ctx, s.up.Own(db), s.node, commands)
	var orphans [][]byte
	for _, key := range keys {
		if kind := types.Next(); kind.Kind() == '+' && kind.Text() != "hash" {
			orphans = append(orphans, key)
		}
	}

	repairs := s.operationOnEach("repair", orphans)
	dropped := 0
	for _, result := range submitWidely(ctx, s.master, db, repairs, repairsPerConnection) {
		if result.IsError() {
			s.fault("the bookkeeping of an expired or evicted key cannot be removed", result)
		} else if result.Text() == outcomeDropped {
			dropped++
		}
	}
	s.metrics.Repairs.WithLabelValues(outcomeDropped).Add(float64(dropped))
	return float64(dropped) / float64(len(keys))
}

// pick returns distinct keys that the shards have bookkeeping for. A scan's order is that of a hash table, and so as good as random.
func (s *sampler) pick(ctx context.Context, db int, shards []format.Shard, perShard int) (keys [][]byte) {
	var sources []sampleSource
	var commands pipeline
	for _, shard := range shards {
		sources = append(sources, sampleSource{db, "ZSCAN", shard.DueKey()}, sampleSource{db, "SSCAN", shard.RegistryKey()})
	}
	for _, source := range sources {
		commands.add(source.command, source.key, s.cursor(source), "COUNT", strconv.Itoa(perShard))
	}
	replies := send(ctx, s.up.Own(db), s.node, commands)

	seen := map[string]bool{}
	for i, shard := range shards {
		index, registry := sources[2*i], sources[2*i+1]
		fromStart := s.cursor(index) == "0" && s.cursor(registry) == "0"
		indexPage, registryPage := replies.Next(), replies.Next()
		s.advance(index, indexPage)
		s.advance(registry, registryPage)

		found := membersOf(index.command, indexPage)
		for _, name := range membersOf(registry.command, registryPage) {
			if side, owner, ok := format.OwnerOf(name); ok && side != format.Staging {
				found = append(found, owner)
			}
		}
		if fromStart && len(found) == 0 && s.cursor(index) == "0" && s.cursor(registry) == "0" {
			s.indexes.remove(target{db, shard})
		}
		for _, key := range found {
			if !seen[string(key)] {
				seen[string(key)] = true
				keys = append(keys, key)
			}
		}
	}
	return keys
}

func (s *sampler) cursor(source sampleSource) string {
	if cursor, ok := s.cursors[source]; ok {
		return cursor
	}
	return "0"
}

func (s *sampler) advance(source sampleSource, page resp.Value) {
	if page.Len() == 2 && page.At(0).Text() != "0" {
		s.cursors[source] = page.At(0).Text()
	} else {
		delete(s.cursors, source)
	}
}

// membersOf returns the names in a reply to SCAN, SSCAN or ZSCAN.
func membersOf(command string, page resp.Value) (names [][]byte) {
	for items := page.At(1).Items(); len(items) > 0; {
		names = append(names, items.Next().Bytes())
		if command == "ZSCAN" {
			items.Next()
		}
	}
	return names
}
