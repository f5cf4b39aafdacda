package resp

import (
	"bytes"
	"errors"
)

// ErrBadReply means that the server is not speaking RESP.
var ErrBadReply = errors.New("the server's reply is not in the Redis protocol")

// No sound reply declares a length near this; refusing it keeps sums from overflowing.
const maxDeclared = 1 << 40

// Scanner finds where replies end. The zero value is ready to use.
type Scanner struct {
	checked int   // how much of an incomplete reply is known to be sound
	owed    int64 // how many values follow that part
	seen    int64 // how many are in that part
	awaited int64 // the declared length of the string that is arriving, or 0
}

// Expected estimates the length of the reply that Next found incomplete.
func (s *Scanner) Expected() int64 { return estimate(s.checked, s.seen, s.awaited, s.owed) }

// Next returns the length of the first reply in data. A length of 0 asks for
// more input: call again with the same bytes and more.
func (s *Scanner) Next(data []byte) (int, error) {
	at, owed := s.checked, s.owed
	if at == 0 {
		owed = 1
		s.seen = 0
	}
	s.awaited = 0
	for ; owed > 0; s.seen++ {
		s.checked, s.owed = at, owed
		if size := shortValue(data[at:]); size > 0 {
			at += size
			owed--
			continue
		}
		if items, line := shortLength(data[at:]); line > 0 && data[at] == '*' {
			at += line
			owed += int64(items) - 1
			continue
		}
		end := bytes.IndexByte(data[at:], '\n') + 1
		if end == 0 {
			return 0, nil
		}
		if end < 3 || data[at+end-2] != '\r' {
			return 0, ErrBadReply
		}
		kind, line := data[at], data[at+1:at+end-2]
		at += end
		owed--
		switch kind {
		case '+', '-', ':', '_', ',', '#', '(':
			continue
		}
		n, ok := ParseInt(line)
		if !ok || n > maxDeclared || owed > maxDeclared || n < -1 || n == -1 && kind != '$' && kind != '*' {
			return 0, ErrBadReply
		}
		switch kind {
		case '$', '=', '!':
			if n >= 0 {
				if n+2 > int64(len(data)-at) {
					s.awaited = n
					return 0, nil
				}
				at += int(n) + 2
			}
		case '*', '~', '>':
			owed += max(n, 0)
		case '%':
			owed += 2 * n
		case '|':
			// An attribute belongs to the value after it.
			owed += 2*n + 1
		default:
			return 0, ErrBadReply
		}
	}
	s.checked = 0
	return at, nil
}

// shortValue returns the length of a short string or a small integer that is
// whole at the start of data, or 0 for anything else. Most values are one or the other.
func shortValue(data []byte) int {
	length, line := shortLength(data)
	switch {
	case line == 0:
		return 0
	case data[0] == ':':
		return line
	case data[0] == '$' && line+length+2 <= len(data):
		return line + length + 2
	}
	return 0
}

// Values is a run of whole replies, or of the items of one.
type Values []byte

// Next removes and returns the first value; it is empty once none are left.
func (vs *Values) Next() Value {
	n := shortValue(*vs)
	if n == 0 {
		var scanner Scanner
		n, _ = scanner.Next(*vs)
	}
	if n == 0 {
		*vs = nil
		return nil
	}
	first := (*vs)[:n:n]
	*vs = (*vs)[n:]
	return Value(first)
}

// All ranges over the values.
func (vs Values) All(yield func(Value) bool) {
	for v := vs.Next(); v != nil && yield(v); v = vs.Next() {
		continue
	}
}

// Last returns the last value.
func (vs Values) Last() (last Value) {
	for v := range vs.All {
		last = v
	}
	return last
}

// Value is one whole reply as it came off the wire. Accessors return zero
// values for a reply of another kind.
type Value []byte

// Kind returns the type byte, or 0 for an empty Value.
func (v Value) Kind() byte {
	if len(v) == 0 {
		return 0
	}
	return v[0]
}

// IsNull reports whether v is a null of either protocol.
func (v Value) IsNull() bool {
	return len(v) < 3 || v[0] == '_' || v[1] == '-' && (v[0] == '$' || v[0] == '*')
}

// IsError reports whether v is an error.
func (v Value) IsError() bool { return v.Kind() == '-' || v.Kind() == '!' }

// Fails reports whether v is an error whose text begins with prefix.
func (v Value) Fails(prefix string) bool {
	return len(v) > len(prefix) && v[0] == '-' && string(v[1:1+len(prefix)]) == prefix
}

// Err returns an error reply as a Go error, and nil for any other reply.
func (v Value) Err() error {
	if v.IsError() {
		return errors.New(v.Text())
	}
	return nil
}

// Bytes returns the content of a string, error or number; nil for a null.
func (v Value) Bytes() []byte {
	switch v.Kind() {
	case '+', '-', ':', ',', '#', '(':
		return v[1 : len(v)-2]
	case '$', '!', '=':
		if v.IsNull() {
			return nil
		}
		content := v[v.headerSize() : len(v)-2]
		if v[0] == '=' {
			return content[min(len("txt:"), len(content)):]
		}
		return content
	}
	return nil
}

// headerSize returns the length of the first line.
func (v Value) headerSize() int {
	if _, size := shortLength(v); size > 0 {
		return size
	}
	return bytes.IndexByte(v, '\n') + 1
}

// Text is Bytes as a string.
func (v Value) Text() string { return string(v.Bytes()) }

// Int returns an integer, whether it came as one or as a string.
func (v Value) Int() int64 {
	n, _ := ParseInt(v.Bytes())
	return n
}

// Len returns the number of Items.
func (v Value) Len() int {
	if len(v.Items()) == 0 {
		return 0
	}
	n, _ := ParseInt(v[1:bytes.IndexByte(v, '\r')])
	if v[0] == '%' {
		n *= 2
	}
	return int(n)
}

// Items returns the elements of an aggregate; a map's keys and values alternate.
func (v Value) Items() Values {
	switch v.Kind() {
	case '*', '~', '>', '%':
		return Values(v[v.headerSize():])
	}
	return nil
}

// At returns item i.
func (v Value) At(i int) Value {
	items := v.Items()
	for range i {
		items.Next()
	}
	return items.Next()
}

// Pairs ranges over a map, or an array of alternating names and values.
func (v Value) Pairs(yield func(name, value Value) bool) {
	items := v.Items()
	for len(items) > 0 && yield(items.Next(), items.Next()) {
		continue
	}
}

// Get returns the value of the pair called name.
func (v Value) Get(name string) Value {
	for key, value := range v.Pairs {
		if string(key.Bytes()) == name {
			return value
		}
	}
	return nil
}

// InfoField returns one "name:value" line of an INFO reply.
func (v Value) InfoField(name string) string {
	for line := range bytes.Lines(v.Bytes()) {
		if value, ok := bytes.CutPrefix(line, []byte(name+":")); ok {
			return string(bytes.TrimSpace(value))
		}
	}
	return ""
}
