package resp

import (
	"math"
	"reflect"
	"strconv"
	"strings"
	"testing"
)

// maxFuzzInput keeps inputs below maxLine, past which the choice between two errors depends on how
// much has arrived.
const maxFuzzInput = 4 << 10

func FuzzParser(f *testing.F) {
	for input := range soundInputs {
		f.Add(input, uint8(0), true)
	}
	for input := range unsoundInputs {
		f.Add(input, uint8(2), false)
	}
	f.Fuzz(func(t *testing.T, input string, step uint8, trusted bool) {
		input = input[:min(len(input), maxFuzzInput)]
		p := newParser(roomy, trusted)
		whole, pieces := parseAll(p, input, math.MaxInt), parseAll(newParser(roomy, trusted), input, int(step)+1)
		if !reflect.DeepEqual(whole, pieces) {
			t.Fatalf("whole: %+v\nin pieces: %+v", whole, pieces)
		}
		if cap(p.args) > len(input)+8 {
			t.Fatalf("room for %d arguments after %d bytes", cap(p.args), len(input))
		}
		for i, raw := range whole.raws {
			// Raw goes to a shared connection, where Redis must find in it just what the proxy did.
			if want := string(Encode(whole.commands[i]...)); raw != want {
				t.Fatalf("Raw is %q, want %q", raw, want)
			}
			again := parseAll(newParser(roomy, trusted), raw, math.MaxInt)
			if again.consumed != len(raw) || !reflect.DeepEqual(again.commands, whole.commands[i:i+1]) {
				t.Fatalf("%q parses to %+v, want %q", raw, again, whole.commands[i])
			}
		}
		tight := Limits{Args: 3, BulkBytes: 8, CommandBytes: 40}
		bounded := parseAll(newParser(tight, trusted), input, int(step)+1)
		for i, args := range bounded.commands {
			if bounded.raws[i] != whole.raws[i] || len(args) > 3 || len(bounded.raws[i]) > 40 {
				t.Fatalf("%q passed %+v", args, tight)
			}
			for _, arg := range args {
				if len(arg) > 8 {
					t.Fatalf("%q passed %+v", args, tight)
				}
			}
		}
	})
}

func FuzzScanner(f *testing.F) {
	for _, input := range append(soundReplies, unsoundReplies...) {
		f.Add(input, uint8(0))
	}
	f.Fuzz(func(t *testing.T, input string, step uint8) {
		input = input[:min(len(input), maxFuzzInput)]
		whole, wholeErr := scanAll(input, math.MaxInt)
		pieces, piecesErr := scanAll(input, int(step)+1)
		if !reflect.DeepEqual(whole, pieces) || (wholeErr == nil) != (piecesErr == nil) {
			t.Fatalf("whole: %q, %v\nin pieces: %q, %v", whole, wholeErr, pieces, piecesErr)
		}
		for _, reply := range whole {
			if rest, ok := skipValue(reply); !ok || rest != "" {
				t.Fatalf("%q is not one reply", reply)
			}
			inspect(t, Value(reply), 4)
		}
	})
}

// skipValue is the grammar of a reply, written the plain recursive way.
func skipValue(text string) (rest string, ok bool) {
	line, rest, ok := strings.Cut(text, "\r\n")
	if !ok || line == "" {
		return "", false
	}
	if strings.ContainsAny(line[:1], "+-:_,#(") || line == "$-1" || line == "*-1" {
		return rest, true
	}
	n, err := strconv.Atoi(line[1:])
	if err != nil || n < 0 || n > len(rest) {
		return "", false
	}
	switch line[0] {
	case '$', '=', '!':
		return rest[min(n+2, len(rest)):], n+2 <= len(rest)
	case '%':
		n *= 2
	case '|':
		n = 2*n + 1
	}
	for ; n > 0 && ok; n-- {
		rest, ok = skipValue(rest)
	}
	return rest, ok
}

// inspect calls every accessor, none of which may panic on what the scanner accepted.
func inspect(t *testing.T, v Value, depth int) {
	_, _, _, _, _ = v.Int(), v.Get("a"), v.InfoField("a"), v.Fails("ERR"), v.At(2)
	if v.IsError() != (v.Err() != nil) || v.IsNull() && (v.Text() != "" || v.Len() != 0) {
		t.Fatalf("the accessors disagree about %q", v)
	}
	count, size := 0, 0
	for item := range v.Items().All {
		count, size = count+1, size+len(item)
		if depth > 0 {
			inspect(t, item, depth-1)
		}
	}
	if count != v.Len() || size != len(v.Items()) {
		t.Fatalf("%q: Len is %d, and it has %d items in %d bytes", v, v.Len(), count, size)
	}
}

func FuzzParseInt(f *testing.F) {
	for _, text := range []string{
		"", "0", "-0", "-", "+1", "01", "-01", " 1", "1x", "-1", "9223372036854775807", "9223372036854775808",
		"-9223372036854775808", "-9223372036854775809", "18446744073709551617",
	} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want, err := strconv.ParseInt(text, 10, 64)
		canonical := err == nil && strconv.FormatInt(want, 10) == text
		if got, ok := ParseInt([]byte(text)); ok != canonical || ok && got != want {
			t.Fatalf("%q: got %d, %t", text, got, ok)
		}
	})
}
