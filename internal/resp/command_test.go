package resp

import (
	"bytes"
	"math"
	"reflect"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"weak"
)

var roomy = Limits{Args: math.MaxInt32, BulkBytes: 512 << 20, CommandBytes: 1 << 30}

func newParser(limits Limits, trusted bool) *Parser {
	return &Parser{Limits: limits, Trusted: func() bool { return trusted }}
}

func texts(args [][]byte) []string {
	words := make([]string, len(args))
	for i, arg := range args {
		words[i] = string(arg)
	}
	return words
}

// parsed is all that a parser made of an input.
type parsed struct {
	commands [][]string
	raws     []string
	consumed int
	err      error
}

// parseAll gives input to p in pieces of step bytes. The pending bytes move before each piece, as
// they may in a Buffer, and their old place is wiped.
func parseAll(p *Parser, input string, step int) (result parsed) {
	var pending []byte
	for len(input) > 0 {
		n := min(step, len(input))
		moved := append(append(make([]byte, 0, len(pending)+n), pending...), input[:n]...)
		clear(pending)
		pending, input = moved, input[n:]
		for {
			command, n, err := p.Next(pending)
			if result.err = err; err != nil {
				return result
			}
			if n == 0 {
				break
			}
			if len(command.Args) > 0 {
				result.commands = append(result.commands, texts(command.Args))
				result.raws = append(result.raws, string(command.Raw))
			}
			pending, result.consumed = pending[n:], result.consumed+n
		}
	}
	return result
}

var soundInputs = map[string][][]string{
	"*1\r\n$4\r\nPING\r\n":                        {{"PING"}},
	"*2\r\n$0\r\n\r\n$4\r\n\r\n\x00\xff\r\n":      {{"", "\r\n\x00\xff"}},
	"*1\r\n$1\r\na\r\n*1\r\n$1\r\nb\r\nc d\r\n":   {{"a"}, {"b"}, {"c", "d"}},
	"*0\r\n*-1\r\n\r\n\n \t\r\n*1\r\n$1\r\na\r\n": {{"a"}},
	"*1\rX$1\rYaZZ":                               {{"a"}},
	"  SET\tk   v \n":                             {{"SET", "k", "v"}},
	`SET "a b" 'c d' ""` + "\r\n":                 {{"SET", "a b", "c d", ""}},
	`"\x41\xfF\n\r\t\b\a\"\\\q\xZZ\x4"` + "\n":    {{"A\xff\n\r\t\b\a\"\\qxZZx4"}},
	`'it\'s \n'` + "\n":                           {{`it's \n`}},
	`ab"c d" e\n` + "\n":                          {{"abc d", `e\n`}},
}

var unsoundInputs = map[string]ProtocolError{
	"*\r\n":                          "invalid multibulk length",
	"*x\r\n":                         "invalid multibulk length",
	"*01\r\n":                        "invalid multibulk length",
	"*+1\r\n":                        "invalid multibulk length",
	"*2147483648\r\n":                "invalid multibulk length",
	"*99999999999999999999\r\n":      "invalid multibulk length",
	"*1\r\n:1\r\n":                   "expected '$', got ':'",
	"*1\r\n$-1\r\n":                  "invalid bulk length",
	"*1\r\n$\r\n":                    "invalid bulk length",
	"*1\r\n$536870913\r\n":           "invalid bulk length",
	"*1\r\n$9223372036854775807\r\n": "invalid bulk length",
	"GET \"k\n":                      "unbalanced quotes in request",
	"GET 'k\n":                       "unbalanced quotes in request",
	"GET \"k\"x\n":                   "unbalanced quotes in request",
	"GET \"k\\\"\n":                  "unbalanced quotes in request",
}

func TestSoundInputParsesInPiecesOfAnySize(t *testing.T) {
	for input, want := range soundInputs {
		for step := 1; step <= len(input); step++ {
			got := parseAll(newParser(roomy, false), input, step)
			if got.err != nil || got.consumed != len(input) || !reflect.DeepEqual(got.commands, want) {
				t.Fatalf("%q in pieces of %d: got %+v, want %q", input, step, got, want)
			}
		}
	}
}

func TestUnsoundInputGetsTheErrorOfRedis(t *testing.T) {
	for input, want := range unsoundInputs {
		for step := 1; step <= len(input); step++ {
			if got := parseAll(newParser(roomy, true), input, step); got.err != error(want) { //nolint:errorlint // It must be unwrapped.
				t.Fatalf("%q in pieces of %d: got %v, want %v", input, step, got.err, want)
			}
		}
	}
}

