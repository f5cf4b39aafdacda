package proxy

import (
	"strings"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// A longer command could exceed a limit of Redis's, which would then close the connection that carried it.
const maxSharedCommand = 1 << 20

var passThrough = &action{}

// dispatch decides what becomes of one command.
func (c *client) dispatch(cmd resp.Command) {
	if c.shared == nil {
		c.server.up.Discover()
	}
	v := c.server.currentVerbs().find(cmd.Args[0])
	if c.lastVerb.Load() != v {
		c.lastVerb.Store(v)
	}
	q := c.newRequest(cmd, v)
	q.mute = c.replies.next()
	a := c.actionFor(q)
	governs := a.governs
	if refusal := c.screen(q, a); refusal != nil {
		q.Local, q.Refused = refusal, true
		a = passThrough
	} else if c.tracking != nil && v.name != "client" {
		q.Prefix, c.tracking.caching = c.tracking.caching, nil
	}

	runs := a.run != nil && (a.when == nil || a.when(c, q))
	switch {
	case c.txn != nil && (!runs || a.inTransaction != immediate):
		c.queue(q, a, runs)
		return
	case runs:
		if !c.settle() {
			return
		}
		q.answered(a.run(c, q))
	default:
		c.prepare(q, a)
		if c.followLapses(q); q.Local == nil && (q.Serial || len(q.data) > maxSharedCommand) {
			if !c.settle() {
				return
			}
			q.answered(c.runAlone(q))
		}
	}
	if governs && wasNotConsidered(q) {
		// What is pipelined behind it would run in the wrong database, or outside its transaction.
		c.stateLost()
	}
	c.add(q)
}

// wasNotConsidered reports whether a request failed for a reason that may be gone by the next one.
func wasNotConsidered(q *request) bool {
	return q.Fate != upstream.Answered || upstream.Undelivered(q.Local) || q.Local.Fails("BUSY") || q.Local.Fails("LOADING")
}

func (c *client) actionFor(q *request) *action {
	if q.Clustered {
		if a := q.verb.inCluster.forCommand(q.args); a != nil && (a.run != nil || a.plan != nil) {
			return a
		}
	}
	if a := q.verb.action.forCommand(q.args); a != nil {
		return a
	}
	return passThrough
}

// screen returns the error for a command that is not to go any further.
func (c *client) screen(q *request, a *action) resp.Value {
	if c.shared == nil && !a.forStrangers {
		if refusal := c.letIn(); refusal != nil {
			return refusal
		}
	}
	if name := keyword(q.args[0]); len(name) < len(q.args[0]) {
		// Redis would now and then take it for the command before the NUL.
		return resp.Error("ERR unknown command '" + string(name[:min(len(name), 128)]) + "'")
	}
	if !a.accepts(len(q.args)) {
		return c.arityError(q)
	}
	if c.feed != nil && !a.forSubscribers && c.isConfined(q) {
		return c.confinementError(q)
	}
	if !q.verb.Extended && c.shared != nil && c.namesReservedKey(q) {
		return resp.Error(format.ErrReserved)
	}
	return nil
}

// arityError prefers Redis's own words, which vary with its version.
func (c *client) arityError(q *request) resp.Value {
	if c.shared != nil && !q.Clustered && !c.server.config.Embedded {
		if reply := c.runThrowaway(q); reply.IsError() {
			return reply
		}
	}
	return resp.Error("ERR wrong number of arguments for '" + q.fullName() + "' command")
}

// fullName is the command's name as Redis 7 gives it in errors.
func (q *request) fullName() string {
	if info := q.verb.info; info.For(q.args) != info {
		return q.verb.name + "|" + strings.ToLower(string(q.args[1]))
	}
	return q.verb.name
}

// prepare completes the request's plan.
func (c *client) prepare(q *request, a *action) {
	if q.Local == nil && a.plan != nil {
		a.plan(c, q)
	}
	if q.Local != nil {
		return
	}
	if q.verb.Plan != nil {
		q.verb.Plan(&q.Plan)
	}
	c.fence(q, &q.Call)
	if q.Clustered && q.Slot < 0 && q.Local == nil {
		if keys := c.keysOf(q); len(keys) > 0 {
			q.RouteBy(keys[0])
		}
	}
}

// fence has a call fenced if its command needs that.
func (c *client) fence(q *request, call *upstream.Call) {
	if call.Fenced = q.verb.fenced; call.Fenced {
		c.Rights() // The probe also finds out which kind of fence the user may have.
	}
}

// runAlone runs a request that nothing may be in flight beside.
func (c *client) runAlone(q *request) resp.Value {
	if len(q.data) <= maxSharedCommand || c.own != nil {
		return c.run(c.session(), &q.Call)
	}
	session := c.server.up.Private(c.profile)
	defer session.Release()
	return c.run(session, &q.Call)
}

// runApart passes a command on through a connection that nothing else is waiting on.
func (c *client) runApart(q *request) resp.Value {
	profile := c.profile
	profile.DB, profile.NoTouch = 0, false // Redis refuses both while a script is busy.
	session := c.server.up.Private(profile)
	defer session.Release()
	if q.Clustered && q.verb.name != "shutdown" {
		return firstSuccess(c.onMasters(session, q))
	}
	return c.run(session, &q.Call)
}

// runThrowaway passes on a command that may change its connection, through one that is then closed.
func (c *client) runThrowaway(q *request) resp.Value {
	session := c.server.up.Private(c.profile)
	defer session.Close()
	return c.run(session, &q.Call)
}

func (c *client) cannotCarry(q *request) {
	q.Refuse("ERR tairproxy: " + strings.ToUpper(strings.ReplaceAll(q.fullName(), "|", " ")) +
		" cannot go through the proxy; connect to Redis itself")
}

func (c *client) quit(*request) resp.Value {
	c.hangUp()
	return resp.OK
}

// dropHTTP stops a web page from sending commands in the body of a request.
func (c *client) dropHTTP(*request) resp.Value {
	c.server.log.Warn("closing a client that sent an HTTP request to the Redis port", zap.Stringer("address", c.conn.RemoteAddr()))
	c.drop(metrics.DropProtocol)
	return nil
}
