package batch

import (
	"bytes"
	"slices"
	"sync"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

var (
	multiCommand = resp.Encode("MULTI")
	execCommand  = resp.Encode("EXEC")
)

// group is jobs that go to Redis as one request: native steps, and then a script call.
//
// MULTI and EXEC go round a group that writes and has native steps. A cluster then redirects all of it or none.
// Likewise, of several calls of a user's script, all get NOSCRIPT or none does.
//
// What Redis has not run is sent again, and always before any job behind it.
type group struct {
	sender  *Sender
	session *upstream.Session
	request upstream.Request
	call    script.Call

	jobs []*Job
	// waiting are sent when jobs have been answered, each list as a request of its own.
	waiting [][]*Job
	// undivided says that jobs have one key, and so can follow an ASK together.
	undivided bool

	// size is about how many bytes a shared call has. The sender guards it while other clients can join.
	size int
	// While other clients can join. Guarded by the sender.
	key      callKey
	nextOpen *group

	flushers flushers
}

var groups = sync.Pool{New: func() any { return new(group) }}

// A group that has held more than this is not worth keeping.
const keptGroupBytes = 2 * MaxBytes

func (s *Sender) newGroup(session *upstream.Session, jobs []*Job) *group {
	g := groups.Get().(*group)
	g.sender = s
	g.session = session
	g.take(jobs)
	return g
}

// take makes jobs the group's next request.
func (g *group) take(jobs []*Job) {
	g.jobs = append(g.jobs[:0], jobs...)
	g.undivided = false
	g.size = 0
	g.call.WithText = false
	commands := g.request.Commands[:0]
	g.jobs[0].resetRequest(&g.request, g)
	g.request.Commands = commands
}

func (g *group) submit() { g.session.Submit(&g.request) }

// Prepare implements upstream.Sender. It encodes the jobs that are still wanted.
func (g *group) Prepare(late bool) bool {
	g.sender.close(g)
	g.jobs = slices.DeleteFunc(g.jobs, func(job *Job) bool {
		if job.isWanted(late) {
			return false
		}
		g.flushers.add(job.fail(upstream.WithdrawnReply, upstream.Withdrawn))
		return true
	})
	g.flushers.flush()
	if len(g.jobs) == 0 {
		return false
	}
	g.encode()
	return true
}

func (g *group) encode() {
	r, natives := &g.request, countNative(g.jobs)
	r.Commands = slices.Grow(r.Commands[:0], min(g.size, MaxBytes))
	r.Splices = nil
	r.Count = 0
	r.Flags = 0
	for _, job := range g.jobs {
		r.Flags |= job.flags() &^ upstream.SharesTime
	}
	if !g.undivided {
		r.Flags |= upstream.Divisible
	}
	if natives > 0 && len(g.jobs) > 1 && slices.ContainsFunc(g.jobs, writes) {
		// No fence fits inside a transaction.
		r.Flags = r.Flags&^upstream.Fenced | upstream.Transaction
		g.add(multiCommand, 1)
	}
	for _, job := range g.jobs[:natives] {
		g.add(job.Plan.Step.Commands, job.Plan.Step.Count)
	}
	if natives < len(g.jobs) {
		g.sender.fillCall(&g.call, g.jobs[natives:])
		g.call.MayUnwrap = true
		g.call.Splices = &r.Splices
		r.Commands = g.call.Append(r.Commands)
		r.Count++
	}
	if r.Flags&upstream.Transaction != 0 {
		g.add(execCommand, 1)
	}
}

func writes(job *Job) bool { return job.Plan.Request.Kind() != plan.Read }

func (g *group) add(commands []byte, count int) {
	g.request.Commands = g.request.Splices.Append(g.request.Commands, commands)
	g.request.Count += count
}

// fillCall makes call that of the jobs' operations.
func (s *Sender) fillCall(call *script.Call, jobs []*Job) {
	first := &jobs[0].Plan
	call.DB = first.Request.DB
	call.Shard = first.Shard()
	call.Now = s.up.Topology().Now(first.Slot)
	call.Stream = s.stream
	call.WithoutIndexes = false
	call.Ops = call.Ops[:0]
	for _, job := range jobs {
		call.Ops = append(call.Ops, &job.Plan.Step.Op)
		call.WithoutIndexes = call.WithoutIndexes || job.Plan.WithoutIndexes
	}
}

// Receive implements upstream.Sender.
func (g *group) Receive(reply upstream.Reply) upstream.Flusher {
	g.sender.close(g)
	var again bool
	switch {
	case reply.Fate == upstream.Migrating:
		again = g.divideForMigration()
	case reply.Fate != upstream.Answered:
		g.answerAll(reply)
	case g.request.Flags&upstream.Transaction != 0:
		again = g.receiveTransaction(reply)
	default:
		again = g.receiveSteps(reply)
	}
	flusher := g.flushers.takeAsOne()
	switch {
	case again:
		g.submit()
	case len(g.waiting) > 0:
		g.take(g.waiting[0])
		g.waiting = g.waiting[1:]
		g.submit()
	case cap(g.request.Commands) <= keptGroupBytes && len(g.request.Splices) == 0:
		clear(g.jobs[:cap(g.jobs)])
		clear(g.call.Ops[:cap(g.call.Ops)])
		groups.Put(g)
	}
	return flusher
}

// answerAll gives every job the same error.
func (g *group) answerAll(reply upstream.Reply) {
	failure := reply.Values.Next()
	for _, job := range g.jobs {
		reply.Values = bytes.Repeat(failure, job.Plan.Step.Count)
		g.flushers.add(job.receive(reply))
	}
}

// postpone has lists of jobs sent next, one after another.
func (g *group) postpone(lists ...[]*Job) {
	var kept [][]*Job
	for _, list := range lists {
		if len(list) > 0 {
			kept = append(kept, slices.Clone(list))
		}
	}
	g.waiting = append(kept, g.waiting...)
}

// divide has the jobs, none of which has run, sent one at a time.
func (g *group) divide() { g.postpone(slices.Collect(slices.Chunk(g.jobs, 1))...) }

// divideForMigration finds a way to ask while the slot's keys are on two nodes. It reports
// whether that is to send the group again.
func (g *group) divideForMigration() bool {
	if leaveOutIndexes(g.jobs) {
		return true
	}
	key := g.jobs[0].Plan.SlotKey
	g.undivided = !slices.ContainsFunc(g.jobs, func(job *Job) bool { return !bytes.Equal(job.Plan.SlotKey, key) })
	if !g.undivided {
		g.divide()
	}
	return g.undivided
}

// leaveOutIndexes lets the users' keys alone decide where jobs run, since the bookkeeping keys of a
// migrating slot may be on either node, or on neither. It reports whether that changes any job.
func leaveOutIndexes(jobs []*Job) (changed bool) {
	for _, job := range jobs {
		p := &job.Plan
		if p.WithoutIndexes || p.Step.Indexed == nil && !p.Step.IsOperation() {
			continue
		}
		changed = true
		p.WithoutIndexes = true
		if !p.Step.IsOperation() {
			p.Build(p.Place)
		}
	}
	return changed
}

func (g *group) receiveTransaction(reply upstream.Reply) (again bool) {
	opened, exec := reply.Values.Next(), reply.Values.Last()
	switch {
	case opened.IsError():
		// The commands have run, or been refused, one by one.
		g.jobs[0].Plan.Request.Caller.DoubtRights()
		reply.Values = withoutRedirections(reply.Values)
		return g.receiveSteps(reply)
	case exec.Fails("EXECABORT"):
		// Redis has refused to queue one of them, which must not stop the others.
		g.divide()
	case exec.IsError():
		// Before 6.0, Redis leaves the transaction open.
		g.session.Reconnect()
		g.divide()
	default:
		spoilIfSpilled(g.session, g.jobs, exec)
		reply.Values = exec.Items()
		return g.receiveSteps(reply)
	}
	return false
}

// spoilIfSpilled keeps a session from other clients if a script inside a transaction may have failed
// with line breaks in its error. The rest of that error would be taken for further replies.
func spoilIfSpilled(session *upstream.Session, jobs []*Job, exec resp.Value) {
	fenced := slices.ContainsFunc(jobs, func(job *Job) bool { return job.Flags&upstream.Fenced != 0 })
	if !fenced {
		return
	}
	for result := range exec.Items().All {
		if result.IsError() && !script.IsNoScript(result) {
			session.Spoil()
		}
	}
}

// lacksScript reports whether the first count replies are all NOSCRIPT.
func lacksScript(replies resp.Values, count int) bool {
	for range count {
		if !script.IsNoScript(replies.Next()) {
			return false
		}
	}
	return true
}

func withoutRedirections(replies resp.Values) (cleaned resp.Values) {
	for reply := range replies.All {
		if reply.Fails("MOVED ") || reply.Fails("ASK ") {
			reply = upstream.StillMoving
		}
		cleaned = append(cleaned, reply...)
	}
	return cleaned
}

// take removes and returns the first count values.
func take(values *resp.Values, count int) resp.Values {
	all := *values
	for range count {
		values.Next()
	}
	return all[:len(all)-len(*values)]
}

func (g *group) receiveSteps(reply upstream.Reply) (again bool) {
	if first := &g.jobs[0].Plan.Step; first.SendText != nil && lacksScript(reply.Values, len(g.jobs)) {
		first.SendText()
		first.SendText = nil
		return true
	}
	rest, natives := reply.Values, countNative(g.jobs)
	for _, job := range g.jobs[:natives] {
		reply.Values = take(&rest, job.Plan.Step.Count)
		g.flushers.add(job.receive(reply))
	}
	g.jobs = slices.Delete(g.jobs, 0, natives)
	if len(g.jobs) == 0 {
		return false
	}
	reply.Values = resp.Values(rest.Next())
	return g.receiveCall(reply)
}

func (g *group) receiveCall(reply upstream.Reply) (again bool) {
	switch answer := resp.Value(reply.Values); {
	case script.IsNoScript(answer) && !g.call.WithText:
		g.call.WithText = true
		return true
	case answer.Fails("NOPERM") && len(g.jobs) > 1:
		// Redis refuses a call as a whole, for any one of its keys.
		g.divide()
	case answer.Fails("NOPERM") && g.jobs[0].Plan.Place == plan.InScript:
		g.resume(g.jobs, false)
	case answer.IsError():
		g.answerAll(reply)
	default:
		g.receiveResults(reply)
	}
	return false
}

func (g *group) receiveResults(reply upstream.Reply) {
	if !g.session.Profile().Own {
		g.sender.metrics.BatchSize.Observe(float64(len(g.jobs)))
	}
	results, trailer := script.ParseReply(resp.Value(reply.Values))
	g.sender.noteCall(&g.call, g.jobs, trailer)
	reply.Now = trailer.Now
	for i, job := range g.jobs {
		reply.Values = resp.Values(results.Next())
		if reply.Values == nil {
			g.resume(g.jobs[i:], i > 0)
			return
		}
		g.flushers.add(job.receiveResult(reply))
	}
}

// resume goes on with jobs in front of which a script call has stopped. It stops when its replies grow large,
// when the ACL refuses a native command, and when a key has left a slot that is migrating.
func (g *group) resume(jobs []*Job, progressed bool) {
	first := &jobs[0].Plan
	switch {
	case first.Place == plan.InScript:
		first.Build(plan.Anywhere)
	case progressed:
		g.postpone(jobs)
		return
	case isGuard(jobs[0]):
		// Outside a script, Redis words the refusal as the client expects it.
		first.PassThrough()
	case !leaveOutIndexes(jobs[:1]):
		g.flushers.add(jobs[0].receive(upstream.Reply{Values: resp.Values(upstream.StillMoving)}))
		g.postpone(jobs[1:])
		return
	}
	g.postpone(jobs[:1], jobs[1:])
}
