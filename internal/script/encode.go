package script

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// encoder writes a Call in the form that run/batch.lua describes. Each string
// in KEYS and ARGV costs Redis time, so neighbours share their keys and options.
type encoder struct {
	program program

	keys     []byte // the bulk strings of KEYS
	keyCount int
	// lastKey is at lastKeyAt in KEYS, and lastSides side keys follow it.
	lastKey              []byte
	lastKeyAt, lastSides int

	// options holds the strings of options end to end, and optionEnds where each ends.
	options    []byte
	optionEnds []int
	withTime   bool

	recent recentOperation
}

// recentOperation saves looking up a name again, since neighbours mostly have the same.
type recentOperation struct {
	name string
	info *opInfo
}

func (r *recentOperation) named(name string) *opInfo {
	if name != r.name || r.info == nil {
		r.info = operationNamed(name)
		r.name = name
	}
	return r.info
}

var encoders = sync.Pool{New: func() any { return new(encoder) }}

func (e *encoder) append(dst []byte, c *Call) []byte {
	probe := c.probeTime()
	withIndexes, withCheck := probe == probeFirst, false
	lastArg := 1 // The program comes first.
	for _, op := range c.Ops {
		lastArg += op.argumentCount()
		withIndexes = withIndexes || e.recent.named(op.Name).sides != nil
		withCheck = withCheck || op.IsNative() && c.Mode != Batch
	}
	// Only an operation that uses the indexes can find an expired field.
	withEvents := withIndexes && c.Stream.On()
	withIndexes = withIndexes && !c.WithoutIndexes

	header := append(e.program.bytes[:0], byte(c.Mode), flag(withIndexes), byte(probe), flag(withCheck), 0)
	header = appendNonce(binary.BigEndian.AppendUint32(header, uint32(c.DB)))
	header = binary.BigEndian.AppendUint64(header, math.Float64bits(float64(c.Now)))
	header = append(header, flag(withEvents))
	*e = encoder{program: program{bytes: header}, keys: e.keys[:0], options: e.options[:0], optionEnds: e.optionEnds[:0], recent: e.recent}
	if withIndexes {
		e.keys, e.keyCount = appendShardKeys(e.keys, c.Shard), 2
	}
	for i, op := range c.Ops {
		if i > 0 && op.isLike(c.Ops[i-1]) {
			e.program.add(e.stepLikeLast(op, withIndexes))
		} else {
			e.program.add(e.stepOf(op, lastArg, withIndexes))
		}
	}
	e.program.bytes[withTimeOffset] = flag(e.withTime)
	if c.MayUnwrap && len(c.Ops) == 1 && c.Mode == Batch && !c.Ops[0].IsNative() && !e.withTime {
		e.program.makeSingle()
	}
	e.lastKey = nil
	if withEvents {
		var added int
		e.keys, added = c.Stream.appendKeys(e.keys, c.eventPlace(), c.Shard)
		e.keyCount += added
	}

	start, words := len(dst), 3+e.keyCount+lastArg+len(e.optionEnds)+int(flag(withEvents))
	dst = resp.AppendLength(dst, '*', words)
	if c.WithText {
		dst = resp.AppendBulk(resp.AppendBulk(dst, "EVAL"), c.Script().Source)
	} else {
		dst = resp.AppendBulk(resp.AppendBulk(dst, "EVALSHA"), c.Script().SHA)
	}
	dst = append(appendNumber(dst, e.keyCount), e.keys...)
	dst = resp.AppendBulk(dst, e.program.bytes)
	for _, op := range c.Ops {
		dst = op.appendArguments(dst, c.Splices)
	}
	for i := range e.optionEnds {
		dst = resp.AppendBulk(dst, e.optionsAt(i))
	}
	if withEvents {
		dst = c.Stream.appendText(dst, c.eventPlace())
	}
	return fold(dst, start, words, e.keyCount)
}

func (c *Call) eventPlace() eventPlace {
	switch {
	case c.WithoutIndexes:
		return inOwnHash
	case c.Ops[0].WritesStream:
		return inStream
	}
	return inOutbox
}

// probeTime says when the script asks whether Redis accepts writes that add data.
type probeTime byte

const (
	probeNever probeTime = iota
	probeFirst
	probeIfFirstFails
)

func (c *Call) probeTime() probeTime {
	mustAsk := c.Mode != Batch
	for _, op := range c.Ops {
		switch {
		case op.Frees:
			mustAsk = mustAsk || op.Name != "fetch"
		case mustAsk && c.Mode != DryRun && c.Ops[0].alwaysAddsData():
			return probeIfFirstFails
		case mustAsk:
			return probeFirst
		}
	}
	return probeNever
}

