package proxy

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/batch"
	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/replies"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/settings"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// ender is how the parts of a client end its connection. Any goroutine may call it.
type ender interface {
	// drop closes the client once the commands that were sent have been answered, for a reason that is counted.
	drop(reason string)
	// stateLost tells the client, in the only way there is, that Redis has forgotten its state.
	stateLost()
	panicked(fault string)
	isClosing() bool
}

// pushState is what the pipeline has to know of a client's tracking and subscriptions.
type pushState interface {
	// mayJoinScript reports whether a native command loses nothing by running inside a script.
	mayJoinScript(r *request) bool
	// prepare sets the prefix of a request that has been planned. It reports whether the request may
	// cause a push, which has to come before the next reply.
	prepare(r *request) (mayPush bool)
}

// pipeline makes a client's commands take effect in the order in which it sent them.
//
// It gathers neighbouring commands into a flight, which goes to Redis in one write. Redis runs what
// one connection sends in order. So only two things could reorder commands: a change of connection,
// and a command that is sent again. The next flight therefore waits for all earlier replies if
//
//   - it goes on another connection;
//   - the last one called a script by its SHA-1, which Redis may answer with NOSCRIPT; or
//   - it writes, and an earlier read may ask again, as EXHGET does to tell a missing key from a native hash.
//
// A cluster may redirect any flight, so there it always waits. With --cluster-pipeline it waits only for its own slot.
//
// A serial command, whose reply decides how later ones are planned, is awaited before the next is looked at.
// The order of the replies is the queue's concern: each command takes its place there when it is sent.
type pipeline struct {
	up          *upstream.Upstream
	sender      *batch.Sender
	config      *settings.Proxy
	metrics     *metrics.Set
	connections *connections
	queue       *replies.Queue
	input       *input
	status      *status
	client      ender
	pushState   pushState

	flight   flight
	inFlight inFlight
	expired  expiredWrite
	// readAt is when the commands at hand were read, and activeAt when the client last read or sent any.
	readAt, activeAt upstream.Instant

	failedAt atomic.Int64 // an upstream.Instant
	// halted says that nothing more of the client's may be sent.
	halted atomic.Bool
	// lostReads says that its reads have left the shared connection; see request.Fallback.
	lostReads atomic.Bool
}

// inFlight is what has been sent since the client last had all its replies.
type inFlight struct {
	route     route
	mayRepeat bool
	hasReads  bool // which may ask again
	slots     map[int]struct{}
}

// begin is called when commands have been read.
func (p *pipeline) begin(now upstream.Instant) {
	p.readAt = now
	p.activeAt = now
}

// add puts a request in line. Its reply is the client's next.
func (p *pipeline) add(r *request) {
	mayPush := p.build(r)
	if r.plan().Step.CheaperTogether && !p.connections.has(holdTracking|holdSubscriptions) && p.flight.gatherLast() {
		r.plan().Build(plan.InScript)
	}
	if r.plan().Reply == nil && !p.flightTakes(r) {
		p.send()
		if mayBlock := r.job.Flags&upstream.Blocking != 0; !mayBlock {
			p.queue.ExpectAnother()
		}
		mayPush = p.build(r)
	}
	serial := r.plan().Serial || p.expired.isMetBy(r, p.up)
	p.flight.add(r)
	switch {
	case serial:
		p.settle()
	case p.flight.isFull(), mayPush && p.flight.hasScriptCall():
		p.send()
	}
}

// answer puts a request in line with a reply that does not come from Redis.
func (p *pipeline) answer(r *request, reply resp.Value) {
	r.plan().Reply = reply
	p.add(r)
}

// build plans a request for its place at the end of the flight.
func (p *pipeline) build(r *request) (mayPush bool) {
	if r.plan().Reply != nil {
		return false
	}
	place := plan.Anywhere
	switch isRead := r.asked().Kind() == plan.Read; {
	case p.flight.hasScriptCall() && !p.up.IsEmbedded() && p.pushState.mayJoinScript(r):
		place = plan.InScript
	case isRead && p.flight.onlyReads():
		place = plan.AmongReads
	}
	r.asked().Repeated = p.flight.has(r.row())
	build(p.up, &r.job, place)
	return p.pushState.prepare(r)
}

