package translate

import (
	"strconv"

	"github.com/tidwall/redcon"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// This file has the native commands that name keys of any type. For a user who
// may not run scripts they pass through, and the repair scan does the rest.

func planType(p *plan.Plan) {
	if len(p.Command.Args) == 2 {
		p.RouteBy(p.Key())
		p.Quick, p.Rebuild, p.Shape = true, buildType, shapeType
	}
}

// buildType writes the sure form, which looks for the marker on both sides; see buildFetch.
func buildType(p *plan.Plan) {
	raw := appendKeyed(p.Scratch[:0], "HGET", p.Key(), format.Marker)
	p.Scratch = appendKeyed(append(raw, p.Command.Raw...), "HGET", p.Key(), format.Marker)
	p.Raw, p.Count = p.Scratch, 3
}

func shapeType(p *plan.Plan, r *plan.Result) {
	if p.Quick {
		if reply := resp.Value(r.In); string(reply.Bytes()) == "hash" {
			p.Bounce(r)
		} else {
			r.Reply(reply)
		}
		return
	}
	before, reply, after := r.In.Next(), r.In.Next(), r.In.Next()
	for _, marker := range []resp.Value{before, after} {
		if marker.Kind() == '$' && !marker.IsNull() && !reply.IsError() {
			reply = redcon.AppendString(nil, format.TypeName(marker.Bytes()))
		}
	}
	r.Reply(reply)
}

func mayKeepBooks(p *plan.Plan) bool {
	rights := p.Caller.Rights()
	return rights.Scripts && rights.Books
}

// A script names three keys for each, and Redis 6 takes a million arguments. A longer DEL passes through.
const maxDeleted = 300_000

func planDelete(name string) func(*plan.Plan) {
	nameArg := []byte(name)
	return func(p *plan.Plan) {
		if len(p.Command.Args) < 2 || len(p.Command.Args) > maxDeleted || !mayKeepBooks(p) {
			return
		}
		p.RouteBy(p.Key())
		op := p.Op
		op.Name, op.Frees = "del", true
		op.Keys, op.Args = append(op.Keys, p.Command.Args[1:]...), append(op.Args, nameArg)
		p.Step = plan.Scripted(op, plan.Outcome)
	}
}

// replacer is a native command that puts a key in place.
type replacer struct {
	arity int
	keys  int // they come first, and the last is the target
	moves bool
	// db returns the argument that names the target's database, or nil.
	db func(args [][]byte) []byte
}

var replacers = map[string]replacer{
	"rename":   {arity: 3, keys: 2, moves: true},
	"renamenx": {arity: 3, keys: 2, moves: true},
	"restore":  {arity: -4, keys: 1},
	"move":     {arity: 3, keys: 1, moves: true, db: func(args [][]byte) []byte { return args[2] }},
	"copy": {arity: -3, keys: 2, db: func(args [][]byte) (db []byte) {
		for i := 3; i+1 < len(args); i++ {
			if resp.Is(args[i], "db") {
				db = args[i+1]
			}
		}
		return db
	}},
}

func (c replacer) plan(p *plan.Plan) {
	args := p.Command.Args
	if !accepts(c.arity, len(args)) || len(args) > maxPiece || !p.Caller.Rights().Scripts {
		return
	}
	op := plan.Op{Name: "replace", Keys: append(p.Op.Keys, args[1:1+c.keys]...), Args: append(p.Op.Args, args...), Frees: c.moves}
	if c.moves {
		op.Set("moves", nil)
	}
	if c.db != nil && c.db(args) != nil {
		db, ok := resp.ParseInt(c.db(args))
		if !ok || p.Clustered && db != 0 {
			return
		}
		if db != int64(p.DB) {
			op.Set("to", strconv.AppendInt(nil, db, 10))
		}
	}
	p.RouteBy(p.Key())
	if !p.Clustered || format.Slot(args[c.keys]) == p.Slot {
		scripted(p, op, plan.Outcome)
	}
}