// alwaysAddsData reports whether o cannot succeed unless Redis accepts such writes.
func (o *Op) alwaysAddsData() bool {
	if o.IsNative() {
		return resp.Is(o.Args[0], "set") || resp.Is(o.Args[0], "hset")
	}
	conditional := bytes.Contains(o.Options, []byte(" nx=")) || bytes.Contains(o.Options, []byte(" xx="))
	return operationNamed(o.Name).plain != nil && !conditional
}

// IsNative reports whether o runs one of Redis's own commands.
func (o *Op) IsNative() bool { return o.Name == "native" || o.Name == "guard" }

// beginsWithKey reports whether o is a native command whose first argument need not be sent, since it is in KEYS.
func (o *Op) beginsWithKey() bool {
	return o.IsNative() && len(o.Keys) > 0 && len(o.Args) > 1 && bytes.Equal(o.Args[1], o.Keys[0])
}

func (o *Op) argumentCount() int {
	if o.beginsWithKey() {
		return len(o.Args) - 1
	}
	return len(o.Args)
}

func (o *Op) appendArguments(dst []byte, splices *resp.Splices) []byte {
	args := o.Args
	if o.beginsWithKey() {
		dst, args = resp.AppendBulk(dst, args[0]), args[2:]
	}
	for _, arg := range args {
		dst = splices.AppendBulk(dst, arg)
	}
	return dst
}

// stepOf adds the keys and options of op. Options follow ARGV[lastArg].
func (e *encoder) stepOf(op *Op, lastArg int, withIndexes bool) step {
	info := e.recent.named(op.Name)
	s := step{number: info.number, width: op.argumentCount(), frees: op.Frees}
	s.keyStep = e.addKeys(op.Keys, info.sidesIf(withIndexes))
	s.optionsAt, s.time = e.addOptions(op, info.plain != nil)
	switch {
	case s.optionsAt != 0:
		s.optionsAt += lastArg
	case info.plain != nil:
		s.number = info.plain.number
	}
	switch {
	case op.Name == "guard":
		s.native = keyLeftOut
	case op.beginsWithKey():
		s.native, s.number = keyLeftOut, operationNamed("keyed").number
	case op.Name == "native":
		s.native = wholeCommand
	}
	return s
}

// isLike reports whether the steps of two operations can differ in nothing but their keys.
func (o *Op) isLike(other *Op) bool {
	sameShape := len(o.Keys) == len(other.Keys) && len(o.Args) == len(other.Args) && o.Frees == other.Frees
	argumentsMatter := o.IsNative() || o.setsManyFields()
	return sameShape && o.Name == other.Name && !argumentsMatter && bytes.Equal(o.Options, other.Options)
}

func (o *Op) setsManyFields() bool { return strings.HasSuffix(o.Name, "exhmset") }

// stepLikeLast is stepOf for an operation that is like the one before, whose options need not be read again.
func (e *encoder) stepLikeLast(op *Op, withIndexes bool) step {
	s := e.program.last
	s.keyStep = e.addKeys(op.Keys, e.recent.named(op.Name).sidesIf(withIndexes))
	return s
}

func (info *opInfo) sidesIf(withIndexes bool) []format.Side {
	if withIndexes {
		return info.sides
	}
	return nil
}

// addKeys returns how far in KEYS the first of keys is from that of the operation before.
func (e *encoder) addKeys(keys [][]byte, sides []format.Side) (keyStep int) {
	if len(keys) == 0 || len(keys) == 1 && e.lastKeyAt != 0 && len(sides) <= e.lastSides && bytes.Equal(keys[0], e.lastKey) {
		return 0
	}
	keyStep = e.keyCount + 1 - e.lastKeyAt
	e.lastKey, e.lastKeyAt, e.lastSides = keys[0], e.keyCount+1, len(sides)
	for _, key := range keys {
		e.keys = appendSideKeys(resp.AppendBulk(e.keys, key), key, sides)
		e.keyCount += 1 + len(sides)
	}
	return keyStep
}

// Comparing with only the latest strings of options keeps a call linear.
const optionsCompared = 8

