package proxy

import (
	"bytes"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/batch"
	"github.com/tairproxy/tairproxy/internal/cluster"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/replies"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// runner runs the commands of a handler, and waits for them. A handler is called when all
// of the client's earlier commands have been answered, so nothing of the client's is in flight.
type runner struct {
	pipeline *pipeline
	// current is the request that the handler is answering.
	current *request
}

// handle answers r with what handler returns, which may be empty.
func (n *runner) handle(r *request, handler func() resp.Value) {
	p := n.pipeline
	if !p.settle() {
		return
	}
	r.place = p.queue.Add(replies.Command{})
	n.current = r
	reply := handler()
	n.current = nil
	if r.row().ChangesContext && wasNotConsidered(reply) {
		// What is pipelined behind it would run in the wrong database, or outside its transaction.
		defer p.client.stateLost()
	}
	flush(r.Finish(reply, upstream.Answered))
}

// wasNotConsidered reports whether a command failed for a reason that may be gone by the next one.
func wasNotConsidered(reply resp.Value) bool {
	return upstream.Undelivered(reply) || reply.Fails("BUSY") || reply.Fails("LOADING")
}

// awaited is the batch.Owner of a job that the client's goroutine waits for.
type awaited struct {
	job     batch.Job
	runner  *runner
	request *request
	reply   resp.Value
	fate    upstream.Fate
	done    atomic.Bool
}

func (a *awaited) Wants(late bool) bool { return a.runner.pipeline.wants(late) }

func (a *awaited) Fallback(upstream.Fate) *upstream.Session { return nil }

func (a *awaited) Heard() {
	if a.request != nil {
		a.request.Heard()
	}
}

func (a *awaited) Finish(reply resp.Value, fate upstream.Fate) upstream.Flusher {
	a.Heard()
	a.reply = bytes.Clone(reply)
	a.fate = fate
	a.done.Store(true)
	a.runner.pipeline.input.signal()
	return nil
}

func (a *awaited) Panicked(fault string) {
	a.runner.pipeline.client.panicked(fault)
	a.Finish(resp.Error("ERR tairproxy: internal error"), upstream.Lost)
}

// newJob returns a job that passes a command through to node, or to any master if that is nil.
func (n *runner) newJob(node *upstream.Node, raw []byte) *awaited {
	c := n.pipeline.connections
	a := &awaited{runner: n, request: n.current}
	a.job.Reset(&plan.Request{
		Command:  &ownRow,
		Raw:      raw,
		Caller:   c,
		DB:       c.profile.DB,
		Protocol: c.profile.Protocol,
		Sharded:  c.up.Topology().Sharded,
	}, a)
	a.job.Node = node
	return a
}

// runAll runs jobs whose order does not matter.
func (n *runner) runAll(session *upstream.Session, jobs ...*awaited) []resp.Value {
	p := n.pipeline
	for _, a := range jobs {
		if reply := a.job.Plan.Reply; reply != nil {
			a.Finish(reply, upstream.Answered)
			continue
		}
		if a.job.Flags&upstream.Blocking != 0 {
			forData := n.current.asked().Kind() == plan.Blocking
			p.connections.waits.begin(session, forData)
			defer p.connections.waits.end(forData)
		}
		p.stamp(&a.job)
		p.sender.Send(session, []*batch.Job{&a.job}, false)
	}
	replies := make([]resp.Value, len(jobs))
	for i, a := range jobs {
		p.input.waitUntil(a.done.Load)
		replies[i] = a.reply
		if a.fate == upstream.Rejected && !session.Profile().Own {
			p.client.stateLost()
		}
	}
	return replies
}

// run passes one encoded command through.
func (n *runner) run(session *upstream.Session, node *upstream.Node, raw []byte) resp.Value {
	return n.runAll(session, n.newJob(node, raw))[0]
}

// runOn is run on the session of a route, or on the client's own if it is tied to that.
func (n *runner) runOn(wanted route, node *upstream.Node, raw []byte) resp.Value {
	c := n.pipeline.connections
	way := c.choose(wanted)
	defer c.release(way, 1)
	return n.run(c.acquire(way, 1), node, raw)
}

// runThrowaway passes on a command that may change its connection, through one that is then closed.
func (n *runner) runThrowaway(r *request) resp.Value {
	c := n.pipeline.connections
	session := c.up.Private(c.profile)
	defer session.Close()
	return n.run(session, nil, r.data)
}

// RunParts implements cluster.Client.
func (n *runner) RunParts(request *plan.Request, parts []cluster.Part) []resp.Value {
	c := n.pipeline.connections
	wanted := ownSession
	if request.Kind() == plan.Write && len(request.Raw) <= maxSharedCommand {
		wanted = sharedWrites
	}
	way := c.choose(wanted)
	defer c.release(way, 1)
	return n.runParts(c.acquire(way, 1), request, parts)
}

func (n *runner) runParts(session *upstream.Session, request *plan.Request, parts []cluster.Part) []resp.Value {
	jobs := make([]*awaited, len(parts))
	for i, part := range parts {
		derived := *request
		derived.Args = part.Args
		derived.Raw = resp.AppendCommand(nil, part.Args...)
		a := &awaited{runner: n, request: n.current}
		a.job.Reset(&derived, a)
		a.job.Node = part.Node
		a.job.Prefix = n.current.job.Prefix
		build(n.pipeline.up, &a.job, plan.Anywhere)
		jobs[i] = a
	}
	return n.runAll(session, jobs...)
}

// pursue tries something on the owner of slot until it is no longer redirected. An ASK is waited out.
func (n *runner) pursue(slot int, try func(*upstream.Node) resp.Value) resp.Value {
	up := n.pipeline.up
	giveUp := time.Now().Add(upstream.RedirectPatience)
	node := up.Topology().Owner(slot)
	for tries := 1; ; tries++ {
		reply := try(node)
		redirection, again := up.Redirection(node, reply)
		again = again || upstream.Unavailable(reply)
		if !again || time.Now().After(giveUp) || n.pipeline.client.isClosing() {
			if redirection.Node != nil {
				return upstream.StillMoving
			}
			return reply
		}
		time.Sleep(upstream.RedirectPause(redirection, tries))
		node = redirection.Node
		if node == nil || redirection.Asking {
			node = up.Topology().Owner(slot)
		}
	}
}