// flightTakes reports whether a request that has been planned can be part of the flight.
func (p *pipeline) flightTakes(r *request) bool {
	f, job := &p.flight, &r.job
	if len(f.jobs) == 0 {
		return true
	}
	if f.userScript() != nil || job.Plan.Step.Script != nil {
		return f.userScriptTakes(job) && p.mayUseMulti()
	}
	if f.hasScriptCall() && !f.callTakes(job) {
		return false
	}
	clustered := p.up.Topology().Clustered
	if !clustered && f.wakesBefore(job) {
		return false
	}
	if clustered && (!f.slotTakes(job) || f.needsMultiWith(job) && !p.mayUseMulti()) {
		return false
	}
	return !f.onlyReads() || r.asked().Kind() == plan.Read || f.settleReads()
}

func (p *pipeline) mayUseMulti() bool {
	return !p.connections.has(holdWatch|holdSubscriptions) && p.connections.refusalOfMulti() == nil
}

// send sends the flight.
func (p *pipeline) send() {
	f := &p.flight
	if len(f.requests) == 0 {
		return
	}
	defer f.reset()
	var session *upstream.Session
	way, wasIdle := noRoute, false
	if len(f.jobs) > 0 {
		way, wasIdle = p.awaitFlight()
	}
	p.input.waitUntil(p.queue.HasRoom)
	if !p.maySend() {
		return
	}
	if len(f.jobs) > 0 {
		session = p.connections.acquire(way, len(f.jobs))
		p.inFlight.mayRepeat = f.mayRepeat()
		p.inFlight.hasReads = p.inFlight.hasReads || f.onlyReads()
	}
	p.takePlaces(f.requests)
	var flusher upstream.Flusher
	for _, r := range f.requests {
		if reply := r.plan().Reply; reply == nil {
			p.noteSending(r, way, session)
		} else if done := r.Finish(reply, upstream.Answered); done != nil {
			flusher = done
		}
	}
	flush(flusher)
	if len(f.jobs) > 0 {
		p.sender.Send(session, f.jobs, wasIdle)
	}
}

// awaitFlight chooses the flight's route, and waits until it can overtake nothing there.
func (p *pipeline) awaitFlight() (way route, wasIdle bool) {
	f, topology := &p.flight, p.up.Topology()
	slot := f.jobs[0].Plan.Slot
	way = p.connections.choose(f.route(topology.Clustered))
	if !f.needsOwnSession(topology.Clustered) {
		way = p.connections.orConnected(way, topology.Owner(slot))
	}
	return way, p.awaitTurn(way, slot, f.onlyReads())
}

// awaitTurn applies the rules in the comment on pipeline. It reports whether the client then has nothing in flight for the slot.
func (p *pipeline) awaitTurn(way route, slot int, onlyReads bool) (idle bool) {
	sent := &p.inFlight
	clustered := p.up.Topology().Clustered
	mustWait := way != sent.route || sent.mayRepeat || sent.hasReads && !onlyReads
	if clustered {
		mustWait = !p.config.ClusterPipeline || !sent.isFree(slot)
	}
	if mustWait {
		p.input.waitUntil(p.queue.IsIdle)
	}
	idle = mustWait || p.queue.IsIdle()
	if idle {
		clear(sent.slots)
		*sent = inFlight{slots: sent.slots}
		p.lostReads.Store(false)
	}
	sent.route = way
	if clustered && p.config.ClusterPipeline {
		sent.claim(slot)
	}
	return idle || clustered
}

// So many slots of one client's may be in flight at once.
const maxSlotsInFlight = 1024

// isFree reports whether a flight for slot is independent of those in flight. One without keys never is.
func (s *inFlight) isFree(slot int) bool {
	_, taken := s.slots[slot]
	_, keyless := s.slots[plan.NoSlot]
	return !taken && !keyless && slot != plan.NoSlot && len(s.slots) < maxSlotsInFlight
}

func (s *inFlight) claim(slot int) {
	if s.slots == nil {
		s.slots = map[int]struct{}{}
	}
	s.slots[slot] = struct{}{}
}

// sendTransaction is send for a transaction, which is a flight by itself. send is called with the client's own session,
// on which it may have so many requests. It reports whether the transaction may have to be sent again.
func (p *pipeline) sendTransaction(slot, requests int, send func(*upstream.Session) (mayRepeat bool)) (sent bool) {
	p.send()
	p.awaitTurn(ownSession, slot, false)
	if !p.maySend() {
		return false
	}
	p.inFlight.mayRepeat = send(p.connections.acquire(ownSession, requests))
	return true
}

