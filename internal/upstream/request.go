package upstream

import (
	"bytes"
	"context"
	"time"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// NoSlot is the slot of a request that any master can take.
const NoSlot = -1

// Request is one or more commands that are written together and answered together. If a cluster
// redirects any of them, all are sent again, so several commands must be reads or a transaction.
//
// From Submit until its sender receives the reply, a request belongs to this package.
type Request struct {
	Commands []byte
	// Splices are large values that Commands leaves out.
	Splices resp.Splices
	Count   int
	Sender  Sender

	// Slot chooses the master, unless Node is set. With Node, redirections are the sender's to follow.
	Slot int
	Node *Node
	// Prefix is a command to send before each of Commands. Its reply is dropped.
	Prefix []byte
	Flags  Flags

	// SentAt is when the sender began to wait. It may be zero.
	SentAt Instant
	// Impatient says that the sender has just waited in vain, so the request does not wait for a node that is down.
	Impatient bool

	retries retries
}

// Flags say how a request has to be handled.
type Flags uint8

// The flags of a request.
const (
	// NeedsTime has the reply come with the server's time.
	NeedsTime Flags = 1 << iota
	// SharesTime marks a short read, which can share one TIME with those beside it.
	SharesTime
	// Blocking exempts a request that may wait for ever from the timeout.
	Blocking
	// Transaction says that the commands begin with MULTI, so one ASKING covers them all.
	Transaction
	// Divisible has ASK and TRYAGAIN come back with the fate Migrating, for a sender that can ask in another way.
	Divisible
	// Fenced marks one command that can fail with the words of a user's script; see fence.go.
	Fenced
	// NoEcho says that the user may not run ECHO, so the fence has to do without.
	NoEcho
)

func (r *Request) has(flag Flags) bool { return r.Flags&flag != 0 }

// Sender is whoever waits for a request. Its methods must not block.
type Sender interface {
	// Prepare is called just before the request is written, and may still change its commands.
	// It reports false to withdraw the request. late says that Redis has kept the request waiting.
	Prepare(late bool) bool
	// Receive must not keep the reply's bytes. It may return something to flush once the replies at
	// hand have all been received.
	Receive(Reply) Flusher
}

// Flusher holds replies back so that they go out in one write.
type Flusher interface {
	// Flush must not block. It is called once, and the Flusher is not used again.
	Flush()
}

// Reply is what became of a request.
type Reply struct {
	// Values has one reply for each command. Unless Fate is Answered, each is the same error.
	Values resp.Values
	Fate   Fate
	// Now is the server's time in Unix milliseconds, if the request needed it.
	Now int64
	// At is when the last of Values was read from Redis, or 0 if they were not.
	At Instant
	// Node is the one that answered, if any did.
	Node *Node
}

// Fate says whether a request ran.
type Fate uint8

// The fates of a request.
const (
	Answered  Fate = iota
	Unsent         // Redis could not be reached.
	Refused        // Redis would not set the connection up: it is full or busy, say.
	Rejected       // Redis does not accept the session's login.
	Withdrawn      // The sender no longer wanted it.
	Migrating      // Its slot is being moved; see Divisible.
	Lost           // The connection broke, and the request may have run.
	TimedOut       // Redis stayed silent, and the request may have run.
)

// IsOutage reports whether a client of Redis itself would have had no connection.
func (f Fate) IsOutage() bool { return f == Unsent || f == Lost || f == TimedOut }

func (r *Request) receive(reply Reply) Flusher {
	r.retries = retries{}
	return r.Sender.Receive(reply)
}

// fail answers each of the request's commands with the same error.
func (r *Request) fail(fate Fate, failure resp.Value) {
	reply := Reply{Values: bytes.Repeat(failure, max(r.Count, 1)), Fate: fate}
	if flusher := r.receive(reply); flusher != nil {
		flusher.Flush()
	}
}

const (
	unavailableText = "ERR tairproxy: Redis is unavailable"
	unknownFateText = "ERR tairproxy: the connection to Redis was lost"
	mayHaveRunText  = "; the command may or may not have run: "
)

func unavailable(cause error) resp.Value { return resp.Error(unavailableText + ": " + cause.Error()) }

func unknownFate(cause error) resp.Value {
	return resp.Error(unknownFateText + mayHaveRunText + cause.Error())
}

// WithdrawnReply answers a request whose fate is Withdrawn.
var WithdrawnReply = resp.Error(unavailableText + ": the command waited too long, and was not sent")

// Unavailable reports whether reply is the proxy's word that a command could not be sent.
func Unavailable(reply resp.Value) bool { return reply.Fails(unavailableText) }

// Undelivered reports whether reply is the proxy's word that Redis gave none.
func Undelivered(reply resp.Value) bool {
	return reply.Fails(unavailableText) || reply.Fails(unknownFateText)
}

// Future is a Sender for a caller that waits.
type Future struct {
	// Reply may be read once Done is closed.
	Reply
	Done chan struct{}
}

// Prepare implements Sender.
func (f *Future) Prepare(bool) bool { return true }

// Receive implements Sender.
func (f *Future) Receive(reply Reply) Flusher {
	f.Reply = reply
	f.Values = bytes.Clone(reply.Values)
	close(f.Done)
	return nil
}

// Wait returns the replies, or one error reply if ctx ends first. The request is
// then still in flight, and must not be touched again.
func (f *Future) Wait(ctx context.Context) resp.Values {
	select {
	case <-f.Done:
		return f.Values
	case <-ctx.Done():
		return resp.Values(unknownFate(context.Cause(ctx)))
	}
}

// NewRequest returns a request of count commands, for node if that is not nil.
func NewRequest(node *Node, commands []byte, count int) *Request {
	return &Request{Commands: commands, Count: count, Slot: NoSlot, Node: node}
}

// Start submits a request and returns its future.
func (s *Session) Start(request *Request) *Future {
	future := &Future{Done: make(chan struct{})}
	request.Sender = future
	s.Submit(request)
	return future
}

// Ask submits a request and waits for its replies.
func (s *Session) Ask(ctx context.Context, request *Request) resp.Values {
	return s.Start(request).Wait(ctx)
}

// Do runs one command, on node if that is not nil.
func (s *Session) Do(ctx context.Context, node *Node, args ...string) resp.Value {
	return resp.Value(s.Ask(ctx, NewRequest(node, resp.Encode(args...), 1)))
}

// AskAny sends commands that may safely run twice to one master after another,
// until one answers. A silent master then holds up only the clients that need it.
func (s *Session) AskAny(commands []byte, count int) Reply {
	masters := s.up.Topology().Masters
	for _, node := range masters {
		if len(masters) == 1 || node.failing.Load() {
			continue
		}
		future := s.Start(NewRequest(node, commands, count))
		select {
		case <-future.Done:
			if !future.Fate.IsOutage() {
				return future.Reply
			}
		case <-time.After(nodePatience):
		}
	}
	for lostBefore := false; ; lostBefore = true {
		future := s.Start(NewRequest(nil, commands, count))
		<-future.Done
		if future.Fate != Lost || lostBefore {
			return future.Reply
		}
	}
}
