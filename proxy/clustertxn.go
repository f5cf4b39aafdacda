package proxy

import (
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// In a cluster a transaction is held back until EXEC, when its slot is known,
// and is sent again whole if Redis redirects it.

const errCrossSlot = "CROSSSLOT Keys in request don't hash to the same slot"

var execAborted = resp.Error("EXECABORT Transaction discarded because of previous errors.")

// slotOf returns the one slot of keys and of slot, either of which may be absent.
func slotOf(slot int, keys [][]byte) (int, bool) {
	for _, key := range keys {
		other := format.Slot(key)
		if slot != plan.NoSlot && slot != other {
			return slot, false
		}
		slot = other
	}
	return slot, true
}

// queueInCluster makes the checks that Redis would make at this point.
func (c *client) queueInCluster(it *item) resp.Value {
	txn, info := c.txn, it.verb.info.For(it.args)
	if txn.slot == plan.NoSlot && c.watch != nil {
		txn.slot = c.watch.slot
	}
	var oneSlot bool
	switch {
	case it.verb.name == "multi":
		it.rejected = true
		return resp.Error("ERR MULTI calls can not be nested")
	case it.verb.name == "watch":
		it.rejected = true
		return resp.Error("ERR WATCH inside MULTI is not allowed")
	case it.Refused:
	case info == nil && !it.verb.Extended && c.server.up.Catalog().Complete:
		it.Refuse("ERR unknown command '" + string(it.args[0][:min(len(it.args[0]), 128)]) + "'")
	case info != nil && !info.Accepts(len(it.args)):
		it.Refuse("ERR wrong number of arguments for '" + it.fullName() + "' command")
	default:
		if txn.slot, oneSlot = slotOf(txn.slot, c.keysOf(it.request)); !oneSlot {
			it.Refuse(errCrossSlot)
		}
	}
	if it.Refused {
		txn.doomed = true
		return it.Local
	}
	return queuedReply
}

// pursue tries something on the owner of slot until it is no longer redirected.
// try may change where it goes, and returns the replies and their fate.
func (c *client) pursue(slot int, try func(*upstream.Redirection) (resp.Values, upstream.Fate)) resp.Values {
	up, giveUp := c.server.up, time.Now().Add(upstream.RedirectPatience)
	var r upstream.Redirection
	for n := 1; ; n++ {
		if r.Node == nil {
			r.Node = up.Topology().Owner(slot)
		}
		replies, fate := try(&r)
		from, again := r.Node, fate == upstream.Unsent
		r = upstream.Redirection{}
		for reply := range replies.All {
			if !again && reply.IsError() {
				r, again = up.Redirection(from, reply)
			}
		}
		if !again || time.Now().After(giveUp) || c.ctx.Err() != nil {
			if r.Node != nil {
				return resp.Values(upstream.StillMoving)
			}
			return replies
		}
		time.Sleep(upstream.RedirectPause(r, n))
	}
}

// exchange sends commands to one node, and leaves redirections to the caller.
func (c *client) exchange(session *upstream.Session, node *upstream.Node, raw []byte, count int) (resp.Values, upstream.Fate) {
	call := upstream.NewCall(node, raw, count)
	return resp.Values(c.run(session, call)), call.Fate
}

func (c *client) watchInCluster(q *request) resp.Value {
	w := c.watch
	if w == nil {
		w = &watch{slot: plan.NoSlot}
	}
	slot, ok := slotOf(w.slot, q.args[1:])
	if !ok {
		return resp.Error(errCrossSlot)
	}
	var node *upstream.Node
	reply := resp.Value(c.pursue(slot, func(r *upstream.Redirection) (resp.Values, upstream.Fate) {
		// A key is watched only on the slot's owner, so this waits for a migration to end.
		if r.Asking {
			r.Node = c.server.up.Topology().Owner(slot)
		}
		node = r.Node
		return c.exchange(c.pin(), node, q.data, 1)
	}))
	if !reply.IsError() {
		broken := w.broken || w.node != nil && w.node != node
		if broken && w.node != node {
			c.forgetWatch()
		}
		c.watch = &watch{slot: slot, node: node, broken: broken}
	}
	return reply
}

func (c *client) forgetWatch() {
	if c.watch != nil && c.do(c.own, c.watch.node, "UNWATCH").IsError() {
		c.stateLost()
	}
}

func (c *client) execInCluster(txn *transaction) resp.Value {
	watchFailed := resp.Value("*-1\r\n")
	if c.profile.Protocol == resp.RESP3 {
		watchFailed = c.profile.Protocol.AppendNull(nil)
	}
	switch {
	case txn.doomed:
		c.forgetWatch()
		return execAborted
	case c.watch != nil && c.watch.broken:
		c.forgetWatch()
		return watchFailed
	case c.watch != nil:
		// The watched keys may have changed wherever the slot has gone.
		replies, _ := c.attempt(txn, upstream.Redirection{Node: c.watch.node})
		for reply := range replies.All {
			if _, moved := c.server.up.Redirection(c.watch.node, reply); moved {
				return watchFailed
			}
		}
		return replies.Last()
	}
	stripped := false
	return c.pursue(txn.slot, func(r *upstream.Redirection) (resp.Values, upstream.Fate) {
		if r.Migrating && !stripped {
			// As for a single command, the users' keys alone decide where it runs.
			stripped, *r = true, upstream.Redirection{Node: c.server.up.Topology().Owner(txn.slot)}
			for _, it := range txn.items {
				if it.Books {
					it.Strip()
				}
			}
		}
		return c.attempt(txn, *r)
	}).Last()
}

// attempt sends the transaction once. The last reply is EXEC's.
func (c *client) attempt(txn *transaction, r upstream.Redirection) (resp.Values, upstream.Fate) {
	opening, count := txn.prefix, 1
	if opening != nil {
		count++
	}
	if r.Asking {
		opening, count = resp.AppendCommand(opening[:len(opening):len(opening)], "ASKING"), count+1
	}
	opened, fate := c.exchange(c.pin(), r.Node, resp.AppendCommand(opening[:len(opening):len(opening)], "MULTI"), count)
	if opened.Last().IsError() {
		c.forgetWatch()
		return opened, fate
	}
	var raw []byte
	count, txn.loaded = 1, nil
	for _, it := range txn.items {
		if it.Local == nil && !it.rejected {
			raw, count = txn.encode(raw, it), count+it.commands()
		}
	}
	replies, fate := c.exchange(c.own, r.Node, resp.AppendCommand(raw, "EXEC"), count)
	if _, redirected := c.server.up.Redirection(r.Node, replies.Last()); !redirected {
		c.checkEnded(replies.Last())
	}
	return replies, fate
}
