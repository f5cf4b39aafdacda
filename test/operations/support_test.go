package operations

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// startWithAdmin starts a proxy with its admin server on a free port.
func startWithAdmin(t *testing.T, flags ...string) *harness.Proxy {
	t.Helper()
	return harness.StartProxy(t, append([]string{"--admin-listen", "127.0.0.1:0"}, flags...)...)
}

// startReady is startWithAdmin that waits until the proxy can use Redis.
func startReady(t *testing.T, flags ...string) *harness.Proxy {
	t.Helper()
	proxy := startWithAdmin(t, flags...)
	awaitStatus(t, proxy, "/readyz", http.StatusOK)
	return proxy
}

func expectStatus(t *testing.T, proxy *harness.Proxy, path string, want int) {
	t.Helper()
	if status, body := proxy.Admin(t, path); status != want {
		t.Fatalf("GET %s = %d %.200q, want %d", path, status, body, want)
	}
}

func awaitStatus(t *testing.T, proxy *harness.Proxy, path string, want int) (body string) {
	t.Helper()
	harness.Eventually(t, path+" to answer "+http.StatusText(want), func() bool {
		var status int
		status, body = proxy.Admin(t, path)
		return status == want
	})
	return body
}

// expectRun runs the binary to its end, and checks its status and that it printed each text.
func expectRun(t *testing.T, env, args []string, status int, texts ...string) (output string) {
	t.Helper()
	process := harness.Launch(t, env, args...)
	if got := process.Wait(t); got != status {
		t.Fatalf("%q exited with %d, want %d", args, got, status)
	}
	expectText(t, process.Log(), texts...)
	return process.Log()
}

// expectText ignores how lines are wrapped and columns padded.
func expectText(t *testing.T, output string, texts ...string) {
	t.Helper()
	flat := strings.Join(strings.Fields(output), " ")
	for _, text := range texts {
		if !strings.Contains(flat, text) {
			t.Errorf("no %q in\n%s", text, output)
		}
	}
}

func readFile(t *testing.T, fromRoot string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(harness.Root(t), fromRoot))
	must(t, err)
	return string(content)
}

func writeFile(t *testing.T, content string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
