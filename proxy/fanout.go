package proxy

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/tidwall/redcon"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// clusterActions makes a cluster look like one server.
func clusterActions() map[string]*action {
	everywhere := func(merge func([]resp.Value) resp.Value) *action {
		return &action{inTransaction: crossSlot, run: func(c *client, q *request) resp.Value {
			c.server.up.Refresh()
			return merged(c.onMasters(c.session(), q), merge)
		}}
	}
	split := func(width int, merge func(*request, []part, []resp.Value) resp.Value) *action {
		return &action{
			inTransaction: crossSlot,
			when:          func(_ *client, q *request) bool { return spansSlots(q.args[1:], width) },
			run:           func(c *client, q *request) resp.Value { return c.bySlot(q, width, merge) },
			plan: func(_ *client, q *request) {
				// A node would complain of the slots first.
				if len(q.args) > width && (len(q.args)-1)%width != 0 {
					q.Fail("ERR wrong number of arguments for '" + q.verb.name + "' command")
				}
			},
		}
	}
	total := func(_ *request, _ []part, replies []resp.Value) resp.Value { return sum(replies) }
	alike, accept := everywhere(first), &action{arity: 1, plan: func(_ *client, q *request) {
		q.Step = plan.Vouched(func(_ *plan.Plan, r *plan.Result) { r.Reply(resp.OK) }, "PING")
	}}
	return map[string]*action{
		"mget": split(1, interleave),
		"mset": split(2, func(_ *request, _ []part, replies []resp.Value) resp.Value { return first(replies) }),
		"del":  split(1, total), "unlink": split(1, total), "exists": split(1, total), "touch": split(1, total),

		"keys":      everywhere(concatenate),
		"randomkey": everywhere(anyKey),
		"dbsize":    {arity: 1, run: (*client).clusterSize, inTransaction: crossSlot},
		"scan":      {arity: -2, run: (*client).clusterScan, inTransaction: crossSlot},
		"flushall":  alike, "flushdb": alike,
		"script":   {subcommands: map[string]*action{"load": alike, "flush": alike, "exists": everywhere(onAll)}},
		"function": {subcommands: map[string]*action{"load": alike, "flush": alike, "delete": alike, "restore": alike}},

		"cluster":  {arity: -2, plan: (*client).cannotCarry, subcommands: clusterViews()},
		"readonly": accept, "readwrite": accept, "asking": accept,
	}
}

// derive plans another command of the same name as q.
func (c *client) derive(q *request, args [][]byte) *upstream.Call {
	call := &upstream.Call{Prefix: q.Prefix}
	call.Reset(q.Context, resp.Command{Args: args, Raw: resp.AppendCommand(nil, args...)})
	if q.verb.Plan != nil {
		q.verb.Plan(&call.Plan)
	}
	if a := q.verb.action.forCommand(args); a == nil || a.run == nil {
		// Otherwise it is one like SCRIPT KILL, which must not wait for a probe.
		c.fence(q, call)
	}
	if call.Prefix != nil {
		call.Harden()
	}
	return call
}

// onMasters runs the command on every master.
func (c *client) onMasters(session *upstream.Session, q *request) []resp.Value {
	var calls []*upstream.Call
	for _, node := range c.server.up.Topology().Masters {
		call := c.derive(q, q.args)
		call.Node = node
		calls = append(calls, call)
	}
	return c.runAll(session, calls)
}

// merged returns the first error among replies, and otherwise what merge makes of them.
func merged(replies []resp.Value, merge func([]resp.Value) resp.Value) resp.Value {
	if at := slices.IndexFunc(replies, resp.Value.IsError); at >= 0 {
		return replies[at]
	}
	return merge(replies)
}

func first(replies []resp.Value) resp.Value { return replies[0] }

func firstSuccess(replies []resp.Value) resp.Value {
	return replies[max(slices.IndexFunc(replies, func(v resp.Value) bool { return !v.IsError() }), 0)]
}

func sum(replies []resp.Value) resp.Value {
	var total int64
	for _, reply := range replies {
		total += reply.Int()
	}
	return resp.Integer(total)
}

func concatenate(replies []resp.Value) resp.Value {
	var items []byte
	count := 0
	for _, reply := range replies {
		items, count = append(items, reply.Items()...), count+reply.Len()
	}
	return append(redcon.AppendArray(nil, count), items...)
}

func anyKey(replies []resp.Value) resp.Value {
	if keys := slices.DeleteFunc(slices.Clone(replies), resp.Value.IsNull); len(keys) > 0 {
		return keys[rand.IntN(len(keys))]
	}
	return replies[0]
}

// onAll merges arrays of 0 and 1.
func onAll(replies []resp.Value) (least resp.Value) {
	for _, reply := range replies {
		least = lesser(least, reply)
	}
	return least
}

