package harness

import (
	"bufio"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Reply is one RESP2 or RESP3 value.
type Reply struct {
	Kind  byte    // the type byte, such as '+' or '*'
	Null  bool    // $-1, *-1 or _
	Text  string  // of anything but an aggregate
	Int   int64   // of an integer
	Items []Reply // of an aggregate; a map's keys and values alternate
	Raw   string  // the bytes as received
}

// ReadReply reads one value. It works on the commands that a mock server receives, too.
func ReadReply(in *bufio.Reader) (Reply, error) {
	line, err := in.ReadString('\n')
	if err != nil {
		return Reply{}, err
	}
	if len(line) < 3 || line[len(line)-2] != '\r' {
		return Reply{}, fmt.Errorf("malformed line %q", line)
	}
	r, head := Reply{Kind: line[0], Raw: line}, line[1:len(line)-2]
	switch r.Kind {
	case '+', '-', ',', '#', '(':
		r.Text = head
	case '_':
		r.Null = true
	case ':':
		r.Text = head
		r.Int, err = strconv.ParseInt(head, 10, 64)
	case '$', '=', '!', '*', '%', '~', '>', '|':
		err = r.readBody(in, head)
	default:
		err = fmt.Errorf("unknown type in %q", line)
	}
	return r, err
}

func (r *Reply) readBody(in *bufio.Reader, head string) error {
	size, err := strconv.Atoi(head)
	if err != nil || size < -1 {
		return fmt.Errorf("malformed length in %q", r.Raw)
	}
	if r.Null = size == -1; r.Null {
		return nil
	}
	var raw strings.Builder
	raw.WriteString(r.Raw)
	if !r.isAggregate() {
		body := make([]byte, size+2)
		if _, err := io.ReadFull(in, body); err != nil {
			return err
		}
		if string(body[size:]) != "\r\n" {
			return fmt.Errorf("the string of %q does not end in CRLF", r.Raw)
		}
		raw.Write(body)
		r.Raw = raw.String()
		r.Text = r.Raw[len(r.Raw)-len(body) : len(r.Raw)-2]
		return nil
	}
	if r.Kind == '%' || r.Kind == '|' {
		size *= 2
	}
	for range size {
		item, err := ReadReply(in)
		if err != nil {
			return err
		}
		r.Items = append(r.Items, item)
		raw.WriteString(item.Raw)
	}
	r.Raw = raw.String()
	return nil
}

func (r Reply) isAggregate() bool { return strings.IndexByte("*%~>|", r.Kind) >= 0 }

// IsError reports whether the reply is an error.
func (r Reply) IsError() bool { return r.Kind == '-' || r.Kind == '!' }

// Strings returns the Text of each item.
func (r Reply) Strings() []string {
	texts := make([]string, len(r.Items))
	for i, item := range r.Items {
		texts[i] = item.Text
	}
	return texts
}

// Get returns the value of key in a map or a flat array of pairs, or the zero Reply.
func (r Reply) Get(key string) Reply {
	for i := 0; i+1 < len(r.Items); i += 2 {
		if r.Items[i].Text == key {
			return r.Items[i+1]
		}
	}
	return Reply{}
}

// Field returns the value of a "name:value" line in text such as INFO's, or "".
func (r Reply) Field(name string) string {
	for line := range strings.Lines(r.Text) {
		if value, ok := strings.CutPrefix(line, name+":"); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// Sorted returns the reply with its items sorted by Text in groups of that size, for replies whose
// order is not defined. Raw stays as received.
func (r Reply) Sorted(group int) Reply {
	groups := slices.SortedFunc(slices.Chunk(r.Items, group), func(a, b []Reply) int {
		return strings.Compare(a[0].Text, b[0].Text)
	})
	r.Items = slices.Concat(groups...)
	return r
}

// unordered gives, for replies with no defined order, how many items belong together.
var unordered = map[string]int{"EXHKEYS": 1, "EXHVALS": 1, "EXHGETALL": 2, "EXHGETALLWITHVER": 3, "KEYS": 1}

// InOrder sorts the reply if it is that of KEYS or of a command that lists a whole TairHash.
func (r Reply) InOrder(command string) Reply {
	if group := unordered[strings.ToUpper(command)]; group > 0 {
		return r.Sorted(group)
	}
	return r
}

// String prints the reply on one line:
//
//	+OK   -ERR no such key   :1   $value   $"two words"   $""   nil   nil-array   [$a :1 []]
//	null   ,1.5   #t   %[$key :1]   ~[$member]   >[$message $channel $text]     (RESP3)
//
// Strings are quoted as in Go when they need it. An empty status is +"".
func (r Reply) String() string {
	switch {
	case r.Kind == 0:
		return "(no reply)"
	case r.Kind == '_':
		return "null"
	case r.Null && r.Kind == '$':
		return "nil"
	case r.Null:
		return "nil-array"
	case r.isAggregate():
		items := make([]string, len(r.Items))
		for i, item := range r.Items {
			items[i] = item.String()
		}
		return strings.TrimPrefix(string(r.Kind), "*") + "[" + strings.Join(items, " ") + "]"
	case r.Kind == '$' || r.Kind == '=' || r.Text == "":
		return string(r.Kind) + Quote(r.Text)
	}
	return string(r.Kind) + r.Text
}

var wildcard = regexp.MustCompile(`\.\.\.|:(\d+)\.\.(\d+)`)

// Matches compares String with want, in which "..." stands for any text and ":95..100" for an
// integer in that range.
func (r Reply) Matches(want string) bool {
	if !strings.Contains(want, "..") {
		return r.String() == want
	}
	var ranges [][]string
	pattern, literals := "(?s)^", wildcard.Split(want, -1)
	for i, found := range wildcard.FindAllStringSubmatch(want, -1) {
		pattern += regexp.QuoteMeta(literals[i])
		if found[0] == "..." {
			pattern += ".*"
		} else {
			pattern += `:(\d+)`
			ranges = append(ranges, found[1:])
		}
	}
	pattern += regexp.QuoteMeta(literals[len(literals)-1]) + "$"
	got := regexp.MustCompile(pattern).FindStringSubmatch(r.String())
	if got == nil {
		return false
	}
	number := func(digits string) uint64 {
		n, _ := strconv.ParseUint(digits, 10, 64) // too many digits give the largest value
		return n
	}
	for i, span := range ranges {
		if n := number(got[i+1]); n < number(span[0]) || n > number(span[1]) {
			return false
		}
	}
	return true
}

// Quote returns text as one word of a command line or a printed reply.
func Quote(text string) string {
	special := func(c rune) bool { return c <= ' ' || c > '~' || strings.ContainsRune(`"[]\`+"`", c) }
	if text == "" || strings.ContainsFunc(text, special) {
		return strconv.QuoteToASCII(text)
	}
	return text
}

// Words splits a command line at spaces. A word may be a Go string literal. It panics on a bad one.
func Words(line string) []string {
	var words []string
	for line = strings.TrimSpace(line); line != ""; line = strings.TrimSpace(line) {
		if line[0] != '"' && line[0] != '`' {
			var word string
			word, line, _ = strings.Cut(line, " ")
			words = append(words, word)
			continue
		}
		literal, err := strconv.QuotedPrefix(line)
		if err != nil {
			panic(fmt.Sprintf("bad quoting at %s", line))
		}
		word, _ := strconv.Unquote(literal) // QuotedPrefix has checked it
		words, line = append(words, word), line[len(literal):]
	}
	return words
}

// Line is the inverse of Words.
func Line(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = Quote(word)
	}
	return strings.Join(quoted, " ")
}
