package proxy

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"runtime/debug"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/cluster"
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/replies"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/socket"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

const (
	handshakeLimit = 10 * time.Second
	// A client that is being closed has this long to take its last replies.
	partingLimit = time.Minute
	// The rest of a transaction that has come in part has this long to follow.
	transactionPause = 5 * time.Millisecond
	// A silence this long is a lull.
	firstLull   = 50 * time.Millisecond
	longestLull = 10 * time.Second
)

// client is one connection: the loop that reads its commands, and the way it ends.
// Its goroutine plans and sends commands; replies reach the queue from the goroutines of the upstream.
type client struct {
	server  *Server
	conn    net.Conn
	socket  socket.Socket
	parser  resp.Parser
	closing atomic.Bool
	lull    time.Duration

	// The parts, each of which owns its state.
	input         input
	queue         replies.Queue
	connections   connections
	pipeline      pipeline
	runner        runner
	login         login
	transaction   transaction
	subscriptions subscriptions
	tracking      tracking
	pushes        pushes
	replyMode     replyMode
	status        status
	cluster       cluster.View
}

func newClient(s *Server, conn net.Conn, id int64) *client {
	c := &client{server: s, conn: conn, lull: firstLull}
	c.socket.Init(conn)
	c.input.init(conn, &c.socket, c.connections.waits.clientLeft)
	c.input.buffer.Allocate = c.allocate
	c.input.buffer.Received = s.config.Memory.Received
	c.queue.Init(&c.socket, c)
	c.status.init(id, conn, &c.queue, &c.connections, &s.config)
	c.pushes = pushes{ender: c, queue: &c.queue, subscriptions: &c.subscriptions, tracking: &c.tracking}
	c.connections = connections{
		up: s.up, accounts: &s.accounts, keeper: &c.pushes, dedicated: s.config.Dedicated, profile: upstream.NewProfile(),
	}
	c.pipeline = pipeline{
		up: s.up, sender: s.sender, config: &s.config, metrics: s.config.Metrics,
		connections: &c.connections, queue: &c.queue, input: &c.input, status: &c.status, client: c, pushState: &c.pushes,
	}
	c.runner = runner{pipeline: &c.pipeline}
	c.login = login{connections: &c.connections, runner: &c.runner, client: c, status: &c.status, required: &s.loginRequired}
	c.transaction = transaction{pipeline: &c.pipeline, runner: &c.runner, login: &c.login, tracking: &c.tracking, status: &c.status}
	c.subscriptions = subscriptions{connections: &c.connections, runner: &c.runner, queue: &c.queue, client: c, status: &c.status}
	c.tracking = tracking{connections: &c.connections, runner: &c.runner, client: c, status: &c.status, clients: &s.clients}
	c.cluster = cluster.View{Upstream: s.up, Client: &c.runner, Address: c.status.announcedAddress}
	c.parser = resp.Parser{Limits: s.config.Limits, Trusted: c.login.isTrusted}
	return c
}

// serve is the client's goroutine. Running commands doubles its stack, which would be
// the largest part of an idle client's memory. So in a lull it makes way for a new goroutine.
func (c *client) serve() {
	if inLull := c.readCommands(); inLull {
		c.server.serving.Go(c.serve)
		return
	}
	c.finish()
}

// readCommands returns when the client is to be closed, or at the first lull after a command.
func (c *client) readCommands() (inLull bool) {
	defer func() {
		if fault := recover(); fault != nil {
			c.panicked(fmt.Sprint(fault))
		}
	}()
	if !c.shakeHands() {
		return false
	}
	hasWorked := false
	for !c.isClosing() && !c.input.hasLeft() && !c.isDrained() {
		if c.input.fill() {
			c.process()
			hasWorked = true
		} else if hasWorked && c.lookForLull() {
			return true
		}
		if c.input.noRoom && !c.isClosing() {
			c.refuseForMemory()
		}
		if hasWorked {
			c.input.interruptWithin(c.lull)
		}
	}
	return false
}

// lookForLull reports whether the client has been silent for long enough. Each look doubles the
// silence that the next one needs, so a client that is busy, or keeps coming back, seldom pays for one.
func (c *client) lookForLull() bool {
	inLull := c.status.idle() >= c.lull
	c.lull = min(2*c.lull, longestLull)
	return inLull
}

// shakeHands does nothing after its first success.
func (c *client) shakeHands() bool {
	secure, isSecure := c.conn.(*tls.Conn)
	if !isSecure {
		return true
	}
	ctx, cancel := context.WithTimeout(context.Background(), handshakeLimit)
	defer cancel()
	err := secure.HandshakeContext(ctx)
	if err != nil {
		c.server.log.Debug("TLS handshake with a client failed", zap.Stringer("client", c.conn.RemoteAddr()), zap.Error(err))
	}
	return err == nil
}

