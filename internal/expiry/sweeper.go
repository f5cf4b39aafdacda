package expiry

import (
	"context"
	"sync/atomic"
	"time"
)

// The server's clock may jump, so the sweeper does not count on a long timer.
const longestSleep = time.Second

// sweeper frees the due fields of one master, at the times that the schedule gives.
type sweeper struct {
	*master

	backlogs map[target]int64
	// keysPerSlice follows how many keys a budget has lately covered, since naming more costs Redis time for nothing.
	keysPerSlice int
	// wait is how long a cheap request has lately taken.
	wait time.Duration
	// lastKey is the only key of the last round, if that had one and its slices were short.
	lastKey []byte

	oldest  atomic.Int64 // the earliest deadline that the last round found waiting; 0 when none is
	backlog atomic.Int64
}

func newSweeper(m *master) *sweeper {
	return &sweeper{master: m, backlogs: map[target]int64{}, keysPerSlice: maxKeysPerSlice}
}

// lag returns how far the sweeper is behind. It may be called from any goroutine.
func (s *sweeper) lag() time.Duration {
	oldest := s.oldest.Load()
	if oldest == 0 {
		return 0
	}
	return time.Duration(max(s.node.Now()-oldest, 0)) * time.Millisecond
}

func (s *sweeper) run(ctx context.Context) {
	defer s.caughtUp()
	var owed time.Duration
	for ctx.Err() == nil {
		due := s.schedule.take(s.node.Now(), targetsPerRound)
		if due == nil {
			s.caughtUp()
			sleepOrWake(ctx, s.schedule.untilFirst(s.node.Time(), longestSleep), s.schedule.sooner)
			continue
		}
		began := time.Now()
		work := s.sweep(ctx, due)
		// The part of the round in which no slice ran counts as rest.
		owed += max(rest(work, s.config.SweepShare)-(time.Since(began)-work), 0)
		// A timer cannot keep a shorter rest.
		if owed > time.Millisecond {
			began = time.Now()
			sleep(ctx, owed)
			owed -= time.Since(began)
		}
	}
}

func (s *sweeper) caughtUp() {
	s.oldest.Store(0)
	s.backlog.Store(0)
	clear(s.backlogs)
	s.lastKey = nil
}
