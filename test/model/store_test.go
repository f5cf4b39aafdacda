package model

import (
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// The model returns replies as patterns for harness.Reply.Matches. It takes only well-formed commands.
const (
	ok         = "+OK"
	null       = "nil"
	stale      = "-ERR update version is stale"
	overflow   = "-ERR increment or decrement would overflow"
	notInteger = "-ERR value is not an integer"
	wrongType  = "-WRONGTYPE Operation against a key holding the wrong kind of value"
	anyError   = "-ERR ..."
)

func number[N int | int64](n N) string { return fmt.Sprint(":", n) }
func bulk(text string) string          { return "$" + harness.Quote(text) }
func array(items ...string) string     { return "[" + strings.Join(items, " ") + "]" }

func boolean(b bool) string {
	if b {
		return ":1"
	}
	return ":0"
}

// lifetime stands in for a clock. Generated deadlines are either long past or so far off that the time
// a test takes cannot confuse two of them.
type lifetime int64 // in seconds, or:

const (
	forever lifetime = 0
	expired lifetime = -1
	slack            = 900 // seconds that a sequence may take
)

// left is the reply to a TTL command that counts in 1/perSecond seconds.
func (l lifetime) left(perSecond int64) string {
	if l == forever {
		return ":-1"
	}
	return fmt.Sprintf(":%d..%d", (int64(l)-slack)*perSecond, int64(l)*perSecond)
}

// cell is a field of a TairHash, or the content of a string.
type cell struct {
	value   string
	version int64
	life    lifetime
}

// The kinds of key, as TYPE names them.
const (
	tairHash     = "tairhash-"
	tairString   = "exstrtype"
	nativeString = "string"
	nativeHash   = "hash"
)

type entry struct {
	kind   string
	cell   // the key's TTL, and a string's value and version
	flags  string
	fields map[string]cell
}

type store struct {
	module bool // the dialect
	keys   map[string]*entry
	now    int64 // Unix seconds, from which absolute deadlines are counted
	// reaped lists the expired fields that the latest command has met, and so deleted.
	reaped []string
}

// apply runs one command and returns its reply.
func (s *store) apply(args []string) string {
	s.reaped = nil
	name := args[0]
	switch {
	case strings.HasPrefix(name, "EXH"):
		return s.typed(tairHash, args, s.hashCommand)
	case name == "CAS" || name == "CAD" || name == "GET":
		return s.typed(nativeString, args, s.nativeCommand)
	case name == "HSET" || name == "HGET":
		return s.typed(nativeHash, args, s.nativeCommand)
	case strings.HasPrefix(name, "EX") && name != "EXISTS" && name != "EXPIRE":
		return s.typed(tairString, args, s.stringCommand)
	}
	return s.keyCommand(name, args[1:])
}

// call is a command on a key of the right kind.
type call struct {
	name, key string
	args      []string // those after the key
	*entry             // a blank one if the key does not exist
	exists    bool
}

func (s *store) typed(kind string, args []string, command func(call) string) string {
	e, exists := s.keys[args[1]]
	if !exists {
		e = &entry{kind: kind, flags: "0", fields: map[string]cell{}}
	} else if e.kind != kind {
		return wrongType
	}
	reply := command(call{args[0], args[1], args[2:], e, exists})
	if kind == tairHash || kind == nativeHash {
		s.keys[args[1]] = e
		if len(e.fields) == 0 {
			delete(s.keys, args[1])
		}
	}
	return reply
}

func (s *store) nativeCommand(c call) string {
	switch c.name {
	case "HSET":
		_, had := c.fields[c.args[0]]
		c.fields[c.args[0]] = cell{value: c.args[1]}
		return boolean(!had)
	case "HGET":
		f, has := c.fields[c.args[0]]
		return either(has, bulk(f.value), null)
	case "GET":
		return either(c.exists, bulk(c.value), null)
	}
	switch {
	case !c.exists:
		return ":-1"
	case c.value != c.args[0]:
		return ":0"
	case c.name == "CAD":
		delete(s.keys, c.key)
	default:
		c.value, c.life = c.args[1], s.lifetime(parse(c.args[2:]), c.life)
	}
	return ":1"
}

func (s *store) keyCommand(name string, args []string) string {
	switch name {
	case "DBSIZE":
		return number(len(s.keys))
	case "KEYS":
		return array(mapped(slices.Sorted(maps.Keys(s.keys)), bulk)...)
	case "SET":
		s.keys[args[0]] = &entry{kind: nativeString, cell: cell{value: args[1]}}
		return ok
	case "DEL", "UNLINK":
		before := len(s.keys)
		maps.DeleteFunc(s.keys, func(key string, _ *entry) bool { return slices.Contains(args, key) })
		return number(before - len(s.keys))
	}
	e := s.keys[args[0]]
	if e == nil {
		const noKey = "-ERR no such key"
		if reply, special := map[string]string{"TYPE": "+none", "TTL": ":-2", "RENAME": noKey, "RENAMENX": noKey}[name]; special {
			return reply
		}
		return ":0"
	}
	switch name {
	case "TYPE":
		return "+" + e.kind
	case "TTL":
		return e.life.left(1)
	case "EXPIRE":
		e.life = lifetime(integer(args[1]))
	case "PERSIST":
		had := e.life != forever
		e.life = forever
		return boolean(had)
	case "RENAME", "RENAMENX", "COPY":
		if s.keys[args[1]] != nil && name != "RENAME" && !slices.Contains(args[2:], "REPLACE") {
			return ":0"
		}
		twin := *e
		twin.fields = maps.Clone(e.fields)
		if name != "COPY" {
			delete(s.keys, args[0])
		}
		s.keys[args[1]] = &twin
	}
	return either(name == "RENAME", ok, ":1")
}

// options maps each option given to its argument, or to "yes" if it takes none.
type options map[string]string

func parse(args []string) options {
	o := options{}
	for i := 0; i < len(args); i++ {
		if name := args[i]; slices.Contains(strings.Fields("NX XX KEEPTTL NOACTIVE NONEGATIVE WITHVERSION WITHFLAGS"), name) {
			o[name] = "yes"
		} else {
			i++
			o[name] = args[i]
		}
	}
	return o
}

func (o options) has(name string) bool { return o[name] != "" }

// stopped applies NX and XX.
func (o options) stopped(exists bool) bool { return o.has(either(exists, "NX", "XX")) }

// lifetime applies the expiry options to a field or key whose lifetime was current.
func (s *store) lifetime(o options, current lifetime) lifetime {
	for unit, perSecond := range map[string]int64{"EX": 1, "PX": 1000, "EXAT": 1, "PXAT": 1000} {
		switch n := integer(o[unit]); {
		case !o.has(unit):
		case n == 0:
			return either(s.module, expired, forever)
		case strings.HasSuffix(unit, "AT"):
			return max(lifetime(n/perSecond-s.now), expired)
		default:
			return lifetime(n / perSecond)
		}
	}
	return either(o.has("KEEPTTL"), current, forever)
}

// nextVersion applies VER, ABS and GT. It returns the version after the write, or the refusal.
func nextVersion(o options, current int64, exists bool) (version int64, refusal string) {
	switch ver := integer(o["VER"]); {
	case exists && ver != 0 && ver != current, exists && o.has("GT") && integer(o["GT"]) <= current:
		return 0, stale
	case o.has("ABS") || o.has("GT"):
		return integer(o["ABS"] + o["GT"]), ""
	case current+1 < current:
		return 0, anyError
	}
	return current + 1, ""
}

// add returns value plus step within the bounds MIN and MAX, or the refusal.
func add(value, step string, o options, float bool) (sum, refusal string) {
	exact := func(text string) *big.Rat {
		n, _ := new(big.Rat).SetString(text) // nil if it is no number
		return n
	}
	if !float && strconv.FormatInt(integer(value), 10) != value {
		return "", notInteger
	}
	n := exact(value)
	if n == nil {
		return "", "-ERR value is not a... float"
	}
	n.Add(n, exact(step))
	if !float && !n.Num().IsInt64() || o.has("MIN") && n.Cmp(exact(o["MIN"])) < 0 || o.has("MAX") && n.Cmp(exact(o["MAX"])) > 0 {
		return "", overflow
	}
	return strings.TrimSuffix(strings.TrimRight(n.FloatString(17), "0"), "."), ""
}

func integer(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64) // an option that is absent counts as 0
	return n
}

func either[T any](first bool, a, b T) T {
	if first {
		return a
	}
	return b
}

func mapped(texts []string, f func(string) string) []string {
	out := make([]string, len(texts))
	for i, text := range texts {
		out[i] = f(text)
	}
	return out
}
