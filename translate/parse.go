package translate

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strconv"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// kind is what an argument has to be. Each has a check of the same name in lib/parse.lua.
type kind string

const (
	textKind    kind = "text"
	fieldKind   kind = "field"
	integerKind kind = "integer"
	floatKind   kind = "float"
	wordKind    kind = "word"
	cursorKind  kind = "cursor"
)

type param struct {
	name     string
	kind     kind // empty for an option that takes no value
	min, max int64
	words    []string
	// err is for an argument that is not of the kind. It defaults to, and one out of range gets, a syntax error.
	err string
	// as passes a positional argument on as the option of that name.
	as string
}

type option struct {
	name string
	// Options of one group exclude each other. The default is a group of its own.
	group    string
	once     bool // otherwise it may be repeated, and the last counts
	required bool // some option of its group has to be given
	param    param
}

func (o *option) groupName() string { return cmp.Or(o.group, o.name) }

func flag(name, group string) option { return option{name: name, group: group} }

func once(options ...option) []option {
	for i := range options {
		options[i].once = true
	}
	return options
}

func required(options []option) []option {
	for i := range options {
		options[i].required = true
	}
	return options
}

func integer(name, err string) param {
	return param{name: name, kind: integerKind, min: math.MinInt64, max: math.MaxInt64, err: err}
}

func atLeast(name string, least int64) param {
	return param{name: name, kind: integerKind, min: least, max: math.MaxInt64}
}

func float(name, err string) param { return param{name: name, kind: floatKind, err: err} }

// What strtold takes whole, less NaN. The modules read the empty string as 0.
var floatSyntax = regexp.MustCompile(
	`^(?i:[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|0x([\da-f]+\.?[\da-f]*|\.[\da-f]+)(p[+-]?\d+)?|inf|infinity))?$`)

const maxFloatText = 5119

// check returns the argument as an operation wants it, or an error text.
func (p *param) check(arg []byte) ([]byte, string) {
	ok := true
	switch p.kind {
	case fieldKind:
		arg = format.Escape(arg)
	case integerKind:
		var n int64
		if n, ok = resp.ParseInt(arg); ok && (n < p.min || n > p.max) {
			return nil, errSyntax
		}
	case floatKind:
		ok = len(arg) <= maxFloatText && floatSyntax.Match(arg)
	case wordKind:
		ok = slices.ContainsFunc(p.words, func(word string) bool { return resp.Is(arg, word) })
	case cursorKind:
		_, err := strconv.ParseUint(string(arg), 10, 64)
		ok = err == nil
	}
	if !ok {
		return nil, cmp.Or(p.err, errSyntax)
	}
	return arg, ""
}

// span returns how few and how many arguments may follow the key.
func (f *form) span() (least, most int) {
	least, most = len(f.params), f.most
	if len(f.options) > 0 && f.options[0].required {
		least += 2
	}
	if most == 0 && (f.repeats || len(f.options) > 0) {
		return least, math.MaxInt32
	}
	return least, max(least, most)
}

// arity is in Redis's notation.
func (c *command) arity() int {
	least, most := c.span()
	switch {
	case c.keyless != nil:
		return 1
	case c.native != nil:
		return c.native.arity
	case least == most:
		return 2 + least
	}
	return -2 - least
}

func (c *command) formFor(args [][]byte) *form {
	if c.variant != nil {
		if _, err := c.variant.params[0].check(args[2]); err == "" {
			return c.variant
		}
	}
	return &c.form
}

type setting struct {
	name   string
	value  []byte
	option *option // nil for a positional argument
}

// deadline returns the Unix milliseconds that an expiry names, where that takes no clock, and otherwise 0.
func (s setting) deadline() int64 {
	switch {
	case s.name == "pxat":
		return max(s.number(), 1)
	case s.name == "exat":
		return max(min(s.number(), math.MaxInt64/1000)*1000, 1)
	case (s.name == "ex" || s.name == "px") && string(s.value) == "0":
		return 1
	}
	return 0
}

func (s setting) number() int64 {
	n, _ := resp.ParseInt(s.value)
	return n
}

// request is a parsed command.
type request struct {
	*form
	module bool
	given  [8]setting // one for each group at most
	count  int
}

// get returns the value of an option, and whether it was given.
func (q *request) get(name string) ([]byte, bool) {
	for _, s := range q.given[:q.count] {
		if s.name == name {
			return s.value, true
		}
	}
	return nil, false
}

// parse reads what follows the key, and appends the positional arguments to
// list. It returns an error text, or "".
func (q *request) parse(name string, args [][]byte, list *[][]byte) string {
	positional := len(q.params)
	if least, most := q.span(); len(args) < least || len(args) > most || q.repeats && len(args)%positional != 0 {
		return errArity(name)
	}
	if q.repeats {
		positional = len(args)
	}
	for i, arg := range args[:positional] {
		p := &q.params[i%len(q.params)]
		checked, err := p.check(arg)
		switch {
		case err != "":
			return err
		case p.as != "":
			q.given[q.count] = setting{name: p.as, value: checked}
			q.count++
		default:
			*list = append(*list, checked)
		}
	}
	return q.parseOptions(args[positional:])
}

func (q *request) parseOptions(args [][]byte) string {
	for len(args) > 0 {
		o := q.option(args[0])
		if o == nil || o.param.kind != "" && len(args) < 2 {
			return errSyntax
		}
		s := setting{name: o.name, option: o}
		if args = args[1:]; o.param.kind != "" {
			s.value, args = args[0], args[1:]
		}
		at := 0
		for at < q.count && (q.given[at].option == nil || q.given[at].option.groupName() != o.groupName()) {
			at++
		}
		if at < q.count && (q.given[at].option != o || o.once) {
			return errSyntax
		}
		q.given[at], q.count = s, max(q.count, at+1)
	}
	for _, s := range q.given[:q.count] {
		if s.option != nil {
			if _, err := s.option.param.check(s.value); err != "" {
				return err
			}
		}
	}
	return ""
}

func (f *form) option(word []byte) *option {
	for i := range f.options {
		if resp.Is(word, f.options[i].name) {
			return &f.options[i]
		}
	}
	return nil
}
