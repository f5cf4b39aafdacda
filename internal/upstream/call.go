package upstream

import (
	"bytes"
	"context"
	"time"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// Call is a plan's current step on its way through a lane. From Submit until
// its sink is answered, it belongs to this package.
type Call struct {
	plan.Plan
	Sink Sink

	// Node, if set, is where the call goes. Redirections are then the caller's to handle.
	Node *Node
	// Prefix is a command sent before each of the step's, whose reply is dropped.
	Prefix []byte
	// Patient exempts a blocking call from the timeout.
	Patient bool

	// Fenced says that the step is one command, which can fail with the words of a user's script.
	Fenced bool
	// Opens starts a new script call, which has a budget of its own.
	Opens bool

	// Fate is set when the call is answered.
	Fate Fate

	// joined ties the call to the one before it, in the same script call.
	joined    bool
	asking    bool
	redirects int
	giveUp    time.Time
}

// Fate says whether the replies came from Redis.
type Fate int

// The fates of a call.
const (
	Answered Fate = iota
	Unsent        // it did not run
	Unknown       // it may have run
	Rejected      // it did not run, because Redis does not accept the session's login
)

// Sink receives the replies to a call.
type Sink interface {
	// Answer must neither block nor keep replies. It may return something to
	// flush once the replies at hand have all been answered.
	Answer(replies resp.Values, now int64) Flusher
}

// Flusher holds replies back so that they go out in one write.
type Flusher interface {
	// Flush must not block.
	Flush()
}

func (c *Call) answer(fate Fate, replies resp.Values, now int64) Flusher {
	c.Fate, c.joined, c.asking, c.redirects = fate, false, false, 0
	return c.Sink.Answer(replies, now)
}

// fail answers each of the call's commands with the same error.
func (c *Call) fail(fate Fate, reply resp.Value) {
	if f := c.answer(fate, bytes.Repeat(reply, c.Count), 0); f != nil {
		f.Flush()
	}
}

func unavailable(cause error) resp.Value {
	return resp.Error("ERR tairproxy: Redis is unavailable: " + cause.Error())
}

func unknownFate(cause error) resp.Value {
	return resp.Error("ERR tairproxy: the connection to Redis was lost; the command may or may not have run: " + cause.Error())
}

// Future is a Sink for a caller that waits.
type Future struct {
	Replies resp.Values
	Now     int64
	Done    chan struct{}
}

// Expect makes a new Future the sink of call.
func Expect(call *Call) *Future {
	f := &Future{Done: make(chan struct{})}
	call.Sink = f
	return f
}

// Answer implements Sink.
func (f *Future) Answer(replies resp.Values, now int64) Flusher {
	f.Replies, f.Now = bytes.Clone(replies), now
	close(f.Done)
	return nil
}

// Wait returns the replies, or one error reply if ctx ends first. The call is
// then still in flight, and must not be touched again.
func (f *Future) Wait(ctx context.Context) resp.Values {
	select {
	case <-f.Done:
		return f.Replies
	case <-ctx.Done():
		return resp.Values(unknownFate(context.Cause(ctx)))
	}
}

// NewCall returns a call of count native commands, for node if that is not nil.
func NewCall(node *Node, raw []byte, count int) *Call {
	return &Call{Node: node, Plan: plan.Plan{Slot: plan.NoSlot, Step: plan.Step{Raw: raw, Count: count}}}
}

// Go submits call and returns its future.
func (s *Session) Go(call *Call) *Future {
	f := Expect(call)
	s.Submit(call)
	return f
}

// Do runs one native command, on node if that is not nil.
func (s *Session) Do(ctx context.Context, node *Node, args ...string) resp.Value {
	return resp.Value(s.Go(NewCall(node, resp.Encode(args...), 1)).Wait(ctx))
}

// askAny sends commands that may safely run twice to one master after another,
// until one answers. A silent master then holds up only the clients that need it.
func (s *Session) askAny(raw []byte, count int) (resp.Values, Fate) {
	masters := s.up.Topology().Masters
	for _, node := range masters {
		if len(masters) == 1 || node.failing.Load() {
			continue
		}
		call := NewCall(node, raw, count)
		f := s.Go(call)
		select {
		case <-f.Done:
			if call.Fate == Answered || call.Fate == Rejected {
				return f.Replies, call.Fate
			}
		case <-time.After(nodePatience):
		}
	}
	call := NewCall(nil, raw, count)
	replies := s.Go(call).Wait(context.Background())
	return replies, call.Fate
}
