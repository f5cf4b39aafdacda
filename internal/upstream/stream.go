package upstream

import (
	"context"
	"time"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// Stream is a connection on which Redis speaks unasked: to a subscriber, a
// monitor, or the target of invalidations. It is never reconnected.
type Stream struct {
	Node *Node
	// ID is Redis's name for the connection; 0 if the user may not ask for it.
	ID int64

	wire    *wire
	cancel  context.CancelFunc
	timeout time.Duration
}

// Listener hears a stream, from the stream's goroutine. Its functions must not block.
type Listener struct {
	Frame func(resp.Value)
	// Idle is called when no further frame has arrived yet.
	Idle func()
	// Lost is called when the stream ends, other than by Close.
	Lost func()
}

// OpenStream connects to node. If it cannot, it returns the error reply for the client.
func (u *Upstream) OpenStream(node *Node, profile Profile, listener Listener) (*Stream, resp.Value) {
	if node == nil {
		return nil, unavailable(u.whyNoNode())
	}
	w, err := u.connect(node.ctx, node, greeting{profile: profile, withID: true})
	if err != nil {
		_, reply := failure(err)
		return nil, reply
	}
	open, cancel := context.WithCancel(context.Background())
	started := u.spawn(func() {
		u.metrics.UpstreamConnections.Inc()
		defer u.metrics.UpstreamConnections.Dec()
		defer context.AfterFunc(node.ctx, w.abort)()
		listen(w, listener)
		w.abort()
		if open.Err() == nil {
			listener.Lost()
		}
	})
	if !started {
		cancel()
		w.abort()
		return nil, unavailable(errSessionClosed)
	}
	return &Stream{Node: node, ID: w.id, wire: w, cancel: cancel, timeout: u.config.Timeout}, nil
}

func listen(w *wire, listener Listener) {
	for {
		frame, err := w.next()
		if frame != nil {
			listener.Frame(frame)
		} else if listener.Idle(); err != nil || w.in.Fill(w.conn) != nil {
			return
		}
	}
}

// Send writes commands. A failure ends the stream, and so does the timeout
// unless the caller has called answered by then.
func (s *Stream) Send(raw []byte) (answered func()) {
	if s.timeout > 0 {
		_ = s.wire.conn.SetDeadline(time.Now().Add(s.timeout))
	}
	if _, err := s.wire.conn.Write(raw); err != nil {
		s.wire.abort()
	}
	return func() { _ = s.wire.conn.SetDeadline(time.Time{}) }
}

// Close ends the stream. A frame that is being heard may still arrive.
func (s *Stream) Close() {
	s.cancel()
	s.wire.abort()
}
