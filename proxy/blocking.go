package proxy

import (
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

func (c *client) hasBlockOption(q *request) bool { return streamOption(q, "block") < len(q.args) }

// block runs a command that may wait, on a connection that nothing else uses.
func (c *client) block(q *request) resp.Value {
	c.prepare(q, passThrough)
	session := c.own
	if session == nil {
		session = c.server.up.Private(c.profile)
		defer session.Release()
	}
	return c.await(session, &q.Call)
}

// waker is a future that also wakes the client from reading.
type waker struct {
	*upstream.Future
	client *client
}

func (w waker) Answer(replies resp.Values, now int64) upstream.Flusher {
	defer w.client.interrupt()
	return w.Future.Answer(replies, now)
}

// await runs a blocking call and meanwhile goes on reading, to notice a client
// that hangs up. Its connection to Redis is then closed, so that no element is
// handed to a waiter that is gone.
func (c *client) await(session *upstream.Session, call *upstream.Call) resp.Value {
	f := upstream.Expect(call)
	call.Sink, call.Patient = waker{f, c}, true
	c.edit(func(a *about) { a.blockedOn = session })
	defer c.edit(func(a *about) { a.blockedOn = nil })
	session.Submit(call)
	for {
		select {
		case <-f.Done:
			return c.conclude(session, call, f)
		default:
		}
		if int64(len(c.in.Bytes())) > c.server.config.Limits.CommandBytes {
			c.drop(metrics.DropProtocol)
		}
		if c.ctx.Err() != nil || !c.fill() {
			c.hangUp()
			session.Close()
			if <-f.Done; call.Fate != upstream.Answered {
				return nil
			}
		}
	}
}

// wait runs WAIT or WAITAOF. Redis counts the writes of the connection that
// asks, and the client's went through a shared one. So a write that changes
// nothing goes first: whoever has it has all that came before.
func (c *client) wait(q *request) resp.Value {
	session := c.server.up.Private(c.profile)
	defer session.Release()
	var least resp.Value
	topology := c.server.up.Topology()
	for _, node := range topology.Masters {
		slot := plan.NoSlot
		if topology.Clustered {
			slot = topology.Slots(node)[0]
		}
		reply := c.waitOn(q, session, node, slot)
		if reply.IsError() || reply == nil {
			return reply
		}
		least = lesser(least, reply)
	}
	if least == nil {
		return c.run(session, &q.Call)
	}
	return least
}

func (c *client) waitOn(q *request, session *upstream.Session, node *upstream.Node, slot int) resp.Value {
	barrier := func(session *upstream.Session) resp.Value {
		call := &upstream.Call{Node: node, Plan: plan.Plan{Context: q.Context, Slot: slot}}
		key := call.Shard().BarrierKey()
		call.Step = plan.Scripted(plan.Op{Name: "barrier", Keys: [][]byte{[]byte(key)}}, plan.Outcome)
		call.Bare = true
		return c.run(session, call)
	}
	if barrier(session).IsError() {
		// Redis is asked whether the client may wait, in a way that returns at once. Then the proxy waits for it.
		args := []string{q.verb.name, "0", "0", "0"}[:len(q.args)]
		if reply := c.do(session, node, args...); reply.IsError() {
			return reply
		}
		session = c.server.up.Private(upstream.OwnProfile(q.DB))
		defer session.Release()
		if reply := barrier(session); reply.IsError() {
			return reply
		}
	}
	return c.await(session, upstream.NewCall(node, q.data, 1))
}

// lesser returns the smaller of two counts, or of two arrays of them.
func lesser(a, b resp.Value) resp.Value {
	if a == nil {
		return b
	} else if b.Kind() != '*' {
		return resp.Integer(min(a.Int(), b.Int()))
	}
	least := resp.AppendLength(nil, '*', b.Len())
	for i := range b.Len() {
		least = append(least, lesser(a.At(i), b.At(i))...)
	}
	return least
}