// addOptions returns which string of options is op's, counting from 1, or 0 if
// it needs none. An ordinary expiry is returned as a number instead, so that
// operations that differ only in that still share a string.
func (e *encoder) addOptions(op *Op, hasShortCut bool) (position int, time int64) {
	start := len(e.options)
	for option := range op.eachOption {
		name, value := cutAt(option, '=')
		ms, absolute := ordinaryExpiry(name, value)
		switch {
		case string(name) == "clock":
			e.withTime = true
		case ms == 0:
			e.options = appendOption(e.options, name, value)
		case absolute:
			e.options = appendOption(e.options, []byte("absolute"), nil)
		}
		time = max(time, ms)
	}
	if len(op.Keys) > 1 && !op.IsNative() {
		var digits [20]byte
		e.options = appendOption(e.options, []byte("keys"), strconv.AppendInt(digits[:0], int64(len(op.Keys)), 10))
	}
	if op.setsManyFields() && mayRepeatField(op.Args) {
		e.options = appendOption(e.options, []byte("repeats"), nil)
	}
	// The dialects differ only where there are other options.
	if hasShortCut && string(e.options[start:]) == "module\x00\x00" {
		e.options = e.options[:start]
	}
	if len(e.options) == start {
		return 0, time
	}
	for i := max(0, len(e.optionEnds)-optionsCompared); i < len(e.optionEnds); i++ {
		if bytes.Equal(e.optionsAt(i), e.options[start:]) {
			e.options = e.options[:start]
			return i + 1, time
		}
	}
	e.optionEnds = append(e.optionEnds, len(e.options))
	return len(e.optionEnds), time
}

// appendOption ends the name and the value with a NUL each.
func appendOption(dst, name, value []byte) []byte {
	return append(append(append(append(dst, name...), 0), value...), 0)
}

func (e *encoder) optionsAt(i int) []byte {
	if i == 0 {
		return e.options[:e.optionEnds[0]]
	}
	return e.options[e.optionEnds[i-1]:e.optionEnds[i]]
}

// Up to this many milliseconds, a deadline is a Lua number; see lib/integer.lua.
const longestOrdinaryExpiry = 1e14

// ordinaryExpiry returns the milliseconds of an expiry option. It returns 0 for
// another option, and for an amount that needs the care of lib/options.lua.
func ordinaryExpiry(name, value []byte) (ms int64, absolute bool) {
	unit := int64(1)
	switch string(name) {
	case "ex", "exat":
		unit = 1000
	case "px", "pxat":
	default:
		return 0, false
	}
	amount, _ := resp.ParseInt(value)
	if amount < 1 || amount > longestOrdinaryExpiry/unit {
		return 0, false
	}
	return amount * unit, bytes.HasSuffix(name, []byte("at"))
}

// mayRepeatField reports whether fields and values name a field twice, or are too many to compare.
func mayRepeatField(pairs [][]byte) bool {
	if len(pairs) > 64 {
		return true
	}
	for i := 0; i < len(pairs); i += 2 {
		for j := 0; j < i; j += 2 {
			if slices.Equal(pairs[i], pairs[j]) {
				return true
			}
		}
	}
	return false
}

func flag(set bool) byte {
	if set {
		return 1
	}
	return 0
}

func appendNumber(dst []byte, n int) []byte {
	var buffer [20]byte
	return resp.AppendBulk(dst, strconv.AppendInt(buffer[:0], int64(n), 10))
}

// appendShardKeys appends the names of level one and the registry.
func appendShardKeys(dst []byte, shard format.Shard) []byte {
	var buffer [32]byte
	dst = resp.AppendBulk(dst, shard.AppendDueKey(buffer[:0]))
	return resp.AppendBulk(dst, shard.AppendRegistryKey(buffer[:0]))
}

func appendSideKeys(dst, key []byte, sides []format.Side) []byte {
	if len(sides) == 0 {
		return dst
	}
	slot := format.Slot(key)
	for _, side := range sides {
		dst = resp.AppendLength(dst, '$', format.SideKeyLen(slot, key))
		dst = append(format.AppendSideKey(dst, side, slot, key), '\r', '\n')
	}
	return dst
}

var (
	noncePrefix = rand.Text()[:10]
	nonceCount  atomic.Uint64
)

// appendNonce appends 20 characters that no other script call, of any proxy, is given.
func appendNonce(dst []byte) []byte {
	const firstOfNineDigits = 36 * 36 * 36 * 36 * 36 * 36 * 36 * 36
	dst = strconv.AppendUint(append(dst, noncePrefix...), firstOfNineDigits+nonceCount.Add(1), 36)
	return append(dst, '.')
}
