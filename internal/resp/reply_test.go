package resp

import (
	"errors"
	"slices"
	"strings"
	"testing"
)

var soundReplies = []string{
	"+OK\r\n", "+\r\n", "-ERR no\r\n", ":-5\r\n", "_\r\n", ",1.5\r\n", "#t\r\n", "(123456789012345678901\r\n",
	"$-1\r\n", "$0\r\n\r\n", "$5\r\n+a\r\nb\r\n", "=9\r\ntxt:a:1\r\n\r\n", "!3\r\nERR\r\n",
	"*-1\r\n", "*0\r\n", "*2\r\n*1\r\n:1\r\n$-1\r\n", "~1\r\n+a\r\n", "%1\r\n+a\r\n*1\r\n_\r\n",
	">2\r\n+invalidate\r\n_\r\n", "|1\r\n+a\r\n:1\r\n+value\r\n",
}

var unsoundReplies = []string{
	"\r\n", "+OK\n", "HTTP/1.1 400 Bad Request\r\n", "?1\r\n", "$x\r\n", "$-2\r\n", "%-1\r\n", "*1\r\n@\r\n",
	"$9223372036854775807\r\n", "%4611686018427387904\r\n",
}

// scanAll gives input to a Scanner in pieces of step bytes.
func scanAll(input string, step int) (replies []string, err error) {
	var scanner Scanner
	var pending []byte
	for len(input) > 0 {
		n := min(step, len(input))
		pending, input = append(pending, input[:n]...), input[n:]
		for n, err = scanner.Next(pending); n > 0; n, err = scanner.Next(pending) {
			replies, pending = append(replies, string(pending[:n])), pending[n:]
		}
		if err != nil {
			break
		}
	}
	return replies, err
}

func TestScannerFindsEachReplyInPiecesOfAnySize(t *testing.T) {
	input := strings.Join(soundReplies, "")
	for step := 1; step <= len(input); step++ {
		if got, err := scanAll(input, step); err != nil || !slices.Equal(got, soundReplies) {
			t.Fatalf("in pieces of %d: got %q, %v", step, got, err)
		}
	}
}

func TestScannerRefusesWhatIsNotRESP(t *testing.T) {
	for _, input := range unsoundReplies {
		if got, err := scanAll(input, 1); !errors.Is(err, ErrBadReply) {
			t.Errorf("%q: got %q, %v", input, got, err)
		}
	}
}

func TestScannerTakesAnyDepth(t *testing.T) {
	input := strings.Repeat("*1\r\n", 1_000_000) + ":1\r\n"
	if got, err := scanAll(input, 4096); err != nil || len(got) != 1 || got[0] != input {
		t.Fatalf("got %d replies, %v", len(got), err)
	}
}

func TestAccessorsReadBothProtocols(t *testing.T) {
	for _, p := range []Protocol{RESP2, RESP3} {
		reply := AppendBulk(p.AppendMap(nil, 3), "info")
		reply = AppendBulk(p.AppendText(reply, "# Server\r\nport:1\r\nrole:master\r\n"), "none")
		reply = AppendBulk(p.AppendNull(reply), "set")
		v := Value(append(AppendBulk(p.AppendSet(reply, 2), "12"), Integer(-7)...))
		if v.Len() != 6 || v.Get("info").InfoField("role") != "master" || !strings.HasPrefix(v.At(1).Text(), "# Server") {
			t.Errorf("misread the text in %q", v)
		}
		if !v.Get("none").IsNull() || v.Get("absent") != nil || v.Get("set").IsNull() || v.At(6) != nil {
			t.Errorf("misread a null in %q", v)
		}
		if set := v.Get("set"); set.At(0).Int() != 12 || set.Items().Last().Int() != -7 {
			t.Errorf("misread the numbers in %q", v)
		}
	}
}

func TestAnErrorStaysOneReply(t *testing.T) {
	v := Error("ERR unknown command 'a\r\n+OK'")
	if got, _ := scanAll(string(v), 1); len(got) != 1 || !v.Fails("ERR unknown") || v.Fails("OK") || v.Err() == nil || OK.Err() != nil {
		t.Fatalf("got %q", got)
	}
}

func TestLengthsAreEncodedInDecimal(t *testing.T) {
	for n, want := range map[int]string{0: "0", 9: "9", 10: "10", 99: "99", 100: "100", 123456: "123456"} {
		if got := string(AppendLength([]byte("x"), '~', n)); got != "x~"+want+"\r\n" {
			t.Errorf("%d: got %q", n, got)
		}
	}
}
