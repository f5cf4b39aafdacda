package proxy

import (
	"bytes"
	"slices"
	"strings"

	"github.com/tidwall/redcon"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// transaction is what a client has queued since MULTI.
//
// On one server, it is a real MULTI on the client's own connection, and each
// command is sent as it comes, so that Redis applies its own rules. In a
// cluster the node is not known at MULTI; see clustertxn.go.
type transaction struct {
	items []*item
	bytes int64
	// db is the database that the next command is planned for, and selected the one that EXEC has reached.
	db, selected int
	// loaded holds the scripts that an earlier item loads. Nothing can flush
	// them in between, so EVALSHA is safe there.
	loaded []loadedScript

	// In a cluster.
	slot   int
	doomed bool
	prefix []byte
}

type loadedScript struct {
	op       string
	declared bool
}

// itemBytes is about what a queued command costs beyond its text.
const itemBytes = 512

// item is a queued command.
type item struct {
	*request
	timed    bool // TIME goes before it
	rejected bool // Redis did not queue it
}

// watch is a client's WATCH.
type watch struct {
	slot   int
	node   *upstream.Node
	broken bool
}

var (
	queuedReply = resp.Value("+QUEUED\r\n")
	timeCommand = resp.Encode("TIME")
	// Redis refuses this, and so aborts the transaction that it is in.
	poisonCommand = resp.Encode("ECHO")
)

func (c *client) multi(q *request) resp.Value {
	var reply resp.Value
	if q.Clustered {
		reply = resp.OK
	} else {
		// If Redis denies MULTI, the commands behind it must not be taken for queued.
		reply = c.run(c.pin(), &q.Call)
	}
	if !reply.IsError() {
		c.txn = &transaction{db: c.profile.DB, selected: c.profile.DB, slot: plan.NoSlot, prefix: q.Prefix}
	}
	c.unpin()
	return reply
}

// queue adds a command to the transaction, and has it acknowledged.
func (c *client) queue(q *request, a *action, runs bool) {
	if c.txn.bytes += int64(len(q.data)) + itemBytes; c.txn.bytes > c.server.config.Limits.CommandBytes {
		c.add(q.answered(resp.Error("ERR tairproxy: the transaction exceeds --max-command-bytes; none of it has run")))
		c.drop(metrics.DropProtocol)
		return
	}
	switch {
	case runs && a.inTransaction == refused:
		q.Refuse("ERR tairproxy: " + strings.ToUpper(strings.ReplaceAll(q.fullName(), "|", " ")) + " is not allowed inside a transaction")
	case runs && a.inTransaction == crossSlot:
		q.Refuse(errCrossSlot)
	}
	c.prepare(q, a)
	q.Harden()
	// A full or read-only server is to refuse the write when it is queued, and not halfway through EXEC.
	// Shebangs came with EVAL_RO.
	catalog := c.server.up.Catalog()
	q.Declared = !q.Op.Frees && catalog.Complete && catalog.Commands["eval_ro"] != nil
	it := &item{request: q, timed: q.Clocked && q.Local == nil && c.Rights().Clock}
	ack := c.newRequest(resp.Command{}, q.verb)
	ack.mute, ack.readAt = q.mute, q.readAt
	c.txn.items = append(c.txn.items, it)

	switch {
	case q.Clustered:
		ack.answered(c.queueInCluster(it))
	case q.Refused:
		ack.Step = plan.Step{Raw: poisonCommand, Count: 1, Shape: func(_ *plan.Plan, r *plan.Result) { r.Reply(q.Local) }}
	case q.Local != nil:
		ack.answered(queuedReply)
	default:
		ack.Step = plan.Step{Raw: c.txn.encode(nil, it), Count: it.commands(), Shape: it.shapeQueued}
	}
	c.add(ack)
	c.edit(func(a *about) { a.queued++ })
}

func (it *item) commands() int {
	if it.timed {
		return it.Count + 1
	}
	return it.Count
}

func (t *transaction) encode(dst []byte, it *item) []byte {
	if it.timed {
		dst = append(dst, timeCommand...)
	}
	if it.Op.Name == "" {
		if it.verb.name == "script" || strings.HasPrefix(it.verb.name, "eval") {
			t.loaded = nil
		}
		return append(dst, it.Raw...)
	}
	needed := loadedScript{it.Op.Name, it.Declared}
	if it.Quick = slices.Contains(t.loaded, needed); !it.Quick {
		t.loaded = append(t.loaded, needed)
	}
	return plan.AppendBatch(dst, &it.Plan)
}

func (it *item) shapeQueued(_ *plan.Plan, r *plan.Result) {
	reply := queuedReply
	for each := range r.In.All {
		if each.IsError() && !it.rejected {
			reply, it.rejected = each, true
		}
	}
	r.Reply(reply)
}

func (c *client) exec(q *request) resp.Value {
	txn := c.txn
	if txn == nil {
		return c.run(c.session(), &q.Call)
	}
	txn.doomed = txn.doomed || len(q.args) > 1
	var reply resp.Value
	node := c.server.up.Topology().Owner(txn.slot)
	if q.Clustered {
		reply = c.execInCluster(txn)
	} else {
		reply = c.run(c.own, &q.Call)
		c.checkEnded(reply)
	}
	c.txn, c.watch = nil, nil
	if c.own != nil && c.tracking == nil && txn.mayHaveSpilled(reply) {
		c.own.Close()
		c.own = nil
	}
	if reply.Kind() == '*' && !reply.IsNull() {
		reply = c.shapeExec(txn, reply.Items(), node)
	}
	if txn.selected != c.profile.DB {
		next := c.profile
		next.DB = txn.selected
		c.become(next)
	}
	c.unpin()
	return reply
}

// mayHaveSpilled reports whether a script may have failed with line breaks in its error. No fence
// fits inside a transaction, so the rest of that error could reach the connection's next user.
func (t *transaction) mayHaveSpilled(reply resp.Value) bool {
	return slices.ContainsFunc(t.items, func(it *item) bool { return it.Fenced }) && bytes.Contains(reply, []byte("\r\n-"))
}

// checkEnded closes the client's own connections if the reply to EXEC leaves it
// open whether they are still inside the transaction.
func (c *client) checkEnded(reply resp.Value) {
	if reply.IsError() && !reply.Fails("EXECABORT") {
		if c.tracking != nil {
			c.stateLost()
			return
		}
		c.own.Close()
		c.own = nil
	}
}

func (c *client) shapeExec(txn *transaction, results resp.Values, node *upstream.Node) resp.Value {
	var replies [][]byte
	for _, it := range txn.items {
		if it.rejected {
			continue
		} else if it.Local != nil {
			replies = append(replies, it.Local)
			continue
		}
		var now int64
		if it.timed {
			now = upstream.Millis(results.Next())
		} else if node != nil {
			now = node.Now()
		}
		own := results
		for range it.Count {
			results.Next()
		}
		own = own[:len(own)-len(results)]
		if it.Clocked && now == 0 {
			own = bytes.Repeat(resp.Error("NOPERM this user may not run TIME, and the proxy could not read the clock"), it.Count)
		}
		replies = append(replies, c.shape(c.shared, &it.Call, c.server.up.Unwrap(&it.Plan, own), now))
	}
	return append(redcon.AppendArray(nil, len(replies)), bytes.Join(replies, nil)...)
}

func (c *client) discard(q *request) resp.Value {
	reply := resp.OK
	if c.txn == nil || !q.Clustered {
		if reply = c.run(c.session(), &q.Call); reply.IsError() {
			return reply
		}
	}
	if c.txn = nil; q.Clustered {
		c.forgetWatch()
	}
	c.watch = nil
	c.unpin()
	return reply
}

func (c *client) watchKeys(q *request) resp.Value {
	defer c.unpin()
	if q.Clustered {
		return c.watchInCluster(q)
	}
	reply := c.run(c.pin(), &q.Call)
	if !reply.IsError() {
		c.watch = &watch{}
	}
	return reply
}

func (c *client) unwatch(q *request) resp.Value {
	if c.watch != nil {
		q.Node = c.watch.node
	}
	reply := c.run(c.session(), &q.Call)
	if !reply.IsError() {
		c.watch = nil
		c.unpin()
	}
	return reply
}
