package proxy

import (
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

const (
	maxGroup      = 256
	maxGroupBytes = 1 << 20
	maxTail       = 64
	// After the quick forms have cost a client a wait, so many groups go without them.
	sureSpell = 16
	// By this time the sweeper has deleted a field that was written expired.
	lapseMemory = time.Second
)

// pipeline gathers the requests of one read into a group that is submitted together.
//
// Only the end of a group may be in quick forms, and the next group waits until
// those can no longer bounce. That is what keeps a resent command in its place.
type pipeline struct {
	group      []*request
	groupBytes int
	calls      []*upstream.Call
	rights     plan.Rights // as last looked up
	sureGroups int
	sureReads  int
	// slots are those that the client may have a command in flight for, in a cluster.
	slots map[int]struct{}
	// The slot of the key to which the client last wrote a deadline in the past, and until when that matters.
	lapsedSlot  int
	lapsedUntil time.Duration
}

// followLapses holds the pipeline behind a read that probably meets a field
// which the client itself has just expired, until that field is deleted.
func (c *client) followLapses(q *request) {
	if q.Deadline != 0 {
		if node := c.server.up.Topology().Owner(q.Slot); node != nil && q.Deadline <= node.Now() {
			c.lapsedSlot, c.lapsedUntil = format.Slot(q.Key()), c.readAt+lapseMemory
		}
	} else if q.Clocked && c.readAt < c.lapsedUntil && format.Slot(q.Key()) == c.lapsedSlot {
		q.Serial = true
	}
}

// add puts a request in line. Its reply is the client's next.
func (c *client) add(q *request) {
	if q.Clustered && q.Local == nil {
		c.claim(q.Slot)
	}
	q.session = c.session()
	c.group, c.groupBytes = append(c.group, q), c.groupBytes+len(q.data)
	if len(c.group) >= maxGroup || c.groupBytes >= maxGroupBytes {
		c.submit(true)
	}
}

// claim waits until a command for slot can overtake nothing. In a cluster any
// command can be redirected, and different slots are on different servers.
func (c *client) claim(slot int) {
	if !c.server.config.ClusterPipeline {
		c.settle()
		return
	}
	_, taken := c.slots[slot]
	_, keyless := c.slots[plan.NoSlot]
	if taken || keyless || slot == plan.NoSlot || len(c.slots) >= maxInFlight {
		c.settle()
	}
	if c.slots == nil {
		c.slots = map[int]struct{}{}
	}
	c.slots[slot] = struct{}{}
}

// settle waits until all that the client has sent has been answered. It reports false if the
// client has been cut off. Some commands may then have been dropped, so no later one may run.
func (c *client) settle() bool {
	c.submit(false)
	clear(c.slots)
	return c.out.settle()
}

// submit sends the group. more says that further commands are probably waiting.
func (c *client) submit(more bool) {
	if len(c.group) == 0 {
		return
	}
	calls := c.calls[:0]
	for _, q := range c.group {
		if q.Local == nil {
			calls = append(calls, &q.Call)
		}
	}
	clustered := c.group[0].Clustered
	if waited, missed := c.out.makeRoom(len(calls) > 0 && !clustered); waited {
		c.sureGroups = sureSpell
	} else if missed {
		c.sureReads = sureSpell
	}
	tail := 0
	if !clustered {
		tail = c.tailStart(calls, more)
	}
	for i, call := range calls {
		if i < tail || call.Prefix != nil {
			call.Harden()
		}
	}
	session := c.session()
	if c.out.enqueue(c.group) && len(calls) > 0 {
		session.Submit(calls...)
	}
	clear(calls)
	clear(c.group)
	c.calls, c.group, c.groupBytes = calls, c.group[:0], 0
}

// tailStart returns where the quick end of a group begins.
func (c *client) tailStart(calls []*upstream.Call, more bool) int {
	start := len(calls)
	if start == 0 || more {
		return start
	}
	last := calls[start-1]
	switch {
	case c.sureGroups > 0:
		c.sureGroups--
		return start
	case c.sureReads > 0 && last.Run == plan.Reads:
		c.sureReads--
		return start
	case last.Run == plan.Alone:
		return start - 1
	}
	var kinds plan.Kinds
	for ; start > 0 && len(calls)-start < maxTail; start-- {
		call := calls[start-1]
		if !call.Quick || call.Run != last.Run || call.Prefix != nil ||
			call.Run == plan.Batch && (!plan.Compatible(&call.Plan, &last.Plan, c.rights.AnyKey) || !kinds.Add(call.Op.Name)) {
			break
		}
	}
	return start
}
