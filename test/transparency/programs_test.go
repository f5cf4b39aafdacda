package transparency

import (
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// run runs a program against the proxy, and returns its output once it has succeeded.
func (s stack) run(input, program string, args ...string) string {
	s.t.Helper()
	_, port, _ := net.SplitHostPort(s.proxy.Addr)
	if strings.HasPrefix(program, "redis-") {
		args = append([]string{"-h", "127.0.0.1", "-p", port}, args...)
	} else {
		args = append(args, port)
	}
	cmd := exec.Command(harness.Tool(s.t, program), args...)
	cmd.Stdin, cmd.Env = strings.NewReader(input), append(os.Environ(), "NODE_PATH="+debianNodeModules)
	process := harness.StartProcess(s.t, cmd)
	if status := process.WaitFor(s.t, 2*harness.Patience); status != 0 {
		s.t.Fatalf("%s: status %d\n%s", cmd, status, process.Log())
	}
	return process.Log()
}

func contains(t *testing.T, output string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(output, want) {
			t.Errorf("no %q in:\n%s", want, output)
		}
	}
}

func TestRedisCLI(t *testing.T) {
	s := start(t)
	contains(t, s.run("EXHSET x f \"a b\" EX 100\nEXHGETWITHVER x f\nMULTI\nEXSET s v\nEXEC\n", "redis-cli", "--no-raw"),
		"(integer) 1\n1) \"a b\"\n2) (integer) 1\nOK\nQUEUED\n1) OK\n")

	var load strings.Builder
	want := []string{"s", "x"}
	for i := range 3000 {
		key := "key" + strconv.Itoa(i)
		load.WriteString(harness.Encode([]string{"EXHSET", key, "f", "v", "EX", "1000"}))
		want = append(want, key)
	}
	contains(t, s.run(load.String(), "redis-cli", "--pipe"), "errors: 0, replies: 3000")

	got := slices.Compact(slices.Sorted(strings.FieldsSeq(s.run("", "redis-cli", "--scan"))))
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("--scan gave %d keys, want %d; the first are %.5q", len(got), len(want), got[:min(5, len(got))])
	}

	s.dial().Must("RPUSH", "list", "a", "b", "c")
	contains(t, s.run("", "redis-cli", "--bigkeys"), "Sampled 3003 keys", "has 3 items", "3001 tairhash-s", "1 exstrtypes")
}

func TestRedisBenchmark(t *testing.T) {
	s := start(t)
	output := s.run("", "redis-benchmark", "-n", "100", "-c", "5", "--csv")
	contains(t, output, `"PING_INLINE"`, `"HSET"`, `"MSET (10 keys)"`)
	output += s.run("", "redis-benchmark", "-n", "1600", "-c", "1", "-P", "16", "--csv", "EXHINCRBY", "x", "n", "1")
	if lower := strings.ToLower(output); strings.Contains(lower, "error") || strings.Contains(lower, "warning") {
		t.Errorf("it complained:\n%s", output)
	}
	s.dial().Expect("EXHGET x n", "$1600")
}

const debianNodeModules = "/usr/share/nodejs"

// needPackage skips the test, or fails it in CI, unless a Debian package has put a file at path.
func needPackage(t *testing.T, name, path string) {
	t.Helper()
	if _, err := os.Stat(path); err != nil && os.Getenv("CI") == "true" {
		t.Fatalf("CI=true, and %s is missing: %v", name, err)
	} else if err != nil {
		t.Skipf("needs Debian's %s: %v", name, err)
	}
}

func TestPythonRedis(t *testing.T) {
	needPackage(t, "python3-redis", "/usr/lib/python3/dist-packages/redis")
	contains(t, start(t).run("", "/usr/bin/python3", "testdata/client.py"), "all passed")
}

func TestNodeRedis(t *testing.T) {
	needPackage(t, "node-redis", debianNodeModules+"/redis")
	contains(t, start(t).run("", "node", "testdata/client.js"), "all passed")
}
