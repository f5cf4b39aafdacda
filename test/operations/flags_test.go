package operations

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// expectRefusal checks that the binary fails, prints each text and never serves.
func expectRefusal(t *testing.T, env, args []string, texts ...string) (output string) {
	t.Helper()
	process := harness.Launch(t, append([]string{"TAIRPROXY_LISTEN=127.0.0.1:0"}, env...), args...)
	if status := process.Wait(t); status <= 0 {
		t.Errorf("%q exited with %d, want a failure", args, status)
	}
	expectText(t, process.Log(), texts...)
	return process.Log()
}

func TestVersionIsOneLine(t *testing.T) {
	t.Parallel()
	if output := expectRun(t, nil, []string{"--version"}, 0); !regexp.MustCompile(`^tairproxy \S+\n$`).MatchString(output) {
		t.Errorf("got %q", output)
	}
}

func TestHelpGivesANewcomerAStart(t *testing.T) {
	t.Parallel()
	expectRun(t, nil, []string{"--help"}, 0, "TairHash", "tairproxy --upstream redis://", "serve", "check", "health")
	expectRun(t, nil, []string{"serve", "--help"}, 0, "--listen", "127.0.0.1:6380", "TAIRPROXY_LISTEN")
	expectRun(t, nil, []string{"check", "--help"}, 0, "--upstream")
}

func TestABadValueIsRefusedByTheNameOfItsFlag(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	for _, flag := range []string{
		"--no-such-flag=1", "--listen=" + redis.Addr, "--admin-listen=" + redis.Addr, "--admin-listen=127.0.0.1",
		"--log-level=loud", "--log-format=xml", "--dialect=latin", "--shutdown-grace=10", "--shutdown-grace=-1s",
		"--threads=-1", "--sweep-interval=-1s", "--sweep-share=0", "--repair-share=2", "--max-clients=0",
		"--max-output-bytes=lots", "--upstream-timeout=-1s", "--upstream-password-file=" + t.TempDir() + "/missing",
	} {
		name, _, _ := strings.Cut(flag, "=")
		expectRefusal(t, nil, []string{"--upstream", redis.Addr, flag}, name)
	}
}

func TestABadVariableIsRefusedToo(t *testing.T) {
	t.Parallel()
	expectRefusal(t, []string{"TAIRPROXY_SHUTDOWN_GRACE=soon"}, nil, "--shutdown-grace")
}

func TestAMalformedUpstreamIsRefusedWithoutShowingItsPassword(t *testing.T) {
	t.Parallel()
	addr := harness.StartRedis(t).Addr
	for _, upstream := range []string{"http://:hush@" + addr, "redis://:hush%zz@" + addr, "redis://:hush@" + addr + "/first"} {
		for _, command := range []string{"serve", "check"} {
			if output := expectRefusal(t, nil, []string{command, "--upstream", upstream}, "--upstream"); strings.Contains(output, "hush") {
				t.Errorf("the password is in %q", output)
			}
		}
	}
}

func TestVariablesConfigureAndFlagsOverrideThem(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	proxy := harness.StartProxyEnv(t, []string{
		"TAIRPROXY_UPSTREAM=" + redis.Addr, "TAIRPROXY_ADMIN_LISTEN=127.0.0.1:0", "TAIRPROXY_PPROF=true",
		"TAIRPROXY_HASH_GUARD=false", "TAIRPROXY_LOG_FORMAT=text",
	}, "--log-format", "json")
	awaitStatus(t, proxy, "/readyz", http.StatusOK)
	expectStatus(t, proxy, "/debug/pprof/", http.StatusOK)
	proxy.Dial(t).Script(`
		EXHSET k f v -> :1
		HEXISTS k f -> :1`)
	redis.Dial(t).Expect("EXISTS k", ":1")
	entries(t, proxy.Log())
}

// serviceVariables are what Kubernetes sets in every Pod for a Service, given as in a variable's name.
func serviceVariables(service, host, port string) []string {
	url, prefix := "tcp://"+host+":"+port, service+"_PORT_"+port+"_TCP"
	return []string{
		service + "_SERVICE_HOST=" + host, service + "_SERVICE_PORT=" + port, service + "_SERVICE_PORT_REDIS=" + port,
		service + "_PORT=" + url, prefix + "=" + url, prefix + "_PROTO=tcp", prefix + "_PORT=" + port, prefix + "_ADDR=" + host,
	}
}

func TestVariablesThatKubernetesInjectsAreIgnored(t *testing.T) {
	t.Parallel()
	redis, decoy := harness.StartRedis(t), harness.StartRelay(t, harness.StartRedis(t).Addr)
	host, port, _ := strings.Cut(decoy.Addr, ":")
	var env []string
	for _, service := range []string{"TAIRPROXY", "TAIRPROXY_ADMIN", "TAIRPROXY_UPSTREAM", "TAIRPROXY_SENTINEL"} {
		env = append(env, serviceVariables(service, host, port)...)
	}
	proxy := harness.StartProxyEnv(t, env, "--upstream", redis.Addr, "--admin-listen", "127.0.0.1:0")
	awaitStatus(t, proxy, "/readyz", http.StatusOK)
	proxy.Dial(t).Expect("EXHSET k f v", ":1")
	expectRun(t, env, []string{"health", "--admin-listen", proxy.AdminAddr(t)}, 0)
	expectRun(t, env, []string{"check", "--upstream", redis.Addr}, 0)
	if _, connections := decoy.Connections(); connections > 0 {
		t.Errorf("the Service's address got %d connections", connections)
	}
}

func TestAFlagThatWouldHaveNoEffectIsRefused(t *testing.T) {
	t.Parallel()
	plain := "--upstream " + harness.StartRedis(t).Addr
	for flags, want := range map[string]string{
		"--upstream-tls-insecure":              "need --upstream",
		"--sentinel-password secret":           "redis+sentinel://",
		plain + " --upstream-tls-insecure":     "rediss://",
		plain + " --sentinel-tls":              "redis+sentinel://",
		plain + " --sentinel-username someone": "redis+sentinel://",
	} {
		expectRefusal(t, nil, strings.Fields(flags), want)
	}
}