// isDrained reports whether shutdown can close the client without cutting a command or a transaction short.
func (c *client) isDrained() bool {
	return c.server.draining.Load() && !c.transaction.isOpen() && len(c.input.buffer.Bytes()) == 0
}

// process plans and sends the commands that have been read, and those that are read while it waits.
func (c *client) process() {
	for unread := -1; unread != len(c.input.buffer.Bytes()); {
		now := upstream.Present()
		c.pipeline.begin(now)
		c.status.touch(now)
		c.dispatchAll()
		if c.transaction.owesReplies() && c.isMoreComing() {
			unread = -1
			continue
		}
		unread = len(c.input.buffer.Bytes())
		c.pipeline.send()
		c.answerTransaction()
		if c.isClosing() {
			return
		}
	}
}

func (c *client) dispatchAll() {
	for !c.isClosing() {
		cmd, n, err := c.parser.Next(c.input.buffer.Bytes())
		if err != nil {
			c.refuseInput(resp.Error(err.Error()), metrics.DropProtocol)
		}
		if n == 0 {
			c.input.buffer.Expect(c.parser.Expected())
			return
		}
		c.input.buffer.Consume(n)
		if len(cmd.Args) > 0 {
			dispatch(c, cmd)
		}
	}
}

// refuseInput answers input that cannot be read on, and closes the client.
func (c *client) refuseInput(reply resp.Value, reason string) {
	c.answerTransaction()
	c.pipeline.answer(c.pipeline.newRequest(resp.Command{}, c.server.commands().other, &ownRow), reply)
	c.pipeline.send()
	c.drop(reason)
}

// isMoreComing reads on if the last read seems to have cut the client's input short.
func (c *client) isMoreComing() bool {
	buffer := &c.input.buffer
	return !c.isClosing() && (buffer.Filled() || len(buffer.Bytes()) > 0) && c.input.fillWithin(transactionPause)
}

// answerTransaction gets the replies that a client may be waiting for before it sends EXEC.
func (c *client) answerTransaction() {
	for _, r := range c.transaction.answer() {
		// Redis has refused MULTI, so these are commands like any other.
		deliver(c, r)
	}
	c.pipeline.send()
}

func (c *client) isClosing() bool { return c.closing.Load() }

// hangUp closes the client once the commands that were sent have been answered.
func (c *client) hangUp() {
	c.closing.Store(true)
	c.connections.waits.endAll()
	c.input.interrupt()
}

func (c *client) drop(reason string) {
	if !c.closing.Swap(true) && !c.input.hasLeft() {
		c.server.config.Metrics.ClientsDropped.WithLabelValues(reason).Inc()
	}
	c.hangUp()
}

func (c *client) stateLost() { c.drop(metrics.DropStateLost) }

// abort closes the connection at once.
func (c *client) abort() {
	c.hangUp()
	plain(c.conn).Close()
}

// panicked ends the one client in whose work a panic has happened.
func (c *client) panicked(fault string) {
	c.server.log.Error("a panic has ended a client's connection; please report it",
		zap.Int64("client", c.status.id), zap.String("panic", fault), zap.ByteString("stack", debug.Stack()))
	c.drop(metrics.DropPanic)
	c.queue.Close()
	c.abort()
}

// Progressed implements replies.Client.
func (c *client) Progressed() { c.input.signal() }

// Broken implements replies.Client. A client that sends and closes at once still has its commands run.
func (c *client) Broken() { c.connections.waits.clientLeft() }

// Overflowed implements replies.Client.
func (c *client) Overflowed(limit int64) {
	c.server.log.Warn("closing a client that does not read its replies",
		zap.Int64("client", c.status.id), zap.Stringer("address", c.conn.RemoteAddr()), zap.Int64("limit_bytes", limit))
	c.drop(metrics.DropOutput)
	c.abort()
}

// finish waits for the last replies, and lets go of everything that the client holds.
func (c *client) finish() {
	_ = c.conn.SetWriteDeadline(time.Now().Add(partingLimit))
	if c.input.hasLeft() {
		c.connections.waits.endAll()
	}
	c.input.waitUntil(c.queue.IsIdle)
	c.closing.Store(true)
	c.dropState()
	c.connections.close()
	c.queue.FlushNow()
	c.input.waitUntil(c.queue.IsWritten)
	c.queue.Close()
	c.server.remove(c)
	if c.input.hasLeft() {
		c.conn.Close()
	} else {
		closeGently(c.conn, 200*time.Millisecond)
	}
}

func (c *client) dropState() {
	c.transaction.reset()
	c.subscriptions.reset()
	c.tracking.reset()
}

func plain(conn net.Conn) net.Conn {
	if secure, ok := conn.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return conn
}

// closeGently reads what the client is still sending. Closing a socket that has
// unread input resets it, which can destroy replies that are on their way.
func closeGently(conn net.Conn, limit time.Duration) {
	defer conn.Close()
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = conn.SetReadDeadline(time.Now().Add(limit))
		_, _ = io.Copy(io.Discard, plain(conn))
	}
}
