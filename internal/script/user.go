package script

import (
	"encoding/binary"
	"math"
	"strings"
	"sync/atomic"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// Wrapped is a user's script with run/shim.lua in front of it.
//
// Redis keeps every script that it has run, and some applications make a new one for each EVAL. So the
// first call runs a form that gets the shim as an argument, and takes Redis no more memory than the user's text.
type Wrapped struct {
	*Script
	// UserSHA is that of the user's own text.
	UserSHA string

	// firstForm is that form, and shimArgument is set only there.
	firstForm    *Wrapped
	shimArgument string

	calls     atomic.Int64
	wasLoaded atomic.Bool
}

// NextForm counts a call, and returns the form in which to send it. isNew says that no call has had that form.
func (w *Wrapped) NextForm() (form *Wrapped, isNew bool) {
	if w.WasLoaded() {
		return w, false
	}
	call := w.calls.Add(1)
	if call == 1 {
		return w.firstForm, true
	}
	return w, call == 2
}

// FirstForm returns the form that takes the shim as an argument.
func (w *Wrapped) FirstForm() *Wrapped { return w.firstForm }

// NoteLoaded says that SCRIPT LOAD has given Redis w, so that no call needs the first form.
func (w *Wrapped) NoteLoaded() { w.wasLoaded.Store(true) }

// WasLoaded reports whether NoteLoaded has been called.
func (w *Wrapped) WasLoaded() bool { return w.wasLoaded.Load() }

// size returns about how much of the proxy's memory w takes.
func (w *Wrapped) size() int {
	if w.firstForm == nil {
		return len(w.Source)
	}
	return len(w.Source) + len(w.firstForm.Source)
}

// Needs says what a user's script needs of the shim.
type Needs struct {
	// Grammar is the Lua that describes the commands that it may call; see lib/parse.lua.
	Grammar string
	// Rare names definitions that it is unlikely to run.
	Rare []string
	// Options is false if none of its calls can give an operation an option.
	Options bool
}

// Wrap puts the shim in front of a user's script.
func Wrap(user *Script, needs Needs) *Wrapped {
	shebang, text := "", user.Source
	if strings.HasPrefix(text, "#!") {
		end := strings.IndexByte(text, '\n') + 1
		shebang, text = text[:end], text[end:]
	}
	shim := linkShim(catalog(), needs)
	whole := New(shebang + beforeShim + shim + afterShim + text)
	first := &Wrapped{Script: New(shebang + shimFromArgument + text), UserSHA: user.SHA}
	// Taking the shim from the whole text saves the cache a copy.
	first.shimArgument = whole.Source[len(shebang)+len(beforeShim):][:len(shim)]
	if shebang != "" {
		// Errors name the shim's line, which has to be the same in both forms.
		first.shimArgument = "\n" + first.shimArgument
	}
	return &Wrapped{Script: whole, UserSHA: user.SHA, firstForm: first}
}

// What stands in front of the user's text has no line break, so errors give the user's own line numbers.
const (
	beforeShim       = "local redis,KEYS=(function()"
	afterShim        = " end)();local server=redis;"
	shimFromArgument = "local redis,KEYS=loadstring(ARGV[1],'@user_script')();table.remove(ARGV,1);local server=redis;"
)

// UserCall is one run of a wrapped script.
type UserCall struct {
	Script     *Wrapped
	Keys, Args [][]byte
	DB         int
	Shard      format.Shard
	// ReadOnly sends EVAL_RO or EVALSHA_RO.
	ReadOnly bool
	// WithoutIndexes, WithText and Now are as in Call.
	WithoutIndexes bool
	WithText       bool
	Now            int64
	Stream         Stream
}

// MostIndexedKeys is how many keys a UserCall can have before their side keys take it past MostWords.
const MostIndexedKeys = (MostWords - 7) / 3

// Append appends the whole command, in the form that run/shim.lua describes.
func (c *UserCall) Append(dst []byte) []byte {
	keys := len(c.Keys)
	if !c.WithoutIndexes {
		keys = 2 + 3*keys
	}
	args, place := len(c.Args)+1, inOutbox
	if c.WithoutIndexes {
		place = inOwnHash
	}
	var eventKeys []byte
	if c.Stream.On() {
		var added int
		eventKeys, added = c.Stream.appendKeys(nil, place, c.Shard)
		keys += added
		args++
	}
	// The shim unfolds the arguments, so it must not be folded itself.
	keptWords := keys
	if c.Script.shimArgument != "" {
		args++
		keptWords++
	}
	start, words := len(dst), 3+keys+args
	dst = resp.AppendLength(dst, '*', words)
	name, body := "evalsha", c.Script.SHA
	if c.WithText {
		name, body = "eval", c.Script.Source
	}
	if c.ReadOnly {
		name += "_ro"
	}
	dst = appendNumber(resp.AppendBulk(resp.AppendBulk(dst, name), body), keys)
	for _, key := range c.Keys {
		dst = resp.AppendBulk(dst, key)
	}
	if !c.WithoutIndexes {
		dst = appendShardKeys(dst, c.Shard)
		for _, key := range c.Keys {
			dst = appendSideKeys(dst, key, indexSides)
		}
	}
	dst = append(dst, eventKeys...)
	if c.Script.shimArgument != "" {
		dst = resp.AppendBulk(dst, c.Script.shimArgument)
	}
	for _, arg := range c.Args {
		dst = resp.AppendBulk(dst, arg)
	}
	if c.Stream.On() {
		dst = c.Stream.appendText(dst, place)
	}
	var buffer [37]byte
	own := binary.BigEndian.AppendUint32(buffer[:0], uint32(len(c.Keys)))
	own = binary.BigEndian.AppendUint32(own, uint32(c.DB))
	own = binary.BigEndian.AppendUint64(own, math.Float64bits(float64(c.Now)))
	own = append(appendNonce(own), flag(c.Stream.On()))
	return fold(resp.AppendBulk(dst, own), start, words, keptWords)
}
