package upstream

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// After a failed dial, calls fail with its error for this long.
const redialPause = 20 * time.Millisecond

var errNodeGone = errors.New("the server is no longer the master")

// lane is a session's queue for one node. Its writer lives as long as both do.
type lane struct {
	session *Session
	node    *Node
	ctx     context.Context
	link    atomic.Pointer[link]
	wake    chan struct{}

	mu     sync.Mutex
	queue  []*Call
	closed bool

	// Owned by the writer.
	encoder  encoder
	dialErr  error
	dialedAt time.Time
}

func newLane(s *Session, node *Node) *lane {
	ctx, cancel := context.WithCancelCause(s.ctx)
	l := &lane{session: s, node: node, ctx: ctx, wake: make(chan struct{}, 1)}
	stop := context.AfterFunc(node.ctx, func() { cancel(errNodeGone) })
	l.closed = !s.up.spawn(func() {
		defer stop()
		l.write()
	})
	return l
}

// current returns the open link, or nil.
func (l *lane) current() *link {
	if k := l.link.Load(); k != nil && !k.broken.Load() {
		return k
	}
	return nil
}

func (l *lane) enqueue(calls []*Call) {
	l.mu.Lock()
	closed, idle := l.closed, len(l.queue) == 0
	if !closed {
		l.queue = append(l.queue, calls...)
	}
	l.mu.Unlock()
	if closed {
		l.reject(calls, context.Cause(l.ctx))
	} else if idle {
		l.rouse()
	}
}

func (l *lane) rouse() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *lane) reject(calls []*Call, cause error) {
	for _, call := range calls {
		l.session.unsent(call, cause)
	}
}

func (l *lane) write() {
	defer context.AfterFunc(l.ctx, l.rouse)()
	var calls []*Call
	for closed := false; !closed; {
		<-l.wake
		if l.session.isShared {
			// Let the clients that are ready add to this flush.
			runtime.Gosched()
		}
		clear(calls)
		l.mu.Lock()
		closed = l.ctx.Err() != nil
		calls, l.queue, l.closed = l.queue, calls[:0], closed
		l.mu.Unlock()
		if len(calls) > 0 {
			l.flush(calls)
		}
	}
}

func (l *lane) flush(calls []*Call) {
	k, err := l.usableLink()
	if err != nil {
		l.reject(calls, err)
		return
	}
	data, exchanges := l.encoder.encode(k, calls)
	if !k.expect(exchanges) {
		l.reject(calls, errors.New("the connection was lost"))
	} else if _, err := k.socket.Write(data); err != nil {
		k.fail(err)
	}
}

func (l *lane) usableLink() (*link, error) {
	if l.ctx.Err() != nil {
		return nil, context.Cause(l.ctx)
	}
	if k := l.link.Load(); k != nil {
		if (!k.outdated() || l.session.binding.Load() != nil) && !k.broken.Load() {
			return k, nil
		}
		// Nothing goes on a new link until the fate of the old one's calls is settled.
		k.retire()
		<-k.done
	}
	if l.ctx.Err() != nil {
		return nil, context.Cause(l.ctx)
	}
	if l.dialErr == nil || time.Since(l.dialedAt) > redialPause {
		l.dialErr = l.dial()
		l.dialedAt = time.Now()
	}
	return l.link.Load(), l.dialErr
}

func (l *lane) dial() (err error) {
	s, generation := l.session, l.node.generation.Load()
	g := greeting{profile: s.Profile()}
	g.withID = !s.isShared && !g.profile.stranger && !g.profile.Own
	if b := s.binding.Load(); b != nil && b.Setup != nil {
		if g.extra, err = b.Setup(l.node); err != nil {
			return err
		}
	}
	w, err := s.up.connect(l.ctx, l.node, g)
	if err != nil {
		return err
	}
	if l.link.Swap(startLink(l, w, generation)) != nil {
		s.up.metrics.UpstreamReconnects.Inc()
	}
	return nil
}
