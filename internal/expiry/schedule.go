package expiry

import (
	"container/heap"
	"math"
	"sync"
	"time"
)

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
		if s.byTarget == nil {
			s.byTarget = map[target]*appointment{}
		}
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
		signal(s.sooner)
	}
}

// untilFirst returns the time to the next appointment, but at most limit. now is 0 while the server's clock is unknown.
func (s *schedule) untilFirst(now, limit time.Duration) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 || now == 0 {
		return limit
	}
	wholeMillis := min(s.queue[0].at-now.Milliseconds(), math.MaxInt32)
	return min(time.Duration(wholeMillis)*time.Millisecond-now%time.Millisecond, limit)
}

// take removes up to limit targets that are due, all in one database.
func (s *schedule) take(now int64, limit int) (due []target) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.queue) > 0 && len(due) < limit {
		first := s.queue[0]
		if first.at > now || due != nil && first.db != due[0].db {
			break
		}
		heap.Pop(&s.queue)
		delete(s.byTarget, first.target)
		due = append(due, first.target)
	}
	return due
}

// takeAll empties the schedule.
func (s *schedule) takeAll() (all []deadline) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range s.queue {
		all = append(all, deadline{DB: a.db, Shard: a.shard, At: a.at})
	}
	s.queue, s.byTarget = nil, nil
	return all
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
	a.index = len(*q)
	*q = append(*q, a)
}

func (q *appointments) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
