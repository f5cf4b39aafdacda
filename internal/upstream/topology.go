package upstream

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// Node is one Redis server for as long as it is a master, or the one server that the upstream names.
type Node struct {
	Addr string

	// ctx ends when the node leaves the topology, and its connections with it.
	ctx    context.Context
	cancel context.CancelFunc

	// Links made in an earlier generation are replaced, which resolves the address again.
	generation atomic.Int64
	redialedAt atomic.Int64 // an Instant

	// server is the process that the address leads to; see identity.go.
	server   atomic.Pointer[server]
	identity identity
	probes   probes

	clock   clock
	replica atomic.Bool
	// failing says that the node did not answer the monitor, so keyless commands avoid it.
	failing atomic.Bool
	// trouble is why, for the operator.
	trouble atomic.Pointer[error]
	// outageAt is the Instant when a connection last failed, or was slow to open, that something was waiting for.
	outageAt atomic.Int64
}

func (u *Upstream) newNode(addr string) *Node {
	n := &Node{Addr: addr}
	n.ctx, n.cancel = context.WithCancel(u.ctx)
	n.server.Store(newServer(n))
	n.redialedAt.Store(int64(-time.Second))
	return n
}

// Context ends when the node leaves the topology.
func (n *Node) Context() context.Context { return n.ctx }

// Replica reports whether the node was a replica when it was last asked.
func (n *Node) Replica() bool { return n.replica.Load() }

// Time estimates the server's time since 1970, erring on the early side. It is 0 until the clock has been read.
func (n *Node) Time() time.Duration { return n.clock.now() }

// Now is Time in milliseconds.
func (n *Node) Now() int64 { return n.Time().Milliseconds() }

// SetClock takes a reply to TIME that has just arrived. It ignores an error.
func (n *Node) SetClock(reply resp.Value) {
	if now := unixTime(reply); now != 0 {
		n.clock.set(now)
	}
}

// NoteTime keeps Now from being earlier than a reading of the server's time, which may be old.
func (n *Node) NoteTime(reading int64) { n.clock.reach(time.Duration(reading) * time.Millisecond) }

// Redial has the node's connections replaced as they fall idle, at most once a second.
func (n *Node) Redial() {
	last, now := Instant(n.redialedAt.Load()), Present()
	if now.Sub(last) < time.Second {
		return
	}
	isFirst := n.redialedAt.CompareAndSwap(int64(last), int64(now))
	if isFirst {
		n.generation.Add(1)
	}
}

// Topology is where the keys are. It is never changed, only replaced.
type Topology struct {
	// Clustered says that the keys are spread over masters, which redirect requests.
	Clustered bool
	// Sharded says that one command's keys must be in one slot. It is true of every cluster.
	Sharded bool
	// Masters is sorted by first slot. It is empty until Sentinel has named a master.
	Masters []*Node
	owners  *[format.Slots]*Node
}

// Topology returns the latest known layout.
func (u *Upstream) Topology() *Topology { return u.topology.Load() }

// Owner returns the node for slot, or any node for a negative one. It is nil if there is none.
func (t *Topology) Owner(slot int) *Node {
	if t.Clustered && slot >= 0 && t.owners[slot] != nil {
		return t.owners[slot]
	}
	for i, node := range t.Masters {
		if i == len(t.Masters)-1 || !node.failing.Load() {
			return node
		}
	}
	return nil
}

// Now estimates the time of the server that has slot, in Unix milliseconds. It is 0 if that is not known.
func (t *Topology) Now(slot int) int64 {
	if node := t.Owner(slot); node != nil {
		return node.Now()
	}
	return 0
}

// Slots returns the slots that node owns. Outside a cluster, that is all of them.
func (t *Topology) Slots(node *Node) (slots []int) {
	for slot := range format.Slots {
		if !t.Clustered || t.owners[slot] == node {
			slots = append(slots, slot)
		}
	}
	return slots
}

func (t *Topology) route(request *Request) *Node {
	if request.Node != nil {
		return request.Node
	}
	return t.Owner(request.Slot)
}

// Trouble returns why the node did not answer the monitor, or nil if it did.
func (n *Node) Trouble() error {
	if err := n.trouble.Load(); err != nil {
		return *err
	}
	return nil
}

func (n *Node) setTrouble(err error) {
	n.failing.Store(err != nil)
	n.trouble.Store(&err)
}

func (n *Node) noteOutage() { n.outageAt.Store(int64(Present())) }

// A connection that takes so long to open has met an outage. TCP waits as long before it repeats a lost SYN.
const slowDial = time.Second

// timeDial notes an outage if stop is not called soon. It does so both while
// the outage lasts and when it ends, for whoever has begun to wait meanwhile.
func (n *Node) timeDial() (stop func()) {
	began := time.Now()
	timer := time.AfterFunc(slowDial, n.noteOutage)
	return func() {
		timer.Stop()
		if time.Since(began) >= slowDial {
			n.noteOutage()
		}
	}
}

// lateAfter is a wait that no healthy Redis causes.
const lateAfter = 2 * time.Second

// HasKeptWaiting reports whether something that has waited since then has waited for an outage to end.
// n may be nil, and then only the length of the wait counts.
func (n *Node) HasKeptWaiting(since, now Instant) bool {
	return now.Sub(since) > lateAfter || n != nil && Instant(n.outageAt.Load()) > since
}
