package batch

import (
	"bytes"
	"fmt"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// Job carries a plan through its steps. From Send until its owner's Finish, it belongs to this package.
type Job struct {
	Plan  plan.Plan
	Owner Owner

	// Prefix is a command to send before each of the job's, whose reply is dropped.
	Prefix []byte
	// Node, if set, is where the job runs. Redirections are then the owner's to follow.
	Node *upstream.Node
	// Flags are those that the command itself calls for.
	Flags upstream.Flags
	// Impatient and SentAt are those of upstream.Request.
	Impatient bool
	SentAt    upstream.Instant
	// AnsweredAt is when Redis's last reply was read, if the job finishes on that, and otherwise 0.
	AnsweredAt upstream.Instant

	sender  *Sender
	session *upstream.Session // the client's, which further steps go to
	request upstream.Request
	result  plan.Result
}

// Owner is whoever waits for a job. Its methods are called from any goroutine, and must not block.
type Owner interface {
	// Wants reports whether the job is still to be sent. late says that Redis has kept it waiting.
	Wants(late bool) bool
	// Fallback returns another session for a job that Redis has not answered, or nil to let it fail.
	Fallback(fate upstream.Fate) *upstream.Session
	// Heard says that Redis has answered a step, and that another follows.
	Heard()
	// Finish takes the client's reply, which it must not keep.
	Finish(reply resp.Value, fate upstream.Fate) upstream.Flusher
	// Panicked takes the place of Finish after a fault in shaping the reply.
	Panicked(fault string)
}

// Reset prepares the job for another request, and keeps its memory.
func (j *Job) Reset(request *plan.Request, owner Owner) {
	j.Plan.Reset(request)
	j.Owner = owner
	j.Prefix = nil
	j.Node = nil
	j.Flags = 0
	j.AnsweredAt = 0
}

// Footprint returns how much memory the job keeps from one request to the next.
func (j *Job) Footprint() int { return cap(j.Plan.Scratch) + cap(j.result.Out) }

func (j *Job) flags() upstream.Flags {
	step, flags := &j.Plan.Step, j.Flags
	if step.Own {
		flags = 0
	}
	if step.NeedsTime && !step.IsOperation() {
		flags |= upstream.NeedsTime
	}
	if step.Short {
		flags |= upstream.SharesTime
	}
	return flags
}

func (j *Job) prefix() []byte {
	if j.Plan.Step.Own {
		return nil
	}
	return j.Prefix
}

// resetRequest makes r a request that goes where the job goes, as yet without commands.
// It sets the fields where they are, since a literal would be built elsewhere and copied.
func (j *Job) resetRequest(r *upstream.Request, sender upstream.Sender) {
	*r = upstream.Request{}
	r.Sender = sender
	r.Slot = j.Plan.Slot
	r.Node = j.Node
	r.Prefix = j.prefix()
	r.SentAt = j.SentAt
	r.Impatient = j.Impatient
}

// nativeRequest returns the request for a step that goes to Redis by itself.
func (j *Job) nativeRequest() *upstream.Request {
	j.resetRequest(&j.request, (*loneJob)(j))
	j.request.Commands = j.Plan.Step.Commands
	j.request.Count = j.Plan.Step.Count
	j.request.Flags = j.flags()
	return &j.request
}

// loneJob is a job as the upstream.Sender of its own request.
type loneJob Job

func (j *loneJob) Prepare(late bool) bool { return (*Job)(j).isWanted(late) }

func (j *loneJob) Receive(reply upstream.Reply) upstream.Flusher { return (*Job)(j).receive(reply) }

func (j *Job) isWanted(late bool) bool { return j.Plan.Step.Own || j.Owner.Wants(late) }

// receiveResult is receive for the result of an operation, or of a step inside a transaction.
func (j *Job) receiveResult(reply upstream.Reply) upstream.Flusher {
	step := &j.Plan.Step
	if result := resp.Value(reply.Values); step.IsOperation() && result.Kind() == '-' {
		reply.Values = resp.Values(script.PlainError(result))
		j.session.Notice(reply.Node, result)
	}
	if step.NeedsTime && reply.Now == 0 {
		// Not every ACL user may run TIME, so the proxy's own reading stands in.
		reply.Now = reply.Node.Now()
	}
	if step.NeedsTime && reply.Now == 0 {
		reply.Values = bytes.Repeat(errNoTime, step.Count)
	}
	return j.receive(reply)
}

var errNoTime = resp.Error("NOPERM this user may not run TIME, and the proxy could not read the clock")

// receive takes the replies to the job's step, and finishes the job or sends its next step.
func (j *Job) receive(reply upstream.Reply) upstream.Flusher {
	defer contain(j.Owner)
	step := &j.Plan.Step
	if reply.Fate != upstream.Answered && !step.Own {
		return j.fail(reply.Values.Next(), reply.Fate)
	}
	j.sender.noteStep(&j.Plan, reply.Values)
	if step.Shape == nil {
		return j.finish(resp.Value(reply.Values), reply.At)
	}
	j.result.In = reply.Values
	j.result.Now = reply.Now
	j.result.Out = j.result.Out[:0]
	j.result.Again = false
	step.Shape(&j.Plan, &j.result)
	j.result.In = nil
	if !j.result.Again {
		return j.finish(j.result.Out, reply.At)
	}
	j.Owner.Heard()
	j.sender.sendNextStep(j)
	return nil
}

func (j *Job) finish(reply resp.Value, at upstream.Instant) upstream.Flusher {
	j.AnsweredAt = at
	return j.Owner.Finish(reply, upstream.Answered)
}

func (j *Job) fail(failure resp.Value, fate upstream.Fate) upstream.Flusher {
	session := j.Owner.Fallback(fate)
	if session == nil {
		return j.Owner.Finish(failure, fate)
	}
	j.sender.Send(session, []*Job{j}, false)
	return nil
}

// contain keeps a panic in one client's work from ending a shared connection's goroutine.
func contain(owner Owner) {
	if fault := recover(); fault != nil {
		owner.Panicked(fmt.Sprint(fault))
	}
}
