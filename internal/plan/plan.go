// Package plan is the vocabulary between translate, which decides what to ask
// of Redis, and the packages that do the asking.
package plan

import (
	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// Rights says which of the proxy's means an ACL user may use.
type Rights struct {
	Clock   bool // TIME
	Scripts bool // EVAL
	Books   bool // the bookkeeping keys
	AnyKey  bool // every key, so that one key cannot get a whole batch refused
}

// Caller is the client whose command is being planned.
type Caller interface {
	// Rights may have to ask Redis, so only plans that depend on it call it.
	Rights() Rights
}

// Context is the state of the connection that a command arrives on.
type Context struct {
	Caller        Caller
	DB            int
	Protocol      resp.Protocol
	Clustered     bool
	InTransaction bool
}

// Step is one request to Redis: native commands, or one operation of a batch script.
//
// A step may have a quick form, which is cheaper but can bounce: EVALSHA for a
// script that Redis has lost, or a read whose reply is ambiguous. A bounced
// step is sent again in its sure form, so it is quick only when nothing of the
// client's is in a position to overtake it.
type Step struct {
	Raw   []byte // Count commands, unless Op has a name
	Count int
	Op    Op

	Quick   bool
	Run     Run
	Clocked bool // the reply is to come with the server's time

	// Books says that the step declares bookkeeping keys. Bare leaves them
	// out, for a user who may not touch them or a slot that is migrating.
	Books bool
	Bare  bool

	// Declared has the script tell Redis beforehand that it writes and may grow memory.
	Declared bool

	// Rebuild rewrites Raw and Count after a change to Quick or Bare.
	Rebuild func(*Plan)

	// Own runs the step with the proxy's credentials. It is for bookkeeping
	// only, after Redis has let the client read the key.
	Own bool

	// Shape turns the replies into the client's. Nil passes the one reply on.
	Shape func(*Plan, *Result)
}

// Run says which neighbouring quick steps may be in flight together.
type Run int

// The kinds of run.
const (
	Alone Run = iota
	Reads     // their order does not matter
	Batch     // they share a script call, and so bounce together
)

// Plan is how one command is carried out.
type Plan struct {
	Context
	Command resp.Command
	Step

	// Slot is where the plan runs in a cluster; NoSlot for anywhere.
	Slot int
	// Local is the reply of a command that needs no step.
	Local resp.Value
	// Refused says that Redis would refuse the command on sight, which aborts a transaction.
	Refused bool
	// Serial says that later steps are part of the command's effect, so the
	// client's next command has to wait for them.
	Serial bool
	// Bounced says that the quick form was tried.
	Bounced bool
	// Deadline is the one that a write asks for, if that may have passed already; 0 otherwise.
	Deadline int64
	// Fields are the stored names of the fields that a read asks for.
	Fields [][]byte

	// Scratch is memory that outlives a plan, for Raw.
	Scratch []byte
}

// NoSlot is the slot of a command without keys.
const NoSlot = -1

// Result is what a step got from Redis, and what Shape makes of it.
type Result struct {
	// In holds Count replies. If Redis could not be asked, each is the same error.
	In resp.Values
	// Now is the server's time in Unix milliseconds, for a clocked step.
	Now int64
	// Out is the buffer that the client's reply is appended to.
	Out []byte
	// Again says that the plan holds a further step, in place of a reply.
	Again bool
}

// Reply appends a finished reply.
func (r *Result) Reply(v resp.Value) { r.Out = append(r.Out, v...) }

// Reset makes p a plan that passes cmd through, and keeps its memory.
func (p *Plan) Reset(context Context, cmd resp.Command) {
	op := Op{Options: p.Op.Options[:0], Keys: p.Op.Keys[:0], Args: p.Op.Args[:0]}
	*p = Plan{
		Context: context, Command: cmd, Slot: NoSlot, Fields: p.Fields[:0], Scratch: p.Scratch[:0],
		Step: Step{Raw: cmd.Raw, Count: 1, Op: op},
	}
}

// Key returns the command's first argument.
func (p *Plan) Key() []byte { return p.Command.Args[1] }

// RouteBy sends the plan to the slot of key.
func (p *Plan) RouteBy(key []byte) {
	if p.Clustered {
		p.Slot = format.Slot(key)
	}
}

// Shard returns the level-one index that the plan's keys belong to.
func (p *Plan) Shard() format.Shard {
	if p.Clustered {
		return format.Shard(p.Slot)
	}
	return format.Whole
}

// Fail answers with an error and sends nothing.
func (p *Plan) Fail(text string) { p.Local = resp.Error(text) }

// Refuse is Fail for an error that Redis finds before it queues a command.
func (p *Plan) Refuse(text string) { p.Local, p.Refused = resp.Error(text), true }

// Then makes next the plan's further step.
func (p *Plan) Then(r *Result, next Step) { p.Step, r.Again = next, true }

// Harden turns the step into its sure form.
func (p *Plan) Harden() {
	if p.Quick {
		p.Quick = false
		p.rebuild()
	}
}

// Bounce asks for the step to be sent again in its sure form.
func (p *Plan) Bounce(r *Result) {
	p.Bounced, r.Again = true, true
	p.Harden()
}

// Strip turns the step into its bare form.
func (p *Plan) Strip() {
	p.Bare = true
	p.rebuild()
}

func (p *Plan) rebuild() {
	if p.Rebuild != nil {
		p.Rebuild(p)
	}
}

// Finish shapes the replies to the current step.
func (p *Plan) Finish(r *Result) {
	r.Again = false
	if p.Shape == nil {
		r.Out = append(r.Out, r.In...)
		return
	}
	p.Shape(p, r)
}

// Native returns a step of one command.
func Native(shape func(*Plan, *Result), args ...string) Step {
	return Step{Raw: resp.Encode(args...), Count: 1, Shape: shape}
}

// Scripted returns a step of one operation.
func Scripted(op Op, shape func(*Plan, *Result)) Step {
	return Step{Op: op, Count: 1, Quick: true, Run: Batch, Books: true, Shape: shape}
}
