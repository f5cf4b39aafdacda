package upstream

import (
	"bytes"
	"errors"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// reader is the half of a link that takes Redis's frames and hands them to their requests.
type reader struct {
	link *link

	pending []exchange
	head    int // the exchange that the next reply is for
	// got is how many replies that exchange has had, and gathered holds those that count.
	got      int
	gathered []byte
	// pushes came between one request's replies. They follow those, since
	// an invalidation must not pass the reply that it invalidates.
	pushes []byte

	flushers []Flusher
	readAt   Instant
	now      int64
	timeErr  resp.Value
}

func (r *reader) run() error {
	for {
		frame, err := r.nextFrame()
		switch {
		case err != nil:
		case frame == nil:
			err = r.refill()
		case frame.Kind() == '>' && r.got > 0:
			r.pushes = append(r.pushes, frame...)
		case !r.takePush(frame):
			err = r.accept(frame)
		}
		if err != nil {
			return err
		}
	}
}

func (r *reader) refill() error {
	k := r.link
	r.flush()
	if k.hasRetired() {
		return errRetired
	}
	k.in.Expect(k.scanner.Expected())
	err := k.in.Fill(&k.socket)
	r.readAt = Present()
	k.progress.Add(1)
	return err
}

func (r *reader) flushLater(flusher Flusher) {
	if flusher != nil {
		r.flushers = append(r.flushers, flusher)
	}
}

func (r *reader) flush() {
	for _, flusher := range r.flushers {
		flusher.Flush()
	}
	clear(r.flushers)
	r.flushers = r.flushers[:0]
}

// takePush reports whether frame answers no request, and passes it on if so.
func (r *reader) takePush(frame resp.Value) bool {
	b := r.link.lane.session.binding.Load()
	if b == nil || b.Hear == nil {
		return frame.Kind() == '>'
	}
	flusher, push := b.Hear(r.link.lane.node, frame)
	r.flushLater(flusher)
	return push
}

// oldest returns the exchange that the next reply is for, or nil.
func (r *reader) oldest() *exchange {
	if r.head == len(r.pending) {
		k := r.link
		clear(r.pending)
		r.head = 0
		k.mu.Lock()
		r.pending, k.sent = k.sent, r.pending[:0]
		k.mu.Unlock()
		if len(r.pending) == 0 {
			return nil
		}
	}
	return &r.pending[r.head]
}

// accept gives a reply to the oldest exchange.
func (r *reader) accept(reply resp.Value) error {
	x := r.oldest()
	if x == nil {
		return errors.New("a reply came that nothing had asked for")
	}
	if err := r.makeRoom(x, reply); err != nil {
		return err
	}
	replies, complete := r.gather(x, reply)
	if !complete {
		return nil
	}
	k := r.link
	r.head++
	k.owed.Add(-1)
	if x.blocking {
		k.blocking.Add(-1)
	}
	switch x.purpose {
	case forRequest:
		request := x.request
		x.request = nil
		r.deliver(request, replies)
	case forTime:
		r.setTime(reply)
	case forID:
		k.id.Store(reply.Int())
	}
	for push := range resp.Values(r.pushes).All {
		r.takePush(push)
	}
	r.pushes = nil
	return nil
}

// makeRoom has the replies of one request, once they are large, gathered in a buffer that the budget knows of.
func (r *reader) makeRoom(x *exchange, reply resp.Value) error {
	needed := len(r.gathered) + len(reply)
	isLarge := resp.IsLarge(r.gathered) || resp.IsLarge(reply)
	if !isLarge || needed <= cap(r.gathered) || x.request == nil || r.link.in.Allocate == nil {
		return nil
	}
	count := x.request.Count * (x.prefixes + 1)
	if count == 1 {
		return nil
	}
	// The replies to come are taken to be like those so far, up to a point.
	const mostGrowth = 8
	likely := needed / (r.got + 1) * count
	larger, err := r.link.in.Allocate(max(needed, min(likely+count, mostGrowth*needed)))
	if err == nil {
		r.gathered = append(larger, r.gathered...)
	}
	return err
}

// gather returns an exchange's replies once it has them all.
func (r *reader) gather(x *exchange, reply resp.Value) (replies resp.Values, complete bool) {
	stride := x.prefixes + 1
	if x.request == nil || x.request.Count*stride == 1 {
		return resp.Values(reply), true
	}
	r.got++
	if r.got%stride == 0 {
		r.gathered = append(r.gathered, reply...)
	}
	if r.got < x.request.Count*stride {
		return nil, false
	}
	replies = r.gathered
	r.got = 0
	r.gathered = r.gathered[:0]
	// Whoever receives a large reply may keep it.
	if resp.IsLarge(replies) {
		r.gathered = nil
	}
	return replies, true
}

// deliver hands a request its replies, unless they say that it has to be sent elsewhere.
func (r *reader) deliver(request *Request, replies resp.Values) {
	l := r.link.lane
	if l.session.redirect(request, l.node, replies) {
		return
	}
	if first := resp.Value(replies); first.Kind() == '-' {
		l.session.Notice(l.node, first)
	}
	reply := Reply{Values: replies, Now: r.now, At: r.readAt, Node: l.node}
	if request.has(NeedsTime) && r.timeErr != nil {
		// Not every ACL user may run TIME, so the proxy's own reading stands in.
		reply.Now = l.node.Now()
		if reply.Now == 0 {
			reply.Values = bytes.Repeat(r.timeErr, request.Count)
		}
	}
	r.flushLater(request.receive(reply))
}

func (r *reader) setTime(reply resp.Value) {
	r.now = Millis(reply)
	r.link.lane.node.NoteTime(r.now)
	r.timeErr = nil
	if reply.IsError() {
		r.timeErr = bytes.Clone(reply)
		r.link.timeDenied.Store(reply.Fails("NOPERM") || reply.Fails("ERR unknown command"))
	}
}
