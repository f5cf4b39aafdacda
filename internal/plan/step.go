package plan

import (
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
)

// Step is what Redis is sent: native commands, or one operation of a script call.
type Step struct {
	// Commands holds Count commands, unless Op has a name.
	Commands []byte
	Count    int
	Op       script.Op

	// Script is set if Commands call a script by its SHA-1, which Redis may have lost. SendText then rewrites them to carry it.
	Script   *script.Script
	SendText func()

	// Shape turns the replies into the client's. Nil passes the one reply on.
	Shape Shape

	// NeedsTime has the replies come with the server's time.
	NeedsTime bool
	// Short says that the commands take Redis next to no time.
	Short bool
	// CheaperTogether says that several such steps close together cost less as the operations of one script call.
	CheaperTogether bool
	// Own runs the step with the proxy's credentials. It is for bookkeeping
	// only, after Redis has let the client read the key.
	Own bool
	// Indexed are the keys whose indexes the step keeps up, and Deleted those that it may leave indexes of.
	Indexed, Deleted [][]byte
}

// Shape appends the client's reply to r.Out, or gives the plan a further step.
type Shape func(p *Plan, r *Result)

// IsOperation reports whether the step runs inside a script call.
func (s *Step) IsOperation() bool { return s.Op.Name != "" }

// reset clears the step where it is. Assigning a whole literal would build it elsewhere, and copy it.
func (s *Step) reset(command []byte) {
	options, keys, args := s.Op.Options, s.Op.Keys, s.Op.Args
	*s = Step{}
	s.Commands = command
	s.Count = 1
	s.Op.Options = options[:0]
	s.Op.Keys = keys[:0]
	s.Op.Args = args[:0]
}

// Result is what a step got from Redis, and what Shape makes of it.
type Result struct {
	// In holds the step's replies.
	In resp.Values
	// Now is the server's time in Unix milliseconds, if the step needed it.
	Now int64
	// Out is the buffer that the client's reply is appended to.
	Out []byte
	// Again says that the plan holds a further step, in place of a reply.
	Again bool
}

// Reply appends a finished reply.
func (r *Result) Reply(v resp.Value) { r.Out = append(r.Out, v...) }

// Native returns a step of one command.
func Native(shape Shape, args ...string) Step {
	return Step{Commands: resp.Encode(args...), Count: 1, Shape: shape}
}

// Operation returns a step of one operation, which keeps up the indexes of its keys.
func Operation(op script.Op, shape Shape) Step {
	return Step{Op: op, Count: 1, Indexed: op.Keys, Shape: shape}
}

// PassResult is the Shape of an operation whose result is the client's reply.
func PassResult(_ *Plan, r *Result) { r.Out = script.AppendResult(r.Out, resp.Value(r.In)) }

// IfAllowed returns the step of a command that the proxy answers itself. Redis
// is sent a harmless command that needs the same right, and answer is called unless Redis denies it.
func IfAllowed(answer Shape, harmless ...string) Step {
	return Native(func(p *Plan, r *Result) {
		if reply := resp.Value(r.In); Denies(reply) {
			r.Reply(reply)
		} else {
			answer(p, r)
		}
	}, harmless...)
}

// Denies reports whether reply is an error about the caller or the connection, and not about the command.
func Denies(reply resp.Value) bool {
	return reply.IsError() && (reply.Fails("ERR tairproxy") || !reply.Fails("ERR ") && !reply.Fails("WRONGTYPE"))
}
