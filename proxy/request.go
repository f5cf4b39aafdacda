package proxy

import (
	"slices"
	"sync"
	"time"

	"github.com/tairproxy/tairproxy/internal/batch"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/replies"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// request is one command, from being read until its reply is in the queue. It is the batch.Owner of its job.
type request struct {
	job      batch.Job
	pipeline *pipeline
	command  *command // nil for one of the proxy's own making, which is not counted
	readAt   upstream.Instant
	mute     bool // CLIENT REPLY has turned its reply off

	// The command's own copy of itself, since the client's input buffer moves on. A large one keeps that buffer.
	data []byte
	args [][]byte

	// Set when it is sent.
	place    replies.Place
	route    route
	blocking bool
}

var requests = sync.Pool{New: func() any { return new(request) }}

// A request that has held more than this is not worth keeping.
const keptRequestBytes = 16 << 10

// newRequest returns the request for a command, of which it keeps a copy.
func (p *pipeline) newRequest(cmd resp.Command, known *command, row *plan.Command) *request {
	r := requests.Get().(*request)
	r.pipeline = p
	r.command = known
	r.readAt = p.readAt
	r.mute = false
	r.place = 0
	r.route = noRoute
	r.blocking = false
	r.copyCommand(cmd)
	r.job.Reset(&plan.Request{
		Command:  row,
		Args:     r.args,
		Raw:      r.data,
		Caller:   p.connections,
		DB:       p.connections.profile.DB,
		Protocol: p.connections.profile.Protocol,
		Sharded:  p.up.Topology().Sharded,
	}, r)
	return r
}

var ownRow = plan.Command{Kind: plan.Unshared}

// newOwnRequest returns a request that the client did not make.
func (p *pipeline) newOwnRequest(args ...string) *request {
	var cmd resp.Command
	for _, arg := range args {
		cmd.Args = append(cmd.Args, []byte(arg))
	}
	if len(args) > 0 {
		cmd.Raw = resp.Encode(args...)
	}
	return p.newRequest(cmd, nil, &ownRow)
}

func (r *request) copyCommand(cmd resp.Command) {
	if resp.IsLarge(cmd.Raw) {
		r.data = cmd.Raw
		r.args = append(r.args[:0], cmd.Args...)
		return
	}
	r.data = append(r.data[:0], cmd.Raw...)
	r.args = slices.Grow(r.args[:0], len(cmd.Args))[:len(cmd.Args)]
	end := len(r.data)
	for i := len(r.args) - 1; i >= 0; i-- {
		size := len(cmd.Args[i])
		end -= len("\r\n")
		r.args[i] = r.data[end-size : end : end]
		end -= size + len("$\r\n") + digits(size)
	}
}

func digits(n int) int {
	count := 1
	for ; n >= 10; n /= 10 {
		count++
	}
	return count
}

func (r *request) plan() *plan.Plan { return &r.job.Plan }

// asked returns what the client asked.
func (r *request) asked() *plan.Request { return &r.job.Plan.Request }

func (r *request) row() *plan.Command { return r.job.Plan.Request.Command }

func (r *request) forQueue() replies.Command {
	if r.plan().Reply != nil {
		return replies.Command{Local: true}
	}
	return replies.Command{Size: len(r.data)}
}

// Wants implements batch.Owner.
func (r *request) Wants(late bool) bool {
	if r.route == sharedReads && r.pipeline.lostReads.Load() {
		// It has to follow the reads before it; see Fallback.
		return false
	}
	return r.pipeline.wants(late)
}

// Fallback implements batch.Owner. Another client's large reply can cost the shared reads their
// connection. A read can safely be asked again, so it is, on a connection of the client's own.
func (r *request) Fallback(fate upstream.Fate) *upstream.Session {
	p := r.pipeline
	if r.route != sharedReads || r.asked().Kind() != plan.Read || fate != upstream.Lost && fate != upstream.Withdrawn || p.halted.Load() {
		return nil
	}
	p.lostReads.Store(true)
	r.route = ownSession
	return p.connections.acquire(ownSession, 1)
}

// Heard implements batch.Owner.
func (r *request) Heard() {
	if r.place != 0 {
		r.pipeline.queue.Heard(r.place)
	}
}

// Finish implements batch.Owner. The request must not be used afterwards.
func (r *request) Finish(reply resp.Value, fate upstream.Fate) upstream.Flusher {
	p := r.pipeline
	if r.command != nil {
		took := r.took(reply)
		r.command.stats(p.metrics).Observe(took, reply.IsError())
		if p.config.SlowLog.IsSlow(took) {
			r.recordSlow(took)
		}
	}
	if fate == upstream.Rejected {
		p.client.stateLost()
	}
	p.noteFailure(reply)
	r.leaveConnection(reply, fate)
	var flusher upstream.Flusher
	switch {
	case r.place == 0:
	case upstream.Undelivered(reply) && p.endsOnOutage():
		p.halt()
		flusher = p.queue.EndAt(r.place)
	case r.mute, r.blocking && fate != upstream.Answered && p.client.isClosing():
		flusher = p.queue.Complete(r.place, nil)
	default:
		flusher = p.queue.Complete(r.place, reply)
	}
	if cap(r.data)+r.job.Footprint() <= keptRequestBytes {
		r.pipeline = nil
		r.job.Plan.Request.Caller = nil
		requests.Put(r)
	}
	return flusher
}

// took returns the time from reading the command to having its reply. Shaping a short reply
// takes next to no time, so that needs no reading of the clock of its own.
func (r *request) took(reply resp.Value) time.Duration {
	const shortReply = 1 << 10
	if r.job.AnsweredAt != 0 && len(reply) <= shortReply {
		return r.job.AnsweredAt.Sub(r.readAt)
	}
	return upstream.Present().Sub(r.readAt)
}

func (r *request) leaveConnection(reply resp.Value, fate upstream.Fate) {
	c := r.pipeline.connections
	c.noteReply(reply)
	if r.route == ownSession && fate == upstream.Answered && r.mayHaveLeftState(reply) {
		c.hold(holdUnknown)
	}
	if r.blocking {
		c.waits.end(r.asked().Kind() == plan.Blocking)
	}
	c.release(r.route, 1)
}

func (r *request) mayHaveLeftState(reply resp.Value) bool {
	ran := len(reply) > 0 && !reply.Fails("ERR unknown command") && !reply.Fails("NOPERM")
	return ran && r.plan().Reply == nil && r.asked().Kind() == plan.Unknown && !r.pipeline.client.isClosing()
}

// Panicked implements batch.Owner.
func (r *request) Panicked(fault string) { r.pipeline.client.panicked(fault) }

func flush(flusher upstream.Flusher) {
	if flusher != nil {
		flusher.Flush()
	}
}
