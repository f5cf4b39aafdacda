package operations

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

type entry struct{ Level, Msg string }

// entries fails unless every whole line is a JSON log entry.
func entries(t *testing.T, log string) (all []entry) {
	t.Helper()
	for line := range strings.Lines(log[:strings.LastIndexByte(log, '\n')+1]) {
		var e entry
		if err := json.Unmarshal([]byte(line), &e); err != nil || e.Level == "" || e.Msg == "" {
			t.Fatalf("not a JSON log entry: %q", line)
		}
		all = append(all, e)
	}
	return all
}

func TestTextFormatCanBeForcedAndHasNoColourInAPipe(t *testing.T) {
	t.Parallel()
	proxy := harness.Launch(t, nil, "--listen", "127.0.0.1:0", "--log-format", "text")
	proxy.AwaitLog(t, "listening")
	if log := proxy.Log(); strings.HasPrefix(log, "{") || strings.Contains(log, "\x1b") {
		t.Errorf("want plain text, got %q", log)
	}
}

func TestTheLevelHidesLesserEntries(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	redis.Kill()
	proxy := harness.Launch(t, nil, "--listen", "127.0.0.1:0", "--upstream", redis.Addr, "--log-level", "warn")
	proxy.AwaitLog(t, "Redis")
	proxy.Stop(t)
	for _, e := range entries(t, proxy.Log()) {
		if e.Level != "warn" && e.Level != "error" {
			t.Errorf("got %+v", e)
		}
	}
}

func TestAnOutageIsLoggedInAFewLines(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	proxy := startReady(t, "--upstream", redis.Addr, "--sweep-interval", "5ms", "--repair-interval", "5ms")
	proxy.Dial(t).Expect("EXHSET k f v EX 1", ":1")
	before := len(entries(t, proxy.Log()))

	redis.Kill()
	awaitStatus(t, proxy, "/readyz", http.StatusServiceUnavailable)
	for tries, end := 0, time.Now().Add(2*time.Second); tries < 200 || time.Now().Before(end); tries++ {
		client := proxy.Dial(t)
		client.Expect("EXHSET k f v", "-ERR tairproxy: ...")
		client.Close()
		expectStatus(t, proxy, "/readyz", http.StatusServiceUnavailable)
		time.Sleep(5 * time.Millisecond) // Paces the load; nothing is waited for.
	}
	outage := entries(t, proxy.Log())[before:]
	if len(outage) == 0 || len(outage) > 6 {
		t.Fatalf("the outage made %d entries, want 1 to 6", len(outage))
	}

	redis.Restart(t)
	harness.Eventually(t, "the recovery to be logged", func() bool {
		for _, e := range entries(t, proxy.Log())[before+len(outage):] {
			if e.Level == "info" && strings.Contains(e.Msg, "Redis") {
				return true
			}
		}
		return false
	})
}

func TestMisbehavingClientsDoNotFloodTheLog(t *testing.T) {
	t.Parallel()
	proxy := startReady(t, "--upstream", harness.StartRedis(t).Addr)
	for range 100 {
		for _, input := range []string{"*1\r\n$x\r\n", "POST / HTTP/1.1\r\nHost: localhost\r\n\r\n"} {
			client := proxy.Dial(t)
			client.Write(input)
			client.ReadToEnd()
			client.Close()
		}
	}
	proxy.Stop(t)
	if n := len(entries(t, proxy.Log())); n > 30 {
		t.Errorf("200 bad clients made %d entries", n)
	}
}

func TestEvenDebugLogsHoldNoPasswordOrValue(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, "--requirepass", "hush-password")
	proxy := startReady(t, "--upstream", "redis://:hush-password@"+redis.Addr, "--log-level", "debug")
	client := proxy.Dial(t)
	client.Script(`
		AUTH hush-wrong -> -...
		AUTH hush-password -> +OK
		EXHSET k f hush-value -> :1
		EXHINCRBY k f hush-number -> -ERR...`)
	redis.Kill()
	awaitStatus(t, proxy, "/readyz", http.StatusServiceUnavailable)
	client.Expect("EXHSET k f hush-value", "-ERR tairproxy: ...")
	proxy.Stop(t)
	if len(entries(t, proxy.Log())) == 0 || strings.Contains(proxy.Log(), "hush") {
		t.Error("the log is empty or holds a secret")
	}
}
