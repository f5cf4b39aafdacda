package script

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Redis runs a script from the top on every call, so each function or variable
// that a script defines costs time even if the call never uses it. So link
// leaves out what a script cannot reach, and has the rest created on first use:
//
//	local _, A, B        -- the lazy table, and the eager definitions
//	_ = {__index = ...}  -- creates value number n and stores it in _[n]
//	setmetatable(_, _)
//	A = ...  B = function ... end
//	the entry point's statements
//
// In the sources, ops is that table. Operations have the same number in every script.

// eager lists the definitions that a call of one write nearly always uses, which cost less up front.
var eager = strings.Fields("runCall earliest expiredCount clock OK")

const lazyTable = "_"

// linker builds one script.
type linker struct {
	library *library
	own     map[string]*definition // those that are not the library's
	// numberOf returns a definition's place in the lazy table, or 0 if it is eager. It is asked once for each.
	numberOf func(*definition) int
	// spelling is what a reference to each definition so far becomes.
	spelling map[*definition][]string
	// inlined names the helpers for inline.go.
	inlined []string

	names       []string // of the eager definitions
	assignments []string // of their values
	lazy        []lazyValue
}

type lazyValue struct {
	number int
	value  []string
}

func newLinker(l *library, own []*definition, numberOf func(*definition) int) *linker {
	k := &linker{library: l, own: map[string]*definition{}, numberOf: numberOf, spelling: map[*definition][]string{}}
	for _, d := range own {
		k.own[d.name] = d
	}
	return k
}

// link returns, on one line, the script that consists of an entry point, some operations, and what those use.
func link(l *library, operations, entry []*definition) string {
	lastNumber := len(l.operations)
	k := newLinker(l, entry, func(d *definition) int {
		switch {
		case d.kind == operation:
			return l.numberOf(d)
		case len(d.value) == 0 || slices.Contains(eager, d.name):
			return 0
		}
		lastNumber++
		return lastNumber
	})
	k.inlined = inlinedHelpers
	for _, d := range operations {
		k.use(d)
	}
	statements := k.expandStatements(entry)
	room := roomForOneFile
	if len(operations) > 0 && operations[0].file != operations[len(operations)-1].file {
		room = roomForAllFiles
	}
	return k.script(room, search(k.lazy), statements)
}

// About so many lazy values does a call create.
const (
	roomForOneFile  = 4
	roomForAllFiles = 16
)

// expandStatements is the last step that includes anything, so it sorts the lazy values.
func (k *linker) expandStatements(entry []*definition) []string {
	var statements []string
	for _, d := range entry {
		if d.kind == statement {
			statements = append(statements, k.expand(d)...)
		}
	}
	slices.SortFunc(k.lazy, func(a, b lazyValue) int { return a.number - b.number })
	return statements
}

// script puts the parts together. create is Lua that sets v to the lazy table's value number n.
// That table begins with room for a power of two of values, which is cheaper than growing to that.
func (k *linker) script(room int, create string, statements []string) string {
	// Lua sizes a table by the items written, and of equal keys the last one counts.
	padding := strings.Repeat("__index=0,", room/2)
	return "local " + strings.Join(append([]string{lazyTable}, k.names...), ",") +
		" _={" + padding + "__index=function(t,n)local v " + create + " t[n]=v return v end}setmetatable(_,_)" +
		join(append(k.assignments, statements...))
}

// search returns the Lua that sets v to value number n, by binary search.
func search(values []lazyValue) string {
	if len(values) == 1 && len(values[0].value) == 0 {
		return ""
	}
	if len(values) == 1 {
		return "v=" + join(values[0].value)
	}
	half := len(values) / 2
	if len(values[half:]) > 1 {
		// The upper half is an "if" too, and "elseif" saves its "end".
		return fmt.Sprintf("if n<%d then %s else%s", values[half].number, search(values[:half]), search(values[half:]))
	}
	return fmt.Sprintf("if n<%d then %s else %s end", values[half].number, search(values[:half]), search(values[half:]))
}

func (k *linker) find(name string) *definition {
	if d := k.own[name]; d != nil {
		return d
	}
	return k.library.byName[name]
}

// inlinedHelper returns the definition of name if its calls are to be replaced with its body, and else nil.
func (k *linker) inlinedHelper(name string) *definition {
	if !slices.Contains(k.inlined, name) {
		return nil
	}
	return k.find(name)
}

// expand returns the value of d with its references spelled out, and includes what they name.
func (k *linker) expand(d *definition) []string {
	for _, name := range d.locals {
		if hidden := k.find(name); hidden != nil {
			panic(fmt.Sprintf("%s: a local of %s has the name of %s in %s", d.file, d.name, name, hidden.file))
		}
	}
	var tokens []string
	for _, token := range inlineCalls(d.value, k.inlinedHelper) {
		name, isReference := strings.CutPrefix(token, "@")
		switch {
		case !isReference:
			tokens = append(tokens, token)
		case name == "ops":
			tokens = append(tokens, lazyTable)
		case k.find(name) == nil:
			panic(fmt.Sprintf("%s: %s uses %s, which is not defined", d.file, d.name, name))
		default:
			tokens = append(tokens, k.use(k.find(name))...)
		}
	}
	return tokens
}

// use includes d in the script, and returns how to refer to it.
func (k *linker) use(d *definition) []string {
	if k.spelling[d] != nil {
		return k.spelling[d]
	}
	switch {
	case d.kind == constant && len(d.value) == 1:
		k.spelling[d] = k.expand(d)
	case d.kind == constant:
		k.spelling[d] = slices.Concat([]string{"("}, k.expand(d), []string{")"})
	default:
		k.add(d)
	}
	return k.spelling[d]
}

func (k *linker) add(d *definition) {
	if number := k.numberOf(d); number == 0 {
		k.addEager(d)
	} else {
		k.addLazy(d, number)
	}
}

func (k *linker) addLazy(d *definition, number int) {
	k.spelling[d] = []string{lazyTable, "[", strconv.Itoa(number), "]"}
	value := k.expand(d)
	k.lazy = append(k.lazy, lazyValue{number: number, value: value})
}

// addEager assigns d after the definitions that its value uses.
func (k *linker) addEager(d *definition) {
	name := shortName(len(k.names), 'A')
	k.names = append(k.names, name)
	k.spelling[d] = []string{name}
	value := k.expand(d)
	if len(value) > 0 {
		k.assignments = append(append(k.assignments, name, "="), value...)
	}
}
