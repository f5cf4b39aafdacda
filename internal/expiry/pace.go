package expiry

import (
	"context"
	"time"
)

const (
	// A server with no more keys than this is scanned in half the
	// repair interval, even if that takes more than the share.
	smallServer = 30_000
	// A pass comes across a key in two scans, as a hash, and in an index.
	stepsPerKey = 4
	// One stall of the server must not put a worker to sleep for minutes.
	longestWork = 20 * time.Millisecond
	// The scan plans for this much of its share. Redis also pays for being woken, and for the poller's questions.
	plannedPartOfShare = 0.75
)

// pacer keeps the repair scan to its share of Redis's time.
// It counts whole round trips as Redis's time, which errs on Redis's side.
type pacer struct {
	share float64
	work  time.Duration // since the last rest
	// The rests for the next hurriedSteps are at most restPerStep each.
	// A server that grows during a pass uses those up, and is then left its share.
	hurriedSteps int
	restPerStep  time.Duration
}

// beginPass sets the pace for a server with so many keys.
func (p *pacer) beginPass(keys int, interval time.Duration) {
	p.hurriedSteps = 0
	if keys <= smallServer {
		p.hurriedSteps = 2 * stepsPerKey * smallServer
		p.restPerStep = interval / 2 / (stepsPerKey * smallServer)
	}
}

func (p *pacer) endPass() { p.hurriedSteps = 0 }

// nextRest returns the pause that is owed after work on so many keys.
func (p *pacer) nextRest(steps int) time.Duration {
	owed := rest(min(p.work, longestWork), plannedPartOfShare*p.share)
	p.work = 0
	if p.hurriedSteps > 0 {
		p.hurriedSteps -= steps
		return min(owed, time.Duration(steps)*p.restPerStep)
	}
	return owed
}

// rest returns the pause that makes work the given share of the time.
func rest(work time.Duration, share float64) time.Duration {
	return time.Duration(float64(work) * (1 - share) / share)
}

// sleep reports false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool { return sleepOrWake(ctx, d, nil) }

// sleepOrWake is sleep that a signal on wake cuts short.
func sleepOrWake(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-wake:
		}
	}
	return ctx.Err() == nil
}

// signal wakes whoever waits on a channel with a buffer of one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
