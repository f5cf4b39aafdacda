package expiry

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// This file has one round of the sweeper: it lists due keys, and sweeps them in
// slices, which are script calls of about a millisecond.

const (
	targetsPerRound = 16
	maxKeysPerSlice = 128
	// sliceBudget is in the units of lib/sweep.lua.
	sliceBudget = 1000
	shortSlice  = 2 * time.Millisecond

	// See slicesPerRound.
	waitPerSlice = 200 * time.Microsecond
	maxSlices    = 64
	// Redis reads only so much of each connection in turn, so a long round needs several to outpace the writers.
	slicesPerConnection = 4
	// A round takes one of this many stretches at the head of a backlog, so that proxies seldom repeat each other.
	stretches = 4

	// A target that made no progress waits this long, so that a fault cannot spin.
	retryPause = 250 * time.Millisecond
)

// slicesPerRound is one, unless the sweeper is behind. It gets one turn among the
// writers for each round trip, so it then takes a turn as long as theirs. On a
// quiet server, where slices would run back to back, the wait keeps them few.
func (s *sweeper) slicesPerRound() int {
	needed := 1 + s.backlog.Load()/int64(stretches*s.keysPerSlice)
	fair := 1 + int64(s.wait/waitPerSlice)
	return int(min(needed, fair, maxSlices))
}

// sweep gives one round to targets of one database, and schedules their next. It returns how long the slices took.
func (s *sweeper) sweep(ctx context.Context, targets []target) time.Duration {
	targets = slices.DeleteFunc(targets, func(t target) bool { return !s.owns(t.shard) })
	if len(targets) == 0 {
		return 0
	}
	db := targets[0].db
	sliceCount := s.slicesPerRound()
	sweeps, now := s.list(ctx, targets, sliceCount)

	alone := len(sweeps) == 1
	perConnection := max(slicesPerConnection*s.keysPerSlice, 2*targetsPerRound)
	began := time.Now()
	results := submitWidely(ctx, s.master, db, sweeps, perConnection)
	if alone && s.lastKey != nil && bytes.Equal(sweeps[0].key, s.lastKey) {
		// A huge hash takes many rounds. Two slices in each halve the listing.
		// The second waits for the first, so that Redis serves its other clients in between.
		results = append(results, submitWidely(ctx, s.master, db, sweeps, perConnection)...)
		sweeps = append(sweeps, sweeps[0])
	}

	done := 0
	for i, result := range results {
		switch {
		case result.Int() == 1:
			done++
			s.schedule.add(target{db, sweeps[i].shard}, now)
		case sweeps[i].writesStream && result.Fails("NOPERM"):
			// Redis refuses a whole call for one key, which may be the stream.
			s.optional.streamKey.note(result)
		case result.IsError():
			s.fault("the sweeper cannot free a key's expired fields", result)
		}
	}
	if done < len(sweeps) {
		s.keysPerSlice = done / sliceCount
	}
	s.keysPerSlice = min(s.keysPerSlice+s.keysPerSlice/4+1, maxKeysPerSlice)

	took := time.Since(began)
	s.lastKey = nil
	if alone && took < time.Duration(len(sweeps))*shortSlice {
		s.lastKey = sweeps[0].key
	}
	return took
}

// list returns a sweep for each key whose turn it is, and the server's time.
// It schedules each target that is not empty: at its first deadline, or for a retry.
func (s *sweeper) list(ctx context.Context, targets []target, sliceCount int) (sweeps []operation, now int64) {
	replies := s.readDue(ctx, targets, max(s.keysPerSlice*sliceCount/len(targets), 1))
	clock := replies.Next()
	if noSuchDatabase(clock) {
		return nil, 0
	}
	now = upstream.Millis(clock)
	s.node.SetClock(clock)

	budget := sliceBudget * sliceCount / len(targets)
	retryAt := s.node.Now() + retryPause.Milliseconds()
	oldest := now
	writesStream := s.config.Stream.On() && targets[0].shard == format.Whole && s.optional.streamKey.usable()
	var postponements pipeline
	for _, t := range targets {
		first, members, backlog := replies.Next(), replies.Next(), replies.Next().Int()
		s.backlog.Add(backlog - s.backlogs[t])
		s.backlogs[t] = backlog
		if now == 0 || first.IsError() {
			s.schedule.add(t, retryAt)
			continue
		}
		if first.Len() == 0 {
			continue
		}

		listed := 0
		for key, at := range members.Pairs {
			if score(at) > now {
				break
			}
			if s.courier.claim(t, key.Bytes()) {
				postponements.add("EVAL", script.Postpone(), "1", t.shard.DueKey(), strconv.FormatInt(now+handOverPeriod.Milliseconds(), 10), key.Text())
				continue
			}
			sweeps = append(sweeps, operation{
				name: "sweep", shard: t.shard, key: key.Bytes(),
				budget: budget, startsCall: listed%s.keysPerSlice == 0, writesStream: writesStream,
			})
			listed++
		}
		firstAt := score(first.At(1))
		if listed == 0 {
			s.schedule.add(t, max(firstAt, now))
		} else {
			s.schedule.add(t, retryAt)
		}
		// A score of 1 asks for a visit, and is no deadline.
		if firstAt > 1 {
			oldest = min(oldest, firstAt)
		}
	}
	s.oldest.Store(oldest)
	s.postpone(ctx, targets[0].db, postponements)
	return sweeps, now
}

// postpone runs the scripts that move members of indexes to a later time.
func (s *sweeper) postpone(ctx context.Context, db int, commands pipeline) {
	for reply := range send(ctx, s.up.Own(db), s.node, commands).All {
		if reply.IsError() {
			s.fault("the sweeper cannot write its index", reply)
			sleep(ctx, retryPause)
			return
		}
	}
}

// readDue returns the server's time and then, for each target, its first member, a stretch of members, and how many are due.
func (s *sweeper) readDue(ctx context.Context, targets []target, stretch int) resp.Values {
	var commands pipeline
	commands.add("TIME")
	for _, t := range targets {
		choices := min(max(int(s.backlogs[t])/stretch-1, 1), stretches)
		from := stretch * rand.IntN(choices)
		commands.addFirstMember(t.shard.DueKey())
		commands.add("ZRANGE", t.shard.DueKey(), strconv.Itoa(from), strconv.Itoa(from+stretch-1), "WITHSCORES")
		commands.add("ZCOUNT", t.shard.DueKey(), "-inf", strconv.FormatInt(s.node.Now(), 10))
	}
	asked := time.Now()
	replies := send(ctx, s.up.Own(targets[0].db), s.node, commands)
	s.wait += (min(time.Since(asked), 2*maxSlices*waitPerSlice) - s.wait) / 4
	return replies
}

// submitWidely runs operations over as many connections as it takes to keep to perConnection, and returns their results.
func submitWidely(ctx context.Context, m *master, db int, operations []operation, perConnection int) (results []resp.Value) {
	var waits []func(context.Context) []resp.Value
	for some := range slices.Chunk(operations, perConnection) {
		session := m.up.Own(db)
		if waits != nil {
			session = m.up.Private(upstream.OwnProfile(db))
			defer session.Release()
		}
		waits = append(waits, m.submit(session, m.node, db, some))
	}
	for _, wait := range waits {
		results = append(results, wait(ctx)...)
	}
	return results
}
