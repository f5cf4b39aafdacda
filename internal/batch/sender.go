// Package batch decides which steps share a request to Redis, and sees to it that Redis has the scripts.
//
// A script's text travels only after Redis has answered NOSCRIPT. The call is then sent again, which is
// safe because it runs whole or not at all, and because a client sends nothing behind a script call until
// that has been answered. See proxy/pipeline.go for the client's side of that rule.
package batch

import (
	"slices"
	"sync"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/script"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// A script call is full at either limit, which keeps it to about a millisecond.
// Each call's reply wakes the proxy, and at half as many operations that costs it 5% more CPU.
const (
	MaxOperations = 256
	MaxBytes      = 64 << 10
)

// Sender sends jobs to one upstream.
type Sender struct {
	up      *upstream.Upstream
	metrics *metrics.Set
	hints   Hints
	stream  script.Stream

	mu sync.Mutex
	// open has the script calls that wait in a shared session's queue, and can still be joined.
	open openCalls
}

// NewSender returns a sender that tells hints what the scripts did.
func NewSender(up *upstream.Upstream, set *metrics.Set, hints Hints, stream script.Stream) *Sender {
	return &Sender{up: up, metrics: set, hints: hints, stream: stream}
}

// Send has Redis run the jobs in order. It does not block, and does not keep the slice.
//
// Jobs with native steps come first, and then those whose operations make one script call; or all
// call one script of a user's. In a cluster all are for one slot. Where that takes MULTI, the session is private.
// mayShare lets the script call be one with other clients', which may be ahead in the queue.
func (s *Sender) Send(session *upstream.Session, jobs []*Job, mayShare bool) {
	for _, job := range jobs {
		job.sender = s
		job.session = session
	}
	s.send(session, jobs, mayShare)
}

func (s *Sender) sendNextStep(job *Job) {
	session := job.session
	if job.Plan.Step.Own {
		session = s.up.Own(job.Plan.Request.DB)
	}
	s.send(session, []*Job{job}, job.Plan.Step.Own)
}

func (s *Sender) send(session *upstream.Session, jobs []*Job, mayShare bool) {
	natives := countNative(jobs)
	switch {
	case natives == 0 && mayShare && session.Shared() && jobs[0].prefix() == nil && jobs[0].Node == nil:
		s.share(session, jobs)
	case jobs[0].Plan.Step.Script != nil, s.up.Topology().Clustered && (len(jobs) > 1 || natives == 0):
		// One request is refused or redirected whole, so its commands stay in order.
		s.newGroup(session, jobs).submit()
	default:
		s.sendApart(session, jobs, natives)
	}
}

func countNative(jobs []*Job) int {
	if first := slices.IndexFunc(jobs, func(job *Job) bool { return job.Plan.Step.IsOperation() }); first >= 0 {
		return first
	}
	return len(jobs)
}

// sendApart gives each native step a request of its own, so that its reply is passed on as soon as it comes.
func (s *Sender) sendApart(session *upstream.Session, jobs []*Job, natives int) {
	var buffer [64]*upstream.Request
	requests := buffer[:0]
	for _, job := range jobs[:natives] {
		requests = append(requests, job.nativeRequest())
	}
	if natives < len(jobs) {
		requests = append(requests, &s.newGroup(session, jobs[natives:]).request)
	}
	session.Submit(requests...)
}

// share adds operations to a script call that is still waiting to be written. Nothing waits for a call to fill.
func (s *Sender) share(session *upstream.Session, jobs []*Job) {
	key := callKey{session, jobs[0].Plan.Slot, jobs[0].Plan.WithoutIndexes}
	size := 0
	for _, job := range jobs {
		size += job.Plan.Step.Op.Size()
	}
	s.mu.Lock()
	g := s.open.find(key)
	if g != nil && len(g.jobs)+len(jobs) <= MaxOperations && g.size+size <= MaxBytes {
		g.jobs = append(g.jobs, jobs...)
		g.size += size
		s.mu.Unlock()
		return
	}
	if g != nil {
		s.open.remove(g)
	}
	g = s.newGroup(session, jobs)
	g.key = key
	g.size = size
	s.open.add(g)
	s.mu.Unlock()
	g.submit()
}

// close ends the time in which a group can be joined.
func (s *Sender) close(g *group) {
	if g.key == (callKey{}) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open.remove(g)
	g.key = callKey{}
}
