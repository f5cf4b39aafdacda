// Package plan is the vocabulary between translate, which decides what to ask of Redis, and the
// packages that do the asking. A Request is what a client asked, a Step is what Redis is sent, and a
// Plan leads from the one to the other. What is in flight belongs to packages batch and upstream.
package plan

import (
	"strings"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// Request is what a client asked, and the state that its connection was in.
type Request struct {
	Command *Command
	Args    [][]byte // with the command's name first
	Raw     []byte   // Args, encoded

	Caller   Caller
	DB       int
	Protocol resp.Protocol
	// Sharded says that the keys of one command must be in one slot.
	Sharded       bool
	InTransaction bool
	// KeyIsNative says that the transaction has deleted the first key, and cannot have made it an extended one since.
	KeyIsNative bool
	// Repeated says that the same command is being sent just ahead of this one.
	Repeated bool
}

// Caller is the client whose command is being planned.
type Caller interface {
	// Rights may have to ask Redis, so only plans that depend on it call it.
	Rights() Rights
	// Permission may have to ask Redis too. It takes a command that begins with its key.
	Permission(args [][]byte) Permission
	// MayAvoidTouch reports whether a step may turn CLIENT NO-TOUCH on and off again. It may have to ask Redis too.
	MayAvoidTouch() bool
	// DoubtRights says that Redis has refused what Rights allowed.
	DoubtRights()
	// WasDenied reports whether Redis has refused one of the client's commands with NOPERM.
	WasDenied() bool
	// Now estimates the time of the server that has slot, in Unix milliseconds, or is 0.
	Now(slot int) int64
}

// Rights says which of the proxy's means an ACL user may use.
type Rights struct {
	Time    bool
	Scripts bool // EVAL and EVALSHA
	Indexes bool // the bookkeeping keys
	Echo    bool
}

// Permission is what the ACL says of a command.
type Permission uint8

// The permissions.
const (
	unasked Permission = iota
	// Uncertain is the answer of a server before Redis 7, which cannot be asked.
	Uncertain
	Allowed
	Denied
)

// Kind returns which connections the request may travel on.
func (r *Request) Kind() Kind {
	if r.Command.KindFor != nil {
		return r.Command.KindFor(r.Args)
	}
	return r.Command.Kind
}

// FullName is the command's name as Redis 7 gives it in errors, such as client|list.
func (r *Request) FullName() string {
	name := strings.ToLower(string(Keyword(r.Args[0])))
	if entry := r.Command.Server; entry.For(r.Args) != entry {
		return name + "|" + strings.ToLower(string(r.Args[1]))
	}
	return name
}

// Title is FullName as a client would type it.
func (r *Request) Title() string { return strings.ToUpper(strings.ReplaceAll(r.FullName(), "|", " ")) }

// Place is where a command stands among its neighbours in the client's pipeline.
type Place uint8

// The places.
const (
	// Anywhere says that any command may be sent behind it, so its first step must settle the reply.
	Anywhere Place = iota
	// AmongReads says that only reads are sent behind it until it is answered, so it may ask again.
	AmongReads
	// InScript says that a script call is being gathered, which it joins if its step is an operation.
	InScript
)

// NoSlot is the slot of a command without keys.
const NoSlot = -1

// Plan is how one request is carried out.
type Plan struct {
	Request Request
	Step    Step
	// Translate is the command's own, or a handler's in its place.
	Translate func(*Plan)
	findings

	// Fields are the stored names of the fields that a read asks for.
	Fields [][]byte
	// Scratch is memory for the step's commands, which is kept from one request to the next.
	Scratch []byte
}

// findings is what planning has found out about a request, apart from its step. Reset clears it.
type findings struct {
	// Slot is where the plan runs on a sharded server, and SlotKey the key that decided it.
	Slot    int
	SlotKey []byte
	// Deadline is the one that a write asks for, if that may have passed already; 0 otherwise.
	Deadline int64
	// Reply is set for a command that needs no step.
	Reply resp.Value

	Place Place
	// WithoutIndexes leaves the bookkeeping keys out, for a user who may not touch them or a slot that is migrating.
	WithoutIndexes bool
	// Refused says that Redis would refuse the command on sight, which aborts a transaction.
	Refused bool
	// Serial says that the client's next command has to wait until this one is answered.
	Serial bool

	// A plan may be built again by a goroutine that must not wait for Redis, so it keeps what it has been told.
	rights     Rights
	hasRights  bool
	permission Permission
}

// Rights returns the caller's rights, as of the first call.
func (p *Plan) Rights() Rights {
	if !p.hasRights {
		p.rights = p.Request.Caller.Rights()
		p.hasRights = true
	}
	return p.rights
}

// Permission returns what the ACL says of the client's command, as of the first call.
func (p *Plan) Permission() Permission {
	if p.permission == unasked {
		p.permission = p.Request.Caller.Permission(p.Request.Args)
	}
	return p.permission
}

// Reset makes p the plan of another request, and keeps its memory.
func (p *Plan) Reset(request *Request) {
	p.Request = *request
	p.Translate = request.Command.Translate
	p.findings = findings{}
	p.Slot = NoSlot
	p.PassThrough()
}

// PassThrough makes the client's own command the step.
func (p *Plan) PassThrough() {
	p.Step.reset(p.Request.Raw)
	p.Fields = p.Fields[:0]
	p.Scratch = p.Scratch[:0]
}

// Build works out the first step. It can be called again for another place, as long as nothing has run.
func (p *Plan) Build(place Place) {
	if p.Reply != nil {
		return
	}
	p.Place = place
	p.PassThrough()
	if p.Translate != nil {
		p.Translate(p)
	}
}

// Key returns the command's first argument.
func (p *Plan) Key() []byte { return p.Request.Args[1] }

// RouteBy sends the plan to the slot of key.
func (p *Plan) RouteBy(key []byte) {
	if p.Request.Sharded {
		p.Slot = format.Slot(key)
		p.SlotKey = key
	}
}

// Shard returns the index of keys that the plan's keys belong to.
func (p *Plan) Shard() format.Shard {
	if p.Request.Sharded {
		return format.Shard(p.Slot)
	}
	return format.Whole
}

// Fail answers with an error and sends nothing.
func (p *Plan) Fail(text string) { p.Reply = resp.Error(text) }

// Refuse is Fail for an error that Redis finds before it queues a command.
func (p *Plan) Refuse(text string) {
	p.Fail(text)
	p.Refused = true
}

// RefuseToCarry refuses a command that makes sense only on a connection to Redis itself.
func (p *Plan) RefuseToCarry() {
	p.Refuse("ERR tairproxy: " + p.Request.Title() + " cannot go through the proxy; connect to Redis itself")
}

// Then makes next the plan's further step, in place of a reply.
func (p *Plan) Then(r *Result, next Step) {
	p.Step = next
	p.WithoutIndexes = false
	r.Again = true
}
