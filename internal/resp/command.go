package resp

import (
	"bytes"
	"fmt"
)

// Limits that Redis does not let anyone configure.
const (
	maxLine         = 64 << 10
	maxUntrustedArg = 16 << 10
	maxUntrustedLen = 10
)

// Limits bounds one command.
type Limits struct {
	Args         int64
	BulkBytes    int64
	CommandBytes int64
}

// ProtocolError is input after which a connection cannot go on. Its text is
// the one that Redis sends.
type ProtocolError string

func (e ProtocolError) Error() string { return "ERR Protocol error: " + string(e) }

const errTooLong = ProtocolError("command exceeds the proxy's --max-command-bytes")

// Command is one request. Raw is its well-formed RESP encoding, and Args point
// into Raw.
type Command struct {
	Args [][]byte
	Raw  []byte
}

// Parser splits a client's input into commands.
type Parser struct {
	Limits Limits
	// Trusted says whether the client has logged in. It is asked only when a
	// command exceeds what Redis allows before login.
	Trusted func() bool

	args    [][]byte
	checked int   // how much of an incomplete command is known to be sound
	missing int64 // how many arguments follow that part
	count   int64 // how many it has in all
	awaited int64 // the declared length of the argument that is arriving, or 0
}

// Expected estimates the length of the command that Next found incomplete.
func (p *Parser) Expected() int64 {
	if p.checked == 0 {
		return 0
	}
	return min(estimate(p.checked, p.count-p.missing, p.awaited, p.missing), p.Limits.CommandBytes)
}

// Next returns the first command in data and its length. A length of 0 asks
// for more input: call again with the same bytes and more. A command with no
// arguments is to be skipped. The command is valid until the next call.
func (p *Parser) Next(data []byte) (Command, int, error) {
	// Stale arguments would keep the buffer of a large command alive.
	if cap(p.args) > 1024 {
		p.args = nil
	}
	clear(p.args)
	if len(data) == 0 {
		return Command{}, 0, nil
	}
	if data[0] != '*' {
		return p.inline(data)
	}
	resumed := p.checked > 0
	n, err := p.multibulk(data, !resumed)
	if n > 0 && resumed {
		// The buffer may have moved since the first arguments were seen.
		n, err = p.multibulk(data, true)
	}
	if err == nil && (int64(n) > p.Limits.CommandBytes || n == 0 && int64(len(data)) > p.Limits.CommandBytes) {
		err = errTooLong
	}
	if n == 0 || err != nil {
		return Command{}, 0, err
	}
	return Command{Args: p.args, Raw: data[:n]}, n, nil
}

func (p *Parser) multibulk(data []byte, collect bool) (int, error) {
	p.args = p.args[:0]
	p.awaited = 0
	if p.checked == 0 {
		count, next, ok := lengthLine(data, 0)
		switch {
		case next == 0 && len(data) > maxLine:
			return 0, ProtocolError("too big mbulk count string")
		case next == 0:
			return 0, nil
		case !ok || count > p.Limits.Args:
			return 0, ProtocolError("invalid multibulk length")
		case count > maxUntrustedLen && !p.Trusted():
			return 0, ProtocolError("unauthenticated multibulk length")
		}
		p.checked, p.missing = next, count
		p.count = count
	}
	for ; p.missing > 0; p.missing-- {
		size, next, ok := lengthLine(data, p.checked)
		switch {
		case next == 0 && len(data)-p.checked > maxLine:
			return 0, ProtocolError("too big bulk count string")
		case next == 0:
			return 0, nil
		case data[p.checked] != '$':
			return 0, ProtocolError(fmt.Sprintf("expected '$', got '%s'", data[p.checked:p.checked+1]))
		case !ok || size < 0 || size > p.Limits.BulkBytes:
			return 0, ProtocolError("invalid bulk length")
		case size > maxUntrustedArg && !p.Trusted():
			return 0, ProtocolError("unauthenticated bulk length")
		case size > int64(len(data)-next-2):
			p.awaited = size
			return 0, nil
		}
		end := next + int(size)
		// Redis skips the terminator unread. Mending it keeps a sloppy client
		// from upsetting a stricter server on a shared connection.
		data[end], data[end+1] = '\r', '\n'
		if collect {
			p.args = append(p.args, data[next:end:end])
		}
		p.checked = end + 2
	}
	n := p.checked
	p.checked = 0
	return n, nil
}

// lengthLine reads a line such as "$5\r\n" at data[at:]. next is the offset
// after it, or 0 if the line is incomplete.
func lengthLine(data []byte, at int) (n int64, next int, ok bool) {
	if length, size := shortLength(data[at:]); size > 0 {
		return int64(length), at + size, true
	}
	cr := at + bytes.IndexByte(data[at:], '\r')
	if cr < at || cr+1 == len(data) {
		return 0, 0, false
	}
	data[cr+1] = '\n'
	n, ok = ParseInt(data[min(at+1, cr):cr])
	return n, cr + 2, ok
}

// shortLength reads a line of a type byte and a number below 100, as nearly all lines
// of lengths are. size is that of the line, or 0 if data begins with anything else.
func shortLength(data []byte) (length, size int) {
	if len(data) < len("$10\r\n") || data[0] <= '\r' || !isDigit(data[1]) {
		return 0, 0
	}
	first := int(data[1] - '0')
	if string(data[2:4]) == "\r\n" {
		return first, len("$1\r\n")
	}
	if first != 0 && isDigit(data[2]) && string(data[3:5]) == "\r\n" {
		return 10*first + int(data[2]-'0'), len("$10\r\n")
	}
	return 0, 0
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// ParseInt reads a signed 64-bit integer as strictly as Redis does: no sign
// but '-', no spaces, no leading zeros.
func ParseInt(text []byte) (int64, bool) {
	digits, limit := text, uint64(1<<63-1)
	if len(text) > 1 && text[0] == '-' {
		digits, limit = text[1:], 1<<63
	}
	if len(digits) == 0 || len(digits) > 19 || digits[0] == '0' && len(text) > 1 {
		return 0, false
	}
	var n uint64
	for _, c := range digits {
		if !isDigit(c) {
			return 0, false
		}
		n = n*10 + uint64(c-'0')
	}
	if n > limit {
		return 0, false
	}
	if len(digits) < len(text) {
		n = -n
	}
	return int64(n), true
}

// Is reports whether arg is word, which must be in lower case, ignoring ASCII case.
func Is(arg []byte, word string) bool {
	if len(arg) != len(word) {
		return false
	}
	for i, c := range arg {
		if lower(c) != word[i] {
			return false
		}
	}
	return true
}

// AppendLower appends arg with its ASCII letters in lower case.
func AppendLower(dst, arg []byte) []byte {
	for _, c := range arg {
		dst = append(dst, lower(c))
	}
	return dst
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}
