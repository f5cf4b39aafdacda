package transparency

import (
	"strconv"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// stack is a proxy and the Redis behind it.
type stack struct {
	t     *testing.T
	redis *harness.Redis
	proxy *harness.Proxy
}

// start marks the test as parallel and starts a stack for it.
func start(t *testing.T, flags ...string) stack {
	t.Helper()
	t.Parallel()
	redis := harness.StartRedis(t)
	return stack{t, redis, harness.StartProxy(t, append([]string{"--upstream", redis.Addr}, flags...)...)}
}

func (s stack) dial() *harness.Client {
	s.t.Helper()
	return s.proxy.Dial(s.t)
}

func (s stack) dialRESP3() *harness.Client {
	s.t.Helper()
	harness.NeedVersion(s.t, 6, 0, "RESP3")
	c := s.dial()
	c.Must("HELLO", "3")
	return c
}

// awaitBlocked waits until Redis has exactly n blocked clients.
func (s stack) awaitBlocked(n int) {
	s.t.Helper()
	harness.Eventually(s.t, strconv.Itoa(n)+" blocked clients", func() bool {
		return s.redis.Info(s.t, "blocked_clients") == strconv.Itoa(n)
	})
}

// inBothProtocols runs test once for each protocol, whose number it is given.
func inBothProtocols(t *testing.T, test func(t *testing.T, protocol string)) {
	t.Parallel()
	t.Run("RESP2", func(t *testing.T) { test(t, "2") })
	t.Run("RESP3", func(t *testing.T) {
		harness.NeedVersion(t, 6, 0, "RESP3")
		test(t, "3")
	})
}

// mirror is a stack, and a bare Redis that shows how the stack should behave.
type mirror struct {
	stack
	bare *harness.Redis
}

func startMirror(t *testing.T, flags ...string) mirror {
	t.Helper()
	return mirror{start(t, flags...), harness.StartRedis(t)}
}

// twin is a client of each half of a mirror.
type twin struct {
	t               *testing.T
	proxied, direct *harness.Client
}

func (m mirror) twin(protocol string) twin {
	m.t.Helper()
	w := twin{m.t, m.dial(), m.bare.Dial(m.t)}
	if protocol == "3" {
		w.proxied.Must("HELLO", "3")
		w.direct.Must("HELLO", "3")
	}
	return w
}

func (w twin) write(raw string) {
	w.t.Helper()
	w.proxied.Write(raw)
	w.direct.Write(raw)
}

// read compares the next n replies or pushes. what names their cause in a failure.
func (w twin) read(n int, what string) {
	w.t.Helper()
	for range n {
		want := w.direct.Read()
		got, err := w.proxied.TryRead()
		if err != nil {
			w.t.Fatalf("%.200q: %v; Redis gives %.500q", what, err, want.Raw)
		}
		if got.Raw != want.Raw {
			w.t.Errorf("%.200q\n  proxy %.500q\n  Redis %.500q", what, got.Raw, want.Raw)
		}
	}
}

// same sends each command of text in turn, and compares one reply to it.
func (w twin) same(text string) {
	w.t.Helper()
	for _, args := range commands(text) {
		w.write(harness.Encode(args))
		w.read(1, harness.Line(args...))
	}
}

// sameUntilEcho sends the commands of text at once, and compares however many replies they bring.
func (w twin) sameUntilEcho(text string) {
	w.t.Helper()
	const mark = "the-end"
	w.write(harness.Encode(append(commands(text), []string{"PING", mark})...))
	collect := func(c *harness.Client) (all string) {
		for !strings.Contains(all, mark) {
			all += c.Read().Raw
		}
		return all
	}
	if want, got := collect(w.direct), collect(w.proxied); got != want {
		w.t.Errorf("%s\n  proxy %q\n  Redis %q", text, got, want)
	}
}

// commands splits text into commands at line ends and at " ; ".
func commands(text string) (all [][]string) {
	for line := range strings.Lines(strings.ReplaceAll(text, " ; ", "\n")) {
		if args := harness.Words(line); len(args) > 0 {
			all = append(all, args)
		}
	}
	return all
}

// attribute returns the value of name in one line of CLIENT LIST.
func attribute(line, name string) string {
	for word := range strings.FieldsSeq(line) {
		if value, ok := strings.CutPrefix(word, name+"="); ok {
			return value
		}
	}
	return ""
}
