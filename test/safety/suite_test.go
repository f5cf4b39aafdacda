package safety

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

const (
	unavailable = "-ERR tairproxy: Redis is unavailable: ..."
	fateUnknown = "-ERR tairproxy: the connection to Redis was lost; the command may or may not have run: ..."

	// rootPassword is that of the default user, which the proxy's own work runs under.
	rootPassword = "root-hunter2"
)

// stack is a proxy and the Redis behind it. Only startRelayed sets relay.
type stack struct {
	t     *testing.T
	redis *harness.Redis
	relay *harness.Relay
	proxy *harness.Proxy
}

// start marks the test as parallel and starts a stack for it.
func start(t *testing.T, flags ...string) stack {
	t.Helper()
	t.Parallel()
	redis := harness.StartRedis(t)
	return stack{t: t, redis: redis, proxy: startProxy(t, redis.Addr, flags...)}
}

// startLocked is start with a Redis that requires rootPassword.
func startLocked(t *testing.T, flags ...string) stack {
	t.Helper()
	t.Parallel()
	redis := harness.StartRedis(t, "--requirepass", rootPassword)
	return stack{t: t, redis: redis, proxy: startProxy(t, "redis://:"+rootPassword+"@"+redis.Addr, flags...)}
}

// startRelayed is start with a relay in between, and no background work to disturb it.
func startRelayed(t *testing.T, flags ...string) stack {
	t.Helper()
	t.Parallel()
	redis := harness.StartRedis(t)
	relay := harness.StartRelay(t, redis.Addr)
	return stack{t, redis, relay, startProxy(t, relay.Addr, append(flags, "--sweep-interval=0", "--repair-interval=0")...)}
}

func startProxy(t *testing.T, upstream string, flags ...string) *harness.Proxy {
	t.Helper()
	return harness.StartProxy(t, append([]string{"--upstream", upstream, "--admin-listen", "127.0.0.1:0"}, flags...)...)
}

func (s stack) dial() *harness.Client {
	s.t.Helper()
	return s.proxy.Dial(s.t)
}

// addUser creates or changes an ACL user, whose password is passwordOf(name).
func (s stack) addUser(name, rules string) {
	s.t.Helper()
	harness.NeedVersion(s.t, 6, 0, "ACL")
	s.redis.Dial(s.t).Expect("ACL SETUSER "+name+" on >"+passwordOf(name)+" "+rules, "+OK")
}

func passwordOf(user string) string { return user + "-hunter2" }

func (s stack) login(user string) *harness.Client {
	s.t.Helper()
	c := s.dial()
	c.Must("AUTH", user, passwordOf(user))
	return c
}

// metric returns the value of one series, such as `name{label="x"}`.
func (s stack) metric(series string) float64 {
	s.t.Helper()
	_, page := s.proxy.Admin(s.t, "/metrics")
	_, rest, _ := strings.Cut(page, "\n"+series+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	if err != nil {
		s.t.Fatalf("no %s in the metrics", series)
	}
	return value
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

// pipeline sends the commands of text at once, and returns their replies as one array.
func pipeline(c *harness.Client, text string) harness.Reply {
	return harness.Reply{Kind: '*', Items: c.Pipeline(commands(text)...)}
}

func writeFile(t *testing.T, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path+".new", []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Rename(path+".new", path); err != nil {
		t.Fatal(err)
	}
	return path
}
