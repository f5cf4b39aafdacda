package batch

import (
	"sync"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

// flushers gathers the Flushers of several jobs. The zero value is empty.
type flushers []upstream.Flusher

func (all *flushers) add(flusher upstream.Flusher) {
	if flusher != nil {
		*all = append(*all, flusher)
	}
}

func (all *flushers) reset() {
	clear(*all)
	*all = (*all)[:0]
}

// flush flushes them all, and leaves none.
func (all *flushers) flush() {
	for _, flusher := range *all {
		flusher.Flush()
	}
	all.reset()
}

// takeAsOne returns one Flusher for them all, or nil, and leaves none.
func (all *flushers) takeAsOne() upstream.Flusher {
	defer all.reset()
	switch len(*all) {
	case 0:
		return nil
	case 1:
		return (*all)[0]
	}
	joint := jointFlushers.Get().(*jointFlusher)
	joint.all = append(joint.all, *all...)
	return joint
}

// jointFlusher is reused after its Flush, since nearly every shared script call needs one.
type jointFlusher struct {
	all flushers
}

var jointFlushers = sync.Pool{New: func() any { return new(jointFlusher) }}

// Flush implements upstream.Flusher.
func (j *jointFlusher) Flush() {
	j.all.flush()
	jointFlushers.Put(j)
}
