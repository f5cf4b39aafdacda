package expiry

import (
	"context"
	"strconv"

	"github.com/tairproxy/tairproxy/internal/batch"
	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// This file is the package's only way to Redis. Everything goes to a named
// node, so a redirection comes back as an error reply.

// send runs native commands on node. It returns a reply for each, or fewer if ctx ends first.
func send(ctx context.Context, session *upstream.Session, node *upstream.Node, commands pipeline) resp.Values {
	if commands.count == 0 {
		return nil
	}
	return session.Ask(ctx, upstream.NewRequest(node, commands.raw, commands.count))
}

// operation is a call of one function in scripts/lua/ops, on one key. Redis allows it when out of memory.
type operation struct {
	name  string
	shard format.Shard // whose index the script is given
	key   []byte
	args  [][]byte
	// budget, unless it is 0, lowers the work that the script call may do.
	budget int
	// startsCall keeps the operation out of the script call of those before it.
	startsCall bool
	// writesStream lets the script add to the expiry stream, which it must then declare.
	writesStream bool
}

// Background operations take longer than clients' writes, so fewer share a script call.
const operationsPerCall = 128

// submit sends operations to node, on a session in database db, and does not wait.
// Neighbours in one shard share a script call. wait returns a result for each.
func (w *Workers) submit(session *upstream.Session, node *upstream.Node, db int, operations []operation) (wait func(context.Context) []resp.Value) {
	futures := make([]*batch.Future, len(operations))
	var call []*batch.Job
	for i, o := range operations {
		if len(call) > 0 && (o.startsCall || o.shard != operations[i-1].shard || len(call) == operationsPerCall) {
			w.sender.Send(session, call, false)
			call = call[:0]
		}
		futures[i] = batch.NewFuture()
		call = append(call, o.job(node, db, futures[i]))
	}
	if len(call) > 0 {
		w.sender.Send(session, call, false)
	}

	return func(ctx context.Context) []resp.Value {
		results := make([]resp.Value, len(futures))
		for i, future := range futures {
			results[i] = future.Wait(ctx)
		}
		return results
	}
}

var backgroundWork = plan.Command{Kind: plan.Write}

func (o operation) job(node *upstream.Node, db int, owner batch.Owner) *batch.Job {
	op := script.Op{Name: o.name, Keys: [][]byte{o.key}, Args: o.args, Frees: true, WritesStream: o.writesStream}
	if o.budget != 0 {
		op.Set("budget", []byte(strconv.Itoa(o.budget)))
	}
	job := new(batch.Job)
	job.Reset(&plan.Request{Command: &backgroundWork, DB: db, Sharded: o.shard != format.Whole}, owner)
	job.Node = node
	job.Plan.Slot = int(o.shard)
	job.Plan.Step = plan.Operation(op, nil)
	return job
}

// subscribe opens a connection to node and sends SUBSCRIBE for the channels.
// It calls heard with every frame, the reply to SUBSCRIBE included, and lost if the connection breaks.
// Neither may block, and heard must not keep the frame. The connection is never opened again.
func subscribe(ctx context.Context, up *upstream.Upstream, node *upstream.Node, channels []string, heard func(resp.Value), lost func()) (stop func(), err error) {
	session := up.Private(upstream.OwnProfile(0))
	answered := false
	session.Bind(&upstream.Binding{Lost: lost, Hear: func(_ *upstream.Node, frame resp.Value) (upstream.Flusher, bool) {
		heard(frame)
		// The first frame is the reply.
		push := answered
		answered = true
		return nil, push
	}})
	future := session.Start(upstream.NewRequest(node, resp.Encode(append([]string{"SUBSCRIBE"}, channels...)...), 1))
	if reply := resp.Value(future.Wait(ctx)); upstream.Undelivered(reply) || future.Fate != upstream.Answered {
		session.Close()
		return nil, reply.Err()
	}
	return session.Close, nil
}

// indexedBySlot reports whether each slot has an index of its own, and commands must keep to one slot.
func indexedBySlot(topology *upstream.Topology) bool { return topology.Sharded }
