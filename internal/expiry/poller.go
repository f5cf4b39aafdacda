package expiry

import (
	"context"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

const (
	// Where every slot has an index, they are read at most this often, and this many at a time.
	slotsPeriod  = 3 * time.Second
	slotsPerRead = 512
	// Up to this many keys for each slot, a scan finds the indexes more cheaply than a look in every slot.
	scanKeysPerSlot = 4
	// Indexes are also read when nothing seems to have changed, at this cost for each command that it takes.
	idleTimePerCommand = time.Second
)

// poller finds the deadlines that the leader has not been told of. It asks Redis whether
// anything has been added to an index, and only then reads the first deadline of each.
type poller struct {
	*master
	// session is in database 0 between reads. One connection serves all databases.
	session *upstream.Session
	// stale says that the schedule may lack a deadline.
	stale    atomic.Bool
	commands int // sent in the last read
}

// distrust has the indexes read again. It may be called from any goroutine.
func (p *poller) distrust() { p.stale.Store(true) }

// period is the longest that a deadline in an index goes unnoticed.
func (p *poller) period() time.Duration {
	if indexedBySlot(p.up.Topology()) {
		return max(p.config.SweepInterval, slotsPeriod)
	}
	return p.config.SweepInterval
}

func (p *poller) run(ctx context.Context) {
	p.session = p.up.Private(upstream.OwnProfile(0))
	defer p.session.Close()
	writes := callWatch{commands: indexWriters}
	var topology *upstream.Topology
	var readAt time.Time
	for {
		began := time.Now()
		if writes.ran(p.session.Do(ctx, p.node, "INFO", "commandstats")) {
			p.distrust()
			p.sampler.wake()
		}
		idleLimit := time.Duration(p.commands) * idleTimePerCommand
		if topology != p.up.Topology() || began.Sub(readAt) > idleLimit {
			p.distrust()
		}
		if p.stale.Load() && began.Sub(readAt) >= p.period()-p.config.SweepInterval/2 {
			p.stale.Store(false)
			topology, readAt = p.up.Topology(), began
			p.readIndexes(ctx)
		}
		if !sleep(ctx, p.config.SweepInterval-time.Since(began)) {
			return
		}
	}
}

func (p *poller) send(ctx context.Context, commands pipeline) resp.Values {
	p.commands += commands.count
	return send(ctx, p.session, p.node, commands)
}

// sendIn runs commands in a database. It reports false if that cannot be selected.
func (p *poller) sendIn(ctx context.Context, db int, commands pipeline) (resp.Values, bool) {
	if db == 0 {
		return p.send(ctx, commands), true
	}
	var wrapped pipeline
	wrapped.add("SELECT", strconv.Itoa(db))
	wrapped.extend(commands)
	wrapped.add("SELECT", "0")
	replies := p.send(ctx, wrapped)
	selected := replies.Next()
	if selected.IsError() && !noSuchDatabase(selected) {
		p.failed("the sweeper cannot select a database", selected)
	}
	return replies, !selected.IsError()
}

func noSuchDatabase(reply resp.Value) bool {
	return reply.Fails("ERR DB index") || reply.Fails("ERR SELECT is not allowed")
}

func (p *poller) failed(what string, reply resp.Value) {
	p.distrust()
	p.fault(what, reply)
}

func (p *poller) readIndexes(ctx context.Context) {
	p.commands = 0
	var commands pipeline
	commands.add("INFO", "keyspace")
	commands.add("TIME")
	replies := p.send(ctx, commands)
	keyspace, now := replies.Next(), replies.Next()
	if now == nil || now.IsError() {
		p.failed("the sweeper cannot read Redis's clock", now)
		return
	}
	p.node.SetClock(now)
	// The clock may have jumped past the time that the sweeper is waiting for.
	signal(p.schedule.sooner)

	for db, size := range databases(keyspace, indexedBySlot(p.up.Topology())) {
		shards := p.shards()
		if len(shards) > 1 && size != unknownSize && size <= scanKeysPerSlot*len(shards) {
			shards = p.scanForIndexes(ctx, db)
		}
		for some := range slices.Chunk(shards, slotsPerRead) {
			p.readFirstDeadlines(ctx, db, some)
		}
	}
}

// scanForIndexes returns the shards that have an index, or all of them if the scan fails.
func (p *poller) scanForIndexes(ctx context.Context, db int) (shards []format.Shard) {
	for cursor := "0"; ; {
		var commands pipeline
		commands.add("SCAN", cursor, "MATCH", format.Prefix+"*:due", "COUNT", strconv.Itoa(keysPerScan))
		replies, selected := p.sendIn(ctx, db, commands)
		page := replies.Next()
		if !selected || page.Len() != 2 {
			return p.shards()
		}
		for name := range page.At(1).Items().All {
			if shard := p.shardOf(name.Bytes()); name.Text() == shard.DueKey() {
				shards = append(shards, shard)
			}
		}
		cursor = page.At(0).Text()
		if cursor == "0" {
			return shards
		}
	}
}

func (p *poller) readFirstDeadlines(ctx context.Context, db int, shards []format.Shard) {
	var commands pipeline
	for _, shard := range shards {
		commands.addFirstMember(shard.DueKey())
	}
	replies, selected := p.sendIn(ctx, db, commands)
	if !selected {
		return
	}
	for _, shard := range shards {
		switch first := replies.Next(); {
		case first.Fails("ASK"):
			// The slot is migrating, and has no index here.
		case first == nil || first.IsError():
			p.failed("the sweeper cannot read its index", first)
		case first.Len() > 0:
			p.schedule.add(target{db, shard}, score(first.At(1)))
			p.indexes.add(target{db, shard})
		}
	}
}
