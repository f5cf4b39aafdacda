package proxy

import (
	"sync"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

const (
	// The proxy stops reading from a client that has this much awaiting Redis.
	// It never stops for a client that does not read: see overflows.
	maxInFlight      = 1024
	maxInFlightBytes = 8 << 20

	keptOutput = 64 << 10
)

// outbox puts a client's replies in order and writes them. Nothing that adds to
// it waits for the client, so one slow reader cannot stall a shared connection.
type outbox struct {
	client *client

	mu      sync.Mutex
	changed sync.Cond
	waiting bool

	head, tail *request // awaiting their turn
	count      int
	bytes      int
	unsettled  int
	missed     bool // a read has bounced

	buf     []byte
	dirty   bool // someone has undertaken to call Flush
	writing int  // how much a goroutine of its own is writing, and will then look at buf
	limit   int64
	closed  bool // output is thrown away
}

func (o *outbox) init(c *client) {
	o.client, o.changed.L = c, &o.mu
}

func (o *outbox) setLimit(limit int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.limit = limit
}

// wait and wake need o.mu. Only the client's goroutine waits.
func (o *outbox) wait() {
	o.waiting = true
	o.changed.Wait()
}

func (o *outbox) wake() {
	if o.waiting {
		o.waiting = false
		o.changed.Signal()
	}
}

// makeRoom waits until another group may be submitted. It reports whether that
// took a wait for quick forms, and whether a read has bounced since the last call.
func (o *outbox) makeRoom(afterQuick bool) (waited, missed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	waited = afterQuick && o.unsettled > 0
	for !o.closed && (afterQuick && o.unsettled > 0 || o.count >= maxInFlight || o.bytes >= maxInFlightBytes) {
		o.wait()
	}
	missed, o.missed = o.missed, false
	return waited, missed
}

// settle waits until every request has its reply. It reports false if the outbox has closed.
func (o *outbox) settle() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.head != nil && !o.closed {
		o.wait()
	}
	return !o.closed
}

// drain waits until all output has been written.
func (o *outbox) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.flush(); o.writing > 0; {
		o.wait()
	}
	o.closed = true
}

// discard gives up on the client's replies.
func (o *outbox) discard() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.close()
}

func (o *outbox) close() {
	o.closed, o.buf = true, nil
	o.wake()
}

// enqueue reports false if the client has been cut off, and the requests are not to be sent.
func (o *outbox) enqueue(group []*request) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return false
	}
	for _, q := range group {
		if o.head == nil {
			o.head = q
		} else {
			o.tail.next = q
		}
		o.tail, o.count, o.bytes = q, o.count+1, o.bytes+len(q.data)
		if q.Local != nil {
			q.reply, q.done = append(q.reply, q.Local...), true
			q.observe(q.reply)
		} else if q.Quick {
			q.unsettled = true
			o.unsettled++
		}
	}
	if o.head.done && !o.overflows() {
		o.advance()
		o.flush()
	}
	return !o.closed
}

// answer shapes the replies to a step of q. It reports whether q has a further step.
func (o *outbox) answer(q *request, replies resp.Values, now int64) (again bool, flusher upstream.Flusher) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.overflows() {
		return false, nil
	}
	into := &q.reply
	if q == o.head && !q.mute {
		into = &o.buf
	}
	start, r := len(*into), &q.result
	r.In, r.Now, r.Out = replies, now, *into
	q.Finish(r)
	*into, q.heard = r.Out, true
	if r.Again {
		o.missed = o.missed || q.Bounced && q.Run == plan.Reads
		return true, nil
	}
	q.done = true
	q.observe(r.Out[start:])
	if q.unsettled {
		o.unsettled--
	}
	o.advance()
	o.wake()
	return false, o.undertake()
}

// advance moves the replies whose turn has come into buf.
func (o *outbox) advance() {
	for q := o.head; q != nil && q.done; q = o.head {
		if !q.mute {
			o.buf = append(o.buf, q.reply...)
		}
		o.buf = append(o.buf, q.after...)
		o.head, o.count, o.bytes = q.next, o.count-1, o.bytes-len(q.data)
		q.recycle()
	}
	if o.head == nil {
		o.tail = nil
	}
}

func (o *outbox) undertake() upstream.Flusher {
	if o.dirty || len(o.buf) == 0 {
		return nil
	}
	o.dirty = true
	return o
}

// push adds a message that answers no command. It goes behind the replies that
// Redis has given so far, and ahead of those that it has not.
func (o *outbox) push(frame resp.Value) upstream.Flusher {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.overflows() {
		return nil
	}
	into := &o.buf
	for q := o.head; q != nil; q = q.next {
		if q.heard {
			into = &q.after
		}
	}
	*into = append(*into, frame...)
	return o.undertake()
}

// overflows cuts off a client that has left too much unread. It is asked before
// output is added, so that a single reply may be of any size.
func (o *outbox) overflows() bool {
	if !o.closed && o.limit > 0 && int64(len(o.buf)+o.writing) > o.limit {
		c := o.client
		c.server.log.Warn("closing a client that does not read its replies",
			zap.Int64("client", c.id), zap.Stringer("address", c.conn.RemoteAddr()), zap.Int64("limit_bytes", o.limit))
		c.drop(metrics.DropOutput)
		o.close()
		c.abort()
	}
	return o.closed
}

func (o *outbox) backlog() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.buf) + o.writing
}

// Flush implements upstream.Flusher.
func (o *outbox) Flush() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.flush()
}

func (o *outbox) flush() {
	if o.dirty = false; o.writing > 0 || len(o.buf) == 0 {
		return
	}
	// The goroutine that read a reply from Redis sends it on, with no hand-over.
	if n := o.client.socket.TryWrite(o.buf); n < len(o.buf) {
		rest := o.buf[n:]
		o.buf, o.writing = nil, len(rest)
		go o.writeSlowly(rest)
	} else if o.buf = o.buf[:0]; cap(o.buf) > keptOutput {
		o.buf = nil
	}
}

// writeSlowly takes over when the socket is full. drain waits for it.
func (o *outbox) writeSlowly(data []byte) {
	for len(data) > 0 {
		n, err := o.client.conn.Write(data[:min(len(data), 1<<20)])
		if err != nil {
			o.client.abort()
		}
		o.mu.Lock()
		if data = data[n:]; err != nil {
			data = nil
			o.close()
		}
		if len(data) == 0 {
			data, o.buf = o.buf, nil
		}
		if o.writing = len(data); o.writing == 0 {
			o.wake()
		}
		o.mu.Unlock()
	}
}
