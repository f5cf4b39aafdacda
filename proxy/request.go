package proxy

import (
	"sync"
	"time"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// request is one command, from being read until its reply is in the outbox.
type request struct {
	upstream.Call
	client  *client
	session *upstream.Session
	verb    *verb
	readAt  time.Duration
	mute    bool // CLIENT REPLY has turned its reply off

	// The command's own copy of itself, since the client's input buffer moves on.
	data []byte
	args [][]byte

	// Guarded by the outbox.
	next      *request
	unsettled bool   // it can still bounce
	heard     bool   // Redis has answered some step of it
	done      bool   // reply is complete
	reply     []byte // if it could not go straight into the outbox
	after     []byte // pushes that must not pass it
	result    plan.Result
}

var requests = sync.Pool{New: func() any { return new(request) }}

// A request that has held more than this is not worth keeping.
const keptRequestBytes = 16 << 10

func (c *client) newRequest(cmd resp.Command, v *verb) *request {
	q := requests.Get().(*request)
	q.client, q.verb, q.readAt, q.mute = c, v, c.readAt, false
	q.Sink, q.Node, q.Prefix, q.Patient, q.Fenced, q.Fate = q, nil, nil, false, false, upstream.Answered
	q.next, q.unsettled, q.heard, q.done, q.reply, q.after = nil, false, false, false, q.reply[:0], nil

	q.data, q.args = append(q.data[:0], cmd.Raw...), q.args[:0]
	at := len(cmd.Raw)
	for range cmd.Args {
		q.args = append(q.args, nil)
	}
	for i := len(cmd.Args) - 1; i >= 0; i-- {
		size := len(cmd.Args[i])
		end := at - len("\r\n")
		q.args[i] = q.data[end-size : end : end]
		at = end - size - len("$\r\n") - digits(size)
	}

	context := plan.Context{Caller: c, DB: c.profile.DB, Protocol: c.profile.Protocol, Clustered: c.clustered()}
	if c.txn != nil {
		context.DB, context.InTransaction = c.txn.db, true
	}
	q.Reset(context, resp.Command{Args: q.args, Raw: q.data})
	return q
}

func digits(n int) int {
	count := 1
	for ; n >= 10; n /= 10 {
		count++
	}
	return count
}

func (q *request) recycle() {
	if cap(q.data)+cap(q.reply)+cap(q.Scratch) <= keptRequestBytes {
		q.client, q.session, q.Caller, q.result = nil, nil, nil, plan.Result{}
		requests.Put(q)
	}
}

// answered gives the request a reply that does not come from Redis.
func (q *request) answered(reply resp.Value) *request {
	q.Local = reply
	if reply == nil {
		q.Local = resp.Value{}
	}
	return q
}

// Answer implements upstream.Sink.
func (q *request) Answer(replies resp.Values, now int64) upstream.Flusher {
	c := q.client
	defer c.contain()
	if q.Fate == upstream.Rejected && !q.Own {
		c.stateLost()
	}
	again, flusher := c.out.answer(q, replies, now)
	if again {
		c.server.sessionFor(&q.Call, q.session).Submit(&q.Call)
	}
	return flusher
}

// sessionFor returns the session for a call's current step.
func (s *Server) sessionFor(call *upstream.Call, clients *upstream.Session) *upstream.Session {
	if call.Own {
		call.Prefix = nil
		return s.up.Own(call.DB)
	}
	return clients
}

func (q *request) observe(reply []byte) {
	q.verb.stats(q.client.server.metrics).Observe((time.Since(started) - q.readAt).Seconds(), resp.Value(reply).IsError())
}

// run carries a call through all its steps, and waits.
func (c *client) run(session *upstream.Session, call *upstream.Call) resp.Value {
	return c.conclude(session, call, c.server.sessionFor(call, session).Go(call))
}

// runAll is run for calls whose order does not matter.
func (c *client) runAll(session *upstream.Session, calls []*upstream.Call) []resp.Value {
	futures := make([]*upstream.Future, len(calls))
	for i, call := range calls {
		futures[i] = upstream.Expect(call)
	}
	session.Submit(calls...)
	replies := make([]resp.Value, len(calls))
	for i, call := range calls {
		replies[i] = c.conclude(session, call, futures[i])
	}
	return replies
}

// conclude waits for a call that has been submitted, and runs its further steps.
func (c *client) conclude(session *upstream.Session, call *upstream.Call, f *upstream.Future) resp.Value {
	<-f.Done
	return c.shape(session, call, f.Replies, f.Now)
}

func (c *client) shape(session *upstream.Session, call *upstream.Call, replies resp.Values, now int64) resp.Value {
	for {
		if call.Fate == upstream.Rejected && !call.Own {
			c.stateLost()
		}
		r := plan.Result{In: replies, Now: now}
		if call.Finish(&r); !r.Again {
			return r.Out
		}
		f := c.server.sessionFor(call, session).Go(call)
		<-f.Done
		replies, now = f.Replies, f.Now
	}
}

// do runs one native command, on node if that is not nil.
func (c *client) do(session *upstream.Session, node *upstream.Node, args ...string) resp.Value {
	call := upstream.NewCall(node, resp.Encode(args...), 1)
	call.Clustered = c.clustered()
	return c.run(session, call)
}
