package script

import (
	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// Op is a call of one operation in scripts/lua/ops.
type Op struct {
	Name    string
	Options []byte // " name=value" for each
	Keys    [][]byte
	Args    [][]byte
	// Frees marks an operation that is allowed when Redis is out of memory.
	Frees bool
	// WritesStream lets a call that begins with this operation add to the expiry stream itself.
	WritesStream bool
}

// Set adds an option. The value holds no white space.
func (o *Op) Set(name string, value []byte) {
	o.Options = append(append(append(append(o.Options, ' '), name...), '='), value...)
}

// eachOption ranges over name=value. Options are too short for the searches of package bytes to pay.
func (o *Op) eachOption(yield func(option []byte) bool) {
	for rest := o.Options; len(rest) > 0; {
		var option []byte
		option, rest = cutAt(rest, ' ')
		if len(option) > 0 && !yield(option) {
			return
		}
	}
}

func cutAt(text []byte, separator byte) (before, after []byte) {
	for i, c := range text {
		if c == separator {
			return text[:i], text[i+1:]
		}
	}
	return text, nil
}

// Size returns about how many bytes the operation adds to a call.
func (o *Op) Size() (n int) {
	for _, key := range o.Keys {
		n += 3*len(key) + 64
	}
	for _, arg := range o.Args {
		n += len(arg) + 8
	}
	return n
}

// Mode says what a call stands for.
type Mode int

const (
	// Batch is a run of separate commands. The call may stop before its last operation.
	Batch Mode = iota
	// Transaction is a client's whole transaction. If Redis would refuse to
	// queue one of its commands, nothing runs and there are no results.
	Transaction
	// DryRun makes a transaction's checks and runs nothing. It has one result if they pass, else none.
	DryRun
)

// Call is one EVALSHA or EVAL that runs operations in order, each with its own result.
type Call struct {
	Ops   []*Op
	DB    int
	Shard format.Shard
	// WithoutIndexes leaves out the bookkeeping keys, for a user who may not touch them or a slot that is migrating.
	WithoutIndexes bool
	// WithText sends EVAL, for a server that may not have the script.
	WithText bool
	// Shebang has the script tell Redis 7 beforehand that it writes and may grow memory.
	Shebang bool
	Mode    Mode
	// MayUnwrap lets a call of one operation reply with a result that is no array by itself, if there is no more to tell.
	MayUnwrap bool
	// Splices, if set, takes the large arguments, which Append then leaves out.
	Splices *resp.Splices
	// Now is the proxy's estimate of Redis's time in Unix milliseconds, for a server that keeps TIME from scripts.
	Now    int64
	Stream Stream
}

// Script returns the script that the call runs: that of one file of
// scripts/lua/ops if the operations share one, and else the script that has
// them all. Redis keeps every script that it has seen, so there are no others.
func (c *Call) Script() *Script {
	var scripts *batchScripts
	for i, op := range c.Ops {
		if i > 0 && op.Name == c.Ops[i-1].Name {
			continue
		}
		own := operationNamed(op.Name).scripts
		if scripts != nil && scripts != own {
			scripts = c.scriptsOfEverything()
			break
		}
		scripts = own
	}
	if c.Shebang {
		return scripts.withShebang()
	}
	return scripts.ordinary()
}

func (c *Call) scriptsOfEverything() *batchScripts {
	for i, op := range c.Ops {
		isRepeat := i > 0 && op.Name == c.Ops[i-1].Name
		if !isRepeat && operationNamed(op.Name).unified {
			return catalog().everythingUnified
		}
	}
	return catalog().everything
}

// Append appends the whole command.
func (c *Call) Append(dst []byte) []byte {
	e := encoders.Get().(*encoder)
	defer encoders.Put(e)
	return e.append(dst, c)
}

// AppendGuarded appends a native hash write as the EVAL of a short script that
// refuses an extended key. It needs no cached script, so it is safe inside MULTI.
// shebang and splices are those of Call.
func AppendGuarded(dst []byte, command [][]byte, shebang bool, splices *resp.Splices) []byte {
	source := catalog().guarded
	if resp.Is(command[0], "hincrby") {
		source = catalog().guardedCounter
	}
	if shebang {
		source = "#!lua\n" + source
	}
	dst = resp.AppendLength(dst, '*', 3+len(command))
	dst = resp.AppendBulk(resp.AppendBulk(resp.AppendBulk(dst, "EVAL"), source), "1")
	dst = resp.AppendBulk(resp.AppendBulk(dst, command[1]), command[0])
	for _, arg := range command[2:] {
		dst = splices.AppendBulk(dst, arg)
	}
	return dst
}