func TestLimitsAreExact(t *testing.T) {
	words := func(n, size int) string {
		return "*" + strconv.Itoa(n) + "\r\n" + strings.Repeat(string(AppendBulk(nil, strings.Repeat("x", size))), n)
	}
	tight := Limits{Args: 20, BulkBytes: 100, CommandBytes: int64(len(words(3, 90)))}
	digits := strings.Repeat("1", maxLine)
	for _, c := range []struct {
		limits         Limits
		trusted        bool
		within, beyond string
		want           string
	}{
		{tight, true, words(20, 1), words(21, 1), "invalid multibulk length"},
		{tight, true, words(1, 100), words(1, 101), "invalid bulk length"},
		{tight, true, words(3, 90), words(3, 91), "--max-command-bytes"},
		{tight, true, words(4, 90)[:tight.CommandBytes], words(4, 90)[:tight.CommandBytes+1], "--max-command-bytes"},
		{tight, true, strings.Repeat("x ", 20) + "\n", strings.Repeat("x ", 21) + "\n", "invalid multibulk length"},
		{tight, true, strings.Repeat(digits[:90]+" ", 3) + "\n", strings.Repeat(digits[:91]+" ", 3) + "\n", "--max-command-bytes"},
		{roomy, false, words(10, 1), words(11, 1), "unauthenticated multibulk length"},
		{roomy, false, words(1, 16384), words(1, 16385), "unauthenticated bulk length"},
		{roomy, true, digits + "\n", digits + "1\n", "too big inline request"},
		{roomy, true, "*" + digits[1:], "*" + digits, "too big mbulk count string"},
		{roomy, true, "*1\r\n$" + digits[1:], "*1\r\n$" + digits, "too big bulk count string"},
	} {
		if err := parseAll(newParser(c.limits, c.trusted), c.within, math.MaxInt).err; err != nil {
			t.Errorf("%.40q is within the limit, and got %v", c.within, err)
		}
		if err := parseAll(newParser(c.limits, c.trusted), c.beyond, math.MaxInt).err; err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q: got %v, want %s", c.beyond, err, c.want)
		}
	}
}

func TestDeclaredLengthsAndPlainCommandsAllocateNothing(t *testing.T) {
	for _, input := range []string{"*2147483647\r\n", "*1\r\n$536870912\r\nabc", string(Encode("SET", "k", "v"))} {
		data, p := []byte(input), newParser(roomy, true)
		allocations := testing.AllocsPerRun(10, func() {
			p.checked = 0
			if _, _, err := p.Next(data); err != nil {
				t.Fatal(err)
			}
		})
		if allocations > 0 {
			t.Errorf("%q: %v allocations", input, allocations)
		}
	}
}

func TestParserLetsGoOfALargeCommand(t *testing.T) {
	for _, next := range []string{"", "*1\r\n$4\r\nPING\r\n"} {
		p := newParser(roomy, true)
		data := Encode("SET", "k", strings.Repeat("x", 1<<20))
		memory := weak.Make(&data[0])
		if _, n, _ := p.Next(data); n != len(data) {
			t.Fatalf("parsed %d of %d bytes", n, len(data))
		}
		if _, _, err := p.Next([]byte(next)); err != nil {
			t.Fatal(err)
		}
		runtime.GC()
		if memory.Value() != nil {
			t.Errorf("after %q the parser still holds the command before it", next)
		}
		runtime.KeepAlive(p)
	}
}

func TestIsIgnoresOnlyASCIICase(t *testing.T) {
	for arg, want := range map[string]bool{"keepttl": true, "KeepTTL": true, "keeptt": false, "keepttls": false, "\u212aeepttl": false} {
		if Is([]byte(arg), "keepttl") != want || bytes.Equal(AppendLower(nil, []byte(arg)), []byte("keepttl")) != want {
			t.Errorf("%q: want %t", arg, want)
		}
	}
}

func TestShortLengthsAreReadAsAllOthersAre(t *testing.T) {
	const letters = "$\r\n0159-x"
	var try func(data []byte)
	try = func(data []byte) {
		if len(data) < len("$10\r\n") {
			for i := range len(letters) {
				try(append(data, letters[i]))
			}
			return
		}
		length, size := shortLength(data)
		if size == 0 {
			return
		}
		line, _, _ := strings.Cut(string(data), "\r")
		want, ok := ParseInt([]byte(line[1:]))
		if !ok || int64(length) != want || string(data[:size]) != line+"\r\n" {
			t.Errorf("%q was read as %d, in a line of %d bytes", data, length, size)
		}
	}
	try(nil)
}
