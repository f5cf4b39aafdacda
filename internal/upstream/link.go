package upstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/socket"
)

var batches = sync.Pool{New: func() any { return new(batch) }}

// link is one connection of a lane. Its reader matches replies to exchanges by
// position, so after any error the link is closed for good.
type link struct {
	*wire
	socket     socket.Socket
	lane       *lane
	generation int64
	done       chan struct{} // closed once every exchange has been answered or failed

	broken      atomic.Bool
	clockDenied atomic.Bool
	owed        atomic.Int64 // exchanges that await replies
	impatient   atomic.Int64 // those of them that can time out
	reads       atomic.Int64

	mu       sync.Mutex
	sent     []exchange
	cause    error
	retiring bool

	// Owned by the reader.
	pending  []exchange
	head     int
	got      int
	gathered []byte
	pushes   []byte
	flushers []Flusher
	now      int64
	clockErr resp.Value

	// Owned by Upstream.tend.
	lastReads int64
	silence   time.Duration
}

func startLink(l *lane, w *wire, generation int64) *link {
	u := l.session.up
	k := &link{wire: w, lane: l, generation: generation, done: make(chan struct{})}
	k.socket.Init(w.conn)
	u.mu.Lock()
	u.links[k] = struct{}{}
	u.mu.Unlock()
	u.metrics.UpstreamConnections.Inc()
	// The lane's writer is among the workers, so the group cannot be finished.
	u.workers.Go(func() {
		stop := context.AfterFunc(l.ctx, func() { k.fail(context.Cause(l.ctx)) })
		k.fail(k.readReplies())
		stop()
		u.mu.Lock()
		delete(u.links, k)
		u.mu.Unlock()
		u.metrics.UpstreamConnections.Dec()
		k.abandon()
	})
	return k
}

// expect records exchanges that are about to be written. It reports false if the link has failed.
func (k *link) expect(exchanges []exchange) bool {
	impatient := 0
	for i := range exchanges {
		if !exchanges[i].patient {
			impatient++
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.cause != nil {
		return false
	}
	k.sent = append(k.sent, exchanges...)
	k.owed.Add(int64(len(exchanges)))
	k.impatient.Add(int64(impatient))
	return true
}

// fail closes the link. The reader then fails the exchanges that are left.
func (k *link) fail(cause error) {
	k.mu.Lock()
	first := k.cause == nil
	if first {
		k.cause = cause
	}
	k.mu.Unlock()
	if first {
		k.broken.Store(true)
		k.abort()
	}
}

// outdated reports whether the node's address is to be resolved again.
func (k *link) outdated() bool { return k.generation != k.lane.node.generation.Load() }

var errRetired = errors.New("the connection was replaced")

// retire closes the link as soon as nothing is owed on it.
func (k *link) retire() {
	k.mu.Lock()
	k.retiring = true
	k.mu.Unlock()
	if k.owed.Load() == 0 {
		k.fail(errRetired)
	}
}

// checkProgress is called once in each period.
func (k *link) checkProgress(period time.Duration) {
	timeout, reads := k.lane.session.up.config.Timeout, k.reads.Load()
	if reads != k.lastReads || k.impatient.Load() == 0 {
		// The wait may begin just before the next check, which therefore does not count.
		k.lastReads, k.silence = reads, -period
	} else if k.silence += period; timeout > 0 && k.silence >= timeout {
		k.fail(fmt.Errorf("no reply from %s within %v", k.lane.node.Addr, timeout))
	}
}

func (k *link) readReplies() error {
	for {
		reply, err := k.nextReply()
		switch {
		case err != nil:
			return err
		case reply.Kind() == '>':
			k.pushes = append(k.pushes, reply...)
		case reply != nil:
			if err := k.accept(reply); err != nil {
				return err
			}
		default:
			if err := k.refill(); err != nil {
				return err
			}
		}
		if len(k.pushes) > 0 && k.got == 0 {
			// An invalidation must not pass the reply that it invalidates.
			k.deliverPushes()
		}
	}
}

func (k *link) refill() error {
	k.flush()
	if k.owed.Load() == 0 {
		k.mu.Lock()
		retiring := k.retiring
		k.mu.Unlock()
		if retiring {
			return errRetired
		}
	}
	err := k.in.Fill(&k.socket)
	k.reads.Add(1)
	return err
}

func (k *link) later(f Flusher) {
	if f != nil {
		k.flushers = append(k.flushers, f)
	}
}

func (k *link) flush() {
	for i, f := range k.flushers {
		f.Flush()
		k.flushers[i] = nil
	}
	k.flushers = k.flushers[:0]
}

func (k *link) deliverPushes() {
	if b := k.lane.session.binding.Load(); b != nil && b.Push != nil {
		for push := range resp.Values(k.pushes).All {
			k.later(b.Push(push))
		}
	}
	k.pushes = nil
}

// oldest returns the exchange that the next reply is for, or nil.
func (k *link) oldest() *exchange {
	if k.head == len(k.pending) {
		clear(k.pending)
		k.mu.Lock()
		k.pending, k.sent, k.head = k.sent, k.pending[:0], 0
		k.mu.Unlock()
		if len(k.pending) == 0 {
			return nil
		}
	}
	return &k.pending[k.head]
}

// accept gives a reply to the oldest exchange.
func (k *link) accept(reply resp.Value) error {
	x, replies := k.oldest(), resp.Values(reply)
	if x == nil {
		return errors.New("a reply came that nothing had asked for")
	}
	if stride := x.dropped + 1; x.replies*stride > 1 {
		if k.got++; k.got%stride == 0 {
			k.gathered = append(k.gathered, reply...)
		}
		if k.got < x.replies*stride {
			return nil
		}
		replies, k.gathered, k.got = k.gathered, k.gathered[:0], 0
		if cap(k.gathered) > keptBuffer {
			k.gathered = nil
		}
	}
	k.head++
	k.owed.Add(-1)
	if !x.patient {
		k.impatient.Add(-1)
	}
	switch {
	case x.call != nil:
		k.deliver(x.call, replies)
	case x.batch != nil:
		k.deliverBatch(x.batch.calls, resp.Value(replies))
		clear(x.batch.calls)
		*x.batch = batch{calls: x.batch.calls[:0]}
		batches.Put(x.batch)
	case x.fence != 0:
		if reply.Fails("NOPERM") {
			k.lane.session.account.Load().mayEcho.Store(false)
		}
	default:
		k.setClock(reply)
	}
	return nil
}

func (k *link) setClock(reply resp.Value) {
	k.now, k.clockErr = Millis(reply), nil
	if reply.IsError() {
		k.clockErr = bytes.Clone(reply)
		k.clockDenied.Store(reply.Fails("NOPERM") || reply.Fails("ERR unknown command"))
	}
}

// Millis returns the reply to TIME in Unix milliseconds, or 0 for an error.
func Millis(reply resp.Value) int64 {
	items := reply.Items()
	return items.Next().Int()*1000 + items.Next().Int()/1000
}

// abandon fails the exchanges of a closed link.
func (k *link) abandon() {
	defer close(k.done)
	k.flush()
	k.mu.Lock()
	left, cause := append(k.pending[k.head:], k.sent...), k.cause
	k.mu.Unlock()
	s := k.lane.session
	if k.lane.ctx.Err() == nil && !errors.Is(cause, errRetired) {
		s.up.Kick()
	}
	s.lose(cause)
	reply := unknownFate(cause)
	for _, x := range left {
		if x.call != nil {
			x.call.fail(Unknown, reply)
		} else if x.batch != nil {
			for _, call := range x.batch.calls {
				call.fail(Unknown, reply)
			}
		}
	}
}