func spansSlots(args [][]byte, width int) bool {
	if len(args) <= width || len(args)%width != 0 {
		return false
	}
	slot := format.Slot(args[0])
	for i := width; i < len(args); i += width {
		if format.Slot(args[i]) != slot {
			return true
		}
	}
	return false
}

// part is the share of a command that falls to one slot.
type part struct {
	args      [][]byte
	positions []int // of its keys among the command's
}

// bySlot splits a command whose arguments come in items of width, each led by a key.
func (c *client) bySlot(q *request, width int, merge func(*request, []part, []resp.Value) resp.Value) resp.Value {
	var parts []part
	index := map[int]int{}
	for i := 1; i < len(q.args); i += width {
		slot := format.Slot(q.args[i])
		if _, ok := index[slot]; !ok {
			index[slot], parts = len(parts), append(parts, part{args: [][]byte{q.args[0]}})
		}
		p := &parts[index[slot]]
		p.args, p.positions = append(p.args, q.args[i:i+width]...), append(p.positions, (i-1)/width)
	}
	calls := make([]*upstream.Call, len(parts))
	for i, p := range parts {
		calls[i] = c.derive(q, p.args)
		calls[i].RouteBy(p.args[1])
	}
	session := c.session()
	if len(q.data) > maxSharedCommand && c.own == nil {
		session = c.server.up.Private(c.profile)
		defer session.Release()
	}
	return merged(c.runAll(session, calls), func(replies []resp.Value) resp.Value { return merge(q, parts, replies) })
}

func interleave(q *request, parts []part, replies []resp.Value) resp.Value {
	values := make([][]byte, len(q.args)-1)
	for i, p := range parts {
		items := replies[i].Items()
		for _, position := range p.positions {
			values[position] = items.Next()
		}
	}
	return append(redcon.AppendArray(nil, len(values)), bytes.Join(values, nil)...)
}

// A cursor is the node's own, times this, plus the node's place among the masters.
const maxMasters = 1024

func (c *client) clusterScan(q *request) resp.Value {
	cursor, err := strconv.ParseUint(string(q.args[1]), 10, 64)
	if err != nil {
		return resp.Error("ERR invalid cursor")
	}
	if cursor == 0 {
		c.server.up.Refresh()
	}
	masters := c.server.up.Topology().Masters
	place := min(cursor%maxMasters, uint64(len(masters)-1))
	args := slices.Clone(q.args)
	args[1] = strconv.AppendUint(nil, cursor/maxMasters, 10)
	call := c.derive(q, args)
	call.Node = masters[place]
	reply := c.run(c.session(), call)
	if reply.IsError() {
		return reply
	}
	if cursor, _ = strconv.ParseUint(reply.At(0).Text(), 10, 64); cursor == 0 {
		place = (place + 1) % uint64(len(masters))
	}
	return append(resp.AppendBulk(redcon.AppendArray(nil, 2), strconv.FormatUint(cursor*maxMasters+place, 10)), reply.At(1)...)
}

// So many bookkeeping lookups go to a node at a time.
const sizeSlice = 512

// clusterSize is DBSIZE less the bookkeeping, which is counted with the proxy's credentials.
func (c *client) clusterSize(*request) resp.Value {
	var total int64
	c.server.up.Refresh()
	topology := c.server.up.Topology()
	for _, node := range topology.Masters {
		gross := c.do(c.session(), node, "DBSIZE")
		if gross.IsError() {
			return gross
		}
		slots := topology.Slots(node)
		if gross.Int() <= int64(2*len(slots)) {
			total += max(gross.Int()-c.countByScan(node), 0)
		} else {
			total += max(gross.Int()-c.countByRegistry(node, slots), 0)
		}
	}
	return resp.Integer(total)
}

func (c *client) countByScan(node *upstream.Node) int64 {
	seen := map[string]struct{}{}
	for cursor := "0"; ; {
		page := c.do(c.server.up.Own(0), node, "SCAN", cursor, "MATCH", format.Prefix+"*", "COUNT", strconv.Itoa(sizeSlice))
		for key := range page.At(1).Items().All {
			seen[key.Text()] = struct{}{}
		}
		if cursor = page.At(0).Text(); cursor == "0" || page.IsError() {
			return int64(len(seen))
		}
	}
}

func (c *client) countByRegistry(node *upstream.Node, slots []int) (count int64) {
	for slice := range slices.Chunk(slots, sizeSlice/2) {
		var raw []byte
		for _, slot := range slice {
			shard := format.Shard(slot)
			raw = resp.AppendCommand(resp.AppendCommand(raw, "SCARD", shard.RegistryKey()), "EXISTS", shard.DueKey(), shard.RegistryKey())
		}
		replies, _ := c.exchange(c.server.up.Own(0), node, raw, 2*len(slice))
		for reply := range replies.All {
			count += reply.Int()
		}
	}
	return count
}
