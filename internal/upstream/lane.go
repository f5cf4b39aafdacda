package upstream

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// After a failed dial, requests fail with its error for this long.
	redialPause = 20 * time.Millisecond
)

var (
	errNodeGone = errors.New("the server is no longer the master")
	errNodeDown = errors.New("the master of that slot does not answer")
	errLinkLost = errors.New("the connection was lost")
	errMoving   = errors.New("the address keeps leading to another server")
)

// lane is a session's queue for one node. Its writer lives as long as both do.
type lane struct {
	session *Session
	node    *Node
	ctx     context.Context
	link    atomic.Pointer[link]
	wake    chan struct{}

	mu     sync.Mutex
	queue  []*Request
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

// drop closes the open link, if there is one.
func (l *lane) drop(cause error) {
	if k := l.current(); k != nil {
		k.fail(cause)
	}
}

func (l *lane) enqueue(requests []*Request) {
	l.mu.Lock()
	closed := l.closed
	idle := len(l.queue) == 0
	if !closed {
		l.queue = append(l.queue, requests...)
	}
	l.mu.Unlock()
	if closed {
		l.session.reject(requests, context.Cause(l.ctx))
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

func (l *lane) write() {
	defer context.AfterFunc(l.ctx, l.rouse)()
	var requests []*Request
	for closed := false; !closed; {
		<-l.wake
		if l.session.shared {
			// Let the clients that are ready add to this write.
			runtime.Gosched()
		}
		hungUp := l.session.hungUp.Load()
		l.mu.Lock()
		closed = l.ctx.Err() != nil
		l.closed = closed
		requests, l.queue = l.queue, requests[:0]
		l.mu.Unlock()
		if len(requests) > 0 {
			l.flush(requests)
		}
		// An idle lane must not keep a large request alive.
		clear(requests)
		clear(l.encoder.exchanges)
		if k := l.current(); hungUp && k != nil && k.isBlocked() {
			k.writeClosed = true
			k.closeWrite()
		}
		if k := l.current(); k != nil && k.oldLogin.Load() && !k.usable() {
			k.retire()
		}
	}
}

func (l *lane) flush(requests []*Request) {
	k, err := l.usableLink()
	if err != nil {
		l.session.reject(requests, err)
		return
	}
	requests = l.prepare(requests)
	if len(requests) == 0 {
		return
	}
	buffers, exchanges := l.encoder.encode(k, requests)
	if !k.expect(exchanges) {
		l.session.reject(requests, errLinkLost)
	} else if err := k.write(buffers); err != nil {
		k.fail(err)
	}
}

// prepare returns the requests that their senders still want written.
func (l *lane) prepare(requests []*Request) []*Request {
	now := Present()
	wanted := requests[:0]
	for _, request := range requests {
		late := request.retries.outage || request.SentAt != 0 && l.node.HasKeptWaiting(request.SentAt, now)
		switch {
		case !request.Sender.Prepare(late):
			request.fail(Withdrawn, WithdrawnReply)
		case request.Count == 0:
			request.receive(Reply{})
		default:
			wanted = append(wanted, request)
		}
	}
	return wanted
}

func (l *lane) usableLink() (*link, error) {
	if l.ctx.Err() != nil {
		return nil, context.Cause(l.ctx)
	}
	if k := l.link.Load(); k != nil {
		if k.usable() {
			return k, nil
		}
		// Nothing goes on a new link until the fate of the old one's requests is settled.
		k.retire()
		<-k.done
	}
	if l.ctx.Err() != nil {
		return nil, context.Cause(l.ctx)
	}
	if l.dialErr == nil || time.Since(l.dialedAt) > redialPause {
		l.dialErr = l.dial()
		l.dialedAt = time.Now()
		_, isRefusal := errors.AsType[refusal](l.dialErr)
		if l.dialErr != nil && !isRefusal {
			l.node.noteOutage()
		}
	}
	return l.link.Load(), l.dialErr
}

// dial makes a link to the same server as the node's other links lead to.
func (l *lane) dial() error {
	s := l.session
	setup, err := l.setup()
	if err != nil {
		return err
	}
	for range 3 {
		server := l.node.server.Load()
		generation := l.node.generation.Load()
		w, err := s.up.connect(l.ctx, l.node, s.Profile(), setup)
		if err != nil {
			return err
		}
		s.up.checkIdentity(l.node)
		if l.node.server.Load() != server {
			w.abort()
			continue
		}
		if l.link.Swap(startLink(l, w, server, generation)) != nil {
			s.up.metrics.UpstreamReconnects.Inc()
		}
		return nil
	}
	return errMoving
}

func (l *lane) setup() ([][]string, error) {
	if b := l.session.binding.Load(); b != nil && b.Setup != nil {
		return b.Setup(l.node)
	}
	return nil, nil
}
