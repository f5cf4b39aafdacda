package commands

import (
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestProxyStartsWithRedisDownAndRecovers(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	redis.Kill()
	c := proxyFor(t, redis).Dial(t)
	run(t, c, `
		EXHSET k f v -> -...Redis...
		GET n -> -...Redis...`)
	redis.Restart(t)
	run(t, c, `
		await EXHGET k f -> nil
		EXHSET k f v PX 1 -> :1
		await EXISTS k -> :0`)
}

func TestBadFlagIsNamed(t *testing.T) {
	t.Parallel()
	taken := harness.StartProxy(t).Addr
	for _, flag := range []string{
		"--no-such-flag", "--dialect=klingon", "--upstream=http://127.0.0.1:1", "--upstream=redis+sentinel://127.0.0.1:1",
		"--listen=127.0.0.1:port", "--listen=" + taken, "--admin-listen=127.0.0.1:99999", "--log-level=loud",
		"--sweep-interval=soon", "--sweep-interval=-1s", "--sweep-share=2", "--repair-interval=-1s", "--repair-share=-1",
		"--max-clients=-1", "--upstream-timeout=x", "--upstream-password-file=" + t.TempDir() + "/none",
	} {
		t.Run(flag, func(t *testing.T) {
			p := harness.Launch(t, []string{"TAIRPROXY_LISTEN=127.0.0.1:0"}, flag)
			name, _, _ := strings.Cut(flag, "=")
			if p.Wait(t) <= 0 || !strings.Contains(p.Log(), name) {
				t.Errorf("want a failure that names %s, got status %d and:\n%s", name, p.Wait(t), p.Log())
			}
		})
	}
}

func TestFlagsCanComeFromTheEnvironment(t *testing.T) {
	t.Parallel()
	env := []string{"TAIRPROXY_DIALECT=module"}
	run(t, harness.StartProxyEnv(t, env).Dial(t), "EXHSET k f v -> :1\nEXHTTL k none -> :-3")
	run(t, harness.StartProxyEnv(t, env, "--dialect", documented).Dial(t), "EXHSET k f v -> :1\nEXHTTL k none -> :-2")
}

func TestMalformedFrameClosesOnlyItsConnection(t *testing.T) {
	t.Parallel()
	onBothStores(t, nil, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		bystander := proxy.Dial(t)
		for frame, complaint := range map[string]string{
			"*x\r\n":                                  "invalid multibulk length",
			"*9223372036854775807\r\n":                "invalid multibulk length",
			"*1\r\n$x\r\n":                            "invalid bulk length",
			"*1\r\n$-1\r\n":                           "invalid bulk length",
			"*1\r\n$9223372036854775807\r\n":          "invalid bulk length",
			"*2\r\n$6\r\nEXHLEN\r\n:1\r\n":            "expected '$', got ':'",
			"EXHSET k \"unclosed v\r\n":               "unbalanced quotes in request",
			"*4\r\n$6\r\nEXHSET\r\n$1\r\nk\r\n+f\r\n": "expected '$', got '+'",
		} {
			c := proxy.Dial(t)
			c.Write("EXHLEN k\r\n" + frame)
			if got, want := c.ReadToEnd(), ":0\r\n-ERR Protocol error: "+complaint+"\r\n"; got != want {
				t.Errorf("%q: got %q, want %q", frame, got, want)
			}
			bystander.Expect("DBSIZE", ":0")
		}
	})
}
