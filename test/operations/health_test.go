package operations

import (
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestTheEmbeddedStoreIsReady(t *testing.T) {
	t.Parallel()
	expectStatus(t, startReady(t), "/healthz", http.StatusOK)
}

func TestReadinessFollowsRedisAndLivenessDoesNot(t *testing.T) {
	t.Parallel()
	// Each fault returns its cure.
	for name, fault := range map[string]func(*testing.T, *harness.Redis) func(){
		"killed": func(t *testing.T, redis *harness.Redis) func() {
			redis.Kill()
			return func() { redis.Restart(t) }
		},
		"frozen": func(_ *testing.T, redis *harness.Redis) func() {
			redis.Pause()
			return redis.Resume
		},
		"stuck in a script": func(t *testing.T, redis *harness.Redis) func() {
			redis.Dial(t).Send("EVAL", "while true do end", "0")
			return func() { redis.Dial(t).Await("SCRIPT KILL", "+OK") }
		},
		"asking for a password": func(t *testing.T, redis *harness.Redis) func() {
			redis.Restart(t, "--requirepass", "secret")
			return func() { redis.Dial(t).Must("CONFIG", "SET", "requirepass", "") }
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := harness.StartRedis(t, "--lua-time-limit", "50")
			proxy := startReady(t, "--upstream", redis.Addr)
			cure := fault(t, redis)
			if reason := awaitStatus(t, proxy, "/readyz", http.StatusServiceUnavailable); strings.TrimSpace(reason) == "" {
				t.Error("/readyz gives no reason")
			}
			expectStatus(t, proxy, "/healthz", http.StatusOK)
			cure()
			awaitStatus(t, proxy, "/readyz", http.StatusOK)
			proxy.Dial(t).Await("EXHSET k f v", ":0..1")
		})
	}
}

func TestAProxyThatStartsBeforeRedisIsNotReadyUntilItComes(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	redis.Kill()
	proxy := startWithAdmin(t, "--upstream", redis.Addr)
	expectStatus(t, proxy, "/readyz", http.StatusServiceUnavailable)
	expectStatus(t, proxy, "/healthz", http.StatusOK)
	redis.Restart(t)
	awaitStatus(t, proxy, "/readyz", http.StatusOK)
	// An application that waited for readiness must succeed at its first try.
	proxy.Dial(t).Expect("EXHSET k f v", ":1")
}

func TestAWrongPasswordIsNotReadyAndIsNotShown(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, "--requirepass", "right")
	proxy := startWithAdmin(t, "--upstream", "redis://:mistyped-secret@"+redis.Addr)
	var reason string
	harness.Eventually(t, "/readyz to blame the password", func() bool {
		reason = awaitStatus(t, proxy, "/readyz", http.StatusServiceUnavailable)
		return strings.Contains(reason, "password")
	})
	_, metrics := proxy.Admin(t, "/metrics")
	if shown := reason + metrics + proxy.Log(); strings.Contains(shown, "mistyped-secret") {
		t.Errorf("the password is in\n%s", shown)
	}
}

// Taking every Pod out of service would stop the reads and deletes that still work.
func TestAFullRedisIsStillReady(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, "--maxmemory", "1")
	startReady(t, "--upstream", redis.Addr).Dial(t).Script(`
		EXHSET k f v -> -OOM...
		EXHLEN k -> :0`)
}

func TestHealthSubcommandReportsTheProbes(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	proxy := startReady(t, "--upstream", redis.Addr)
	_, port, err := net.SplitHostPort(proxy.AdminAddr(t))
	must(t, err)
	ready, live := []string{"health"}, []string{"health", "--live"}
	asInTheImage := []string{"TAIRPROXY_ADMIN_LISTEN=:" + port}

	expectRun(t, asInTheImage, ready, 0)
	expectRun(t, nil, []string{"health", "--admin-listen", proxy.AdminAddr(t)}, 0)

	// Docker gives a meaning to 0 and 1 only.
	redis.Kill()
	awaitStatus(t, proxy, "/readyz", http.StatusServiceUnavailable)
	expectRun(t, asInTheImage, ready, 1, "Redis")
	expectRun(t, asInTheImage, live, 0)

	proxy.Pause()
	expectRun(t, asInTheImage, live, 1)
}

func TestProfilesAreServedOnlyWithTheFlag(t *testing.T) {
	t.Parallel()
	without, with := startWithAdmin(t), startWithAdmin(t, "--pprof")
	for _, path := range []string{"/debug/pprof/", "/debug/pprof/heap", "/debug/pprof/goroutine?debug=1"} {
		expectStatus(t, without, path, http.StatusNotFound)
		expectStatus(t, with, path, http.StatusOK)
	}
}

func TestProfilesDoNotRevealThePassword(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, "--requirepass", "in-the-url")
	proxy := startReady(t, "--pprof", "--upstream", "redis://:in-the-url@"+redis.Addr)
	if _, body := proxy.Admin(t, "/debug/pprof/cmdline"); strings.Contains(body, "in-the-url") {
		t.Errorf("the admin port serves the command line: %q", body)
	}
}

func TestTheAdminServerIsOffByDefault(t *testing.T) {
	t.Parallel()
	proxy := harness.StartProxy(t)
	proxy.Dial(t).Expect("PING", "+PONG")
	proxy.Stop(t)
	if strings.Contains(proxy.Log(), "admin listening") {
		t.Errorf("it listened:\n%s", proxy.Log())
	}
}
