package expiry

import (
	"container/heap"
	"sync"

	"github.com/tairproxy/tairproxy/internal/format"
)

// target is one level-one index.
type target struct {
	db    int
	shard format.Shard
}

type appointment struct {
	target
	at    int64 // on the server's clock
	index int
}

// schedule says when each target is next worth a visit. It is only a hint, which polling renews.
type schedule struct {
	mu       sync.Mutex
	queue    appointments
	byTarget map[target]*appointment
	// sooner is signalled when the first appointment moves forward.
	sooner chan struct{}
}

// add makes sure of a visit no later than at.
func (s *schedule) add(t target, at int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.byTarget[t]
	switch {
	case a == nil:
		a = &appointment{target: t, at: at}
		s.byTarget[t] = a
		heap.Push(&s.queue, a)
	case at < a.at:
		a.at = at
		heap.Fix(&s.queue, a.index)
	default:
		return
	}
	if a.index == 0 {
		select {
		case s.sooner <- struct{}{}:
		default:
		}
	}
}

// first returns the time of the next appointment, if there is one.
func (s *schedule) first() (int64, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		return 0, false
	}
	return s.queue[0].at, true
}

// take removes up to limit targets that are due, all in one database.
func (s *schedule) take(now int64, limit int) (due []target) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.queue) > 0 && len(due) < limit && s.queue[0].at <= now && (due == nil || s.queue[0].db == due[0].db) {
		a := heap.Pop(&s.queue).(*appointment)
		delete(s.byTarget, a.target)
		due = append(due, a.target)
	}
	return due
}

type appointments []*appointment

func (q appointments) Len() int           { return len(q) }
func (q appointments) Less(i, j int) bool { return q[i].at < q[j].at }

func (q appointments) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].index, q[j].index = i, j
}

// Push and Pop have the signatures that container/heap dictates.
func (q *appointments) Push(x any) {
	a := x.(*appointment)
	a.index, *q = len(*q), append(*q, a)
}

func (q *appointments) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