// maySend reports whether the client's commands are still to be sent. Those that an outage has held up
// are not, once the client has gone. They could overwrite what it has written since, on a new connection.
func (p *pipeline) maySend() bool {
	now := upstream.Present()
	var onlyNode *upstream.Node
	if topology := p.up.Topology(); !topology.Clustered {
		onlyNode = topology.Owner(plan.NoSlot)
	}
	late := p.isImpatient() || onlyNode.HasKeptWaiting(p.activeAt, now)
	if late && p.input.checkLeft() {
		p.halt()
	}
	p.activeAt = now
	return !p.halted.Load() && !p.queue.HasEnded()
}

// wants is maySend for a command that is waiting in a connection's queue.
func (p *pipeline) wants(late bool) bool {
	if late && p.input.pollLeft() {
		p.halt()
	}
	return !p.halted.Load()
}

func (p *pipeline) halt() {
	p.halted.Store(true)
	p.client.drop(metrics.DropOutage)
}

// endsOnOutage reports whether a command that Redis has not answered closes the connection.
func (p *pipeline) endsOnOutage() bool { return p.config.DisconnectOnOutage || p.halted.Load() }

// enqueue gives a request its place among the replies, just before it is sent.
func (p *pipeline) enqueue(r *request, way route, session *upstream.Session) {
	r.place = p.queue.Add(replies.Command{Size: len(r.data)})
	p.noteSending(r, way, session)
}

// takePlaces gives requests their places among the replies, with one use of the queue's lock for many.
func (p *pipeline) takePlaces(requests []*request) {
	var buffer [16]replies.Command
	for some := range slices.Chunk(requests, len(buffer)) {
		commands := buffer[:len(some)]
		for i, r := range some {
			commands[i] = r.forQueue()
		}
		first := p.queue.Add(commands...)
		for i, r := range some {
			r.place = first + replies.Place(i)
		}
	}
}

// noteSending notes that a request is about to be sent.
func (p *pipeline) noteSending(r *request, way route, session *upstream.Session) {
	r.route = way
	p.stamp(&r.job)
	if r.job.Flags&upstream.Blocking != 0 && !r.asked().InTransaction {
		r.blocking = true
		p.connections.waits.begin(session, r.asked().Kind() == plan.Blocking)
	}
}

func (p *pipeline) stamp(job *batch.Job) {
	job.SentAt = p.activeAt
	job.Impatient = p.isImpatient()
}

// isImpatient reports whether an outage has failed a command since those at hand were read.
// A client waits once for a cluster to recover, not once for each command that it has pipelined.
func (p *pipeline) isImpatient() bool { return upstream.Instant(p.failedAt.Load()) > p.readAt }

// noteFailure learns from a reply to the client.
func (p *pipeline) noteFailure(reply resp.Value) {
	if upstream.Undelivered(reply) || reply.Fails("CLUSTERDOWN") {
		p.failedAt.Store(int64(upstream.Present()))
	}
}

// settle waits until all that the client has sent has been answered. It reports false if the
// client has been cut off. Some commands may then have been dropped, so no later one may run.
func (p *pipeline) settle() bool {
	p.send()
	p.input.waitUntil(p.queue.IsIdle)
	return p.maySend()
}

// By this time the sweeper has deleted a field that was written expired.
const expiredWriteLife = time.Second

// expiredWrite is the key to which the client last wrote a deadline in the past.
type expiredWrite struct {
	slot  int
	until upstream.Instant
}

// isMetBy reports whether r is a read that probably meets a field which the client itself has just
// expired. The pipeline then waits until the read has deleted that field, as the module would have.
func (w *expiredWrite) isMetBy(r *request, up *upstream.Upstream) bool {
	p := r.plan()
	if p.Deadline != 0 {
		if node := up.Topology().Owner(p.Slot); node != nil && p.Deadline <= node.Now() {
			*w = expiredWrite{format.Slot(p.Key()), r.readAt.Add(expiredWriteLife)}
		}
		return false
	}
	return p.Step.NeedsTime && r.readAt < w.until && format.Slot(p.Key()) == w.slot
}
