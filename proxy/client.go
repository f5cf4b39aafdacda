package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/socket"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

const (
	handshakeLimit = 10 * time.Second
	// A client that is being closed has this long to take its last replies.
	partingLimit = time.Minute
)

// client is one connection. Its goroutine reads and plans commands; replies
// reach the outbox from the goroutines of the upstream.
type client struct {
	server *Server
	id     int64
	conn   net.Conn
	socket socket.Socket
	born   time.Time
	out    outbox

	// ctx ends when the client is to be closed, with or without its last replies.
	ctx    context.Context
	cancel context.CancelFunc

	// Owned by the client's goroutine.
	in      resp.Buffer
	parser  resp.Parser
	readAt  time.Duration
	profile upstream.Profile
	shared  *upstream.Session // nil until Redis has let the client in
	own     *upstream.Session // while its connections hold state of the client's
	pipeline
	replies  replyMode
	txn      *transaction
	watch    *watch
	feed     *feed
	monitors []*upstream.Stream
	tracking *tracking

	// For other clients to read.
	lastVerb   atomic.Pointer[verb]
	lastActive atomic.Int64
	mu         sync.Mutex
	about      about
}

var started = time.Now()

func newClient(s *Server, conn net.Conn, id int64) *client {
	c := &client{server: s, id: id, conn: conn, born: time.Now(), profile: upstream.Profile{Protocol: resp.RESP2}}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.parser = resp.Parser{Limits: s.config.Limits, Trusted: c.trusted}
	c.lastActive.Store(int64(time.Since(started)))
	c.socket.Init(conn)
	c.out.init(c)
	c.publish()
	return c
}

func (c *client) serve() {
	ended := false
	defer func() { c.finish(ended) }()
	defer c.contain()
	if secure, ok := c.conn.(*tls.Conn); ok {
		ctx, cancel := context.WithTimeout(c.ctx, handshakeLimit)
		err := secure.HandshakeContext(ctx)
		if cancel(); err != nil {
			c.server.log.Debug("TLS handshake with a client failed", zap.Stringer("client", c.conn.RemoteAddr()), zap.Error(err))
			return
		}
	}
	for c.ctx.Err() == nil && !c.drained() {
		if ended = !c.fill(); ended {
			return
		}
		c.process()
	}
}

// drained reports whether shutdown can close the client without cutting a command or a transaction short.
func (c *client) drained() bool {
	return c.server.draining.Load() && c.txn == nil && len(c.in.Bytes()) == 0
}

// fill reads once, or until interrupt. It reports false if the client has gone.
func (c *client) fill() bool {
	err := c.in.Fill(&c.socket)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		// Whoever interrupts has set its flag before, so none is missed.
		return c.conn.SetReadDeadline(time.Time{}) == nil
	}
	return err == nil
}

// interrupt makes the client's goroutine look up from reading.
func (c *client) interrupt() { _ = c.conn.SetReadDeadline(started) }

// process plans and sends the commands that have been read.
func (c *client) process() {
	c.readAt = time.Since(started)
	c.lastActive.Store(int64(c.readAt))
	for c.ctx.Err() == nil {
		cmd, n, err := c.parser.Next(c.in.Bytes())
		if err != nil {
			c.add(c.newRequest(resp.Command{}, c.server.currentVerbs().other).answered(resp.Error(err.Error())))
			c.drop(metrics.DropProtocol)
		}
		if n == 0 {
			break
		}
		c.in.Consume(n)
		if len(cmd.Args) > 0 {
			c.dispatch(cmd)
		}
	}
	c.submit(c.in.Filled())
}

// hangUp closes the client once the commands that were sent have been answered.
func (c *client) hangUp() {
	c.cancel()
	c.interrupt()
}

// drop is hangUp for a reason that is counted.
func (c *client) drop(reason string) {
	if c.ctx.Err() == nil {
		c.server.metrics.ClientsDropped.WithLabelValues(reason).Inc()
	}
	c.hangUp()
}

// stateLost tells the client, in the only way there is, that Redis has forgotten its state.
func (c *client) stateLost() { c.drop(metrics.DropStateLost) }

// abort closes the connection at once.
func (c *client) abort() {
	c.cancel()
	plain(c.conn).Close()
}

func plain(conn net.Conn) net.Conn {
	if secure, ok := conn.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return conn
}

// contain is deferred wherever a client's work runs, so that a panic ends only that client.
func (c *client) contain() {
	if fault := recover(); fault != nil {
		c.server.log.Error("a panic has ended a client's connection; please report it",
			zap.Int64("client", c.id), zap.Reflect("panic", fault), zap.ByteString("stack", debug.Stack()))
		c.drop(metrics.DropPanic)
		c.out.discard()
		c.abort()
	}
}

func (c *client) finish(ended bool) {
	c.cancel()
	_ = c.conn.SetWriteDeadline(time.Now().Add(partingLimit))
	c.out.settle()
	c.dropState()
	c.out.drain()
	c.server.remove(c)
	if ended {
		c.conn.Close()
	} else {
		closeGently(c.conn)
	}
}

// dropState lets go of everything that the client holds upstream.
func (c *client) dropState() {
	c.closeFeed()
	for _, stream := range c.monitors {
		stream.Close()
	}
	c.tracking.close()
	if c.own != nil {
		c.own.Close()
	}
	if c.shared != nil {
		c.shared.Release()
	}
	c.shared, c.own, c.txn, c.watch, c.tracking, c.monitors = nil, nil, nil, nil, nil, nil
}

// closeGently reads what the client is still sending. Closing a socket that has
// unread input resets it, which can destroy replies that are on their way.
func closeGently(conn net.Conn) {
	defer conn.Close()
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
		_, _ = io.Copy(io.Discard, plain(conn))
	}
}

// session returns where the client's commands go.
func (c *client) session() *upstream.Session {
	if c.own != nil {
		return c.own
	}
	return c.shared
}

// pin gives the client connections of its own, for state that Redis keeps per connection.
func (c *client) pin() *upstream.Session {
	if c.own == nil {
		c.own = c.server.up.Private(c.profile)
		c.own.Bind(&upstream.Binding{Lost: c.stateLost})
	}
	return c.own
}

// unpin returns the client to the shared connections, unless it still has state.
func (c *client) unpin() {
	if c.own != nil && c.txn == nil && c.watch == nil && c.tracking == nil {
		c.own.Release()
		c.own = nil
	}
	c.publish()
}

// Rights implements plan.Caller.
func (c *client) Rights() plan.Rights {
	c.rights = c.shared.Rights()
	return c.rights
}

func (c *client) clustered() bool { return c.server.up.Topology().Clustered }
