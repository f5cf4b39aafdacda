package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// subject is something that takes load: a proxy with the Redis behind it, or a Redis alone.
type subject struct {
	name    string
	addr    string
	db      int
	client  *harness.Client   // to addr
	nodes   []*harness.Client // straight to each Redis
	process *harness.Process  // of the proxy, if there is one

	rowsLeftOut []string // for want of one of their commands
}

func (b *bench) newSubject(name, addr string, process *harness.Process, nodes ...*harness.Redis) *subject {
	s := &subject{name: name, addr: addr, client: harness.Dial(b.t, addr), process: process}
	for _, node := range nodes {
		s.nodes = append(s.nodes, node.Dial(b.t))
	}
	return s
}

func (b *bench) launchProxy(upstream string, flags ...string) *harness.Proxy {
	return harness.StartProxy(b.t, slices.Concat([]string{"--upstream", upstream}, strings.Fields(b.ProxyFlags), flags)...)
}

// proxyOn starts tairproxy in front of one Redis, or of the masters of a cluster.
func (b *bench) proxyOn(nodes []*harness.Redis, flags ...string) *subject {
	proxy := b.launchProxy(nodes[0].Addr, flags...)
	s := b.newSubject("tairproxy", proxy.Addr, proxy.Process, nodes...)
	s.client.Await("EXISTS none", ":0")
	return s
}

func (b *bench) standalone() []*harness.Redis { return []*harness.Redis{harness.StartRedis(b.t)} }

// tairproxy starts a proxy with a Redis of its own.
func (b *bench) tairproxy(flags ...string) *subject { return b.proxyOn(b.standalone(), flags...) }

// twemproxy starts nutcracker, on its default settings, with a Redis of its own.
func (b *bench) twemproxy() *subject {
	redis, addr := harness.StartRedis(b.t), harness.Loopback(harness.FreePort(b.t))
	config := filepath.Join(harness.TempDir(b.t), "nutcracker.yml")
	b.check(os.WriteFile(config, fmt.Appendf(nil, "bench:\n  listen: %s\n  redis: true\n  servers:\n    - %s:1\n", addr, redis.Addr), 0o600))
	binary, err := exec.LookPath("/usr/sbin/nutcracker") // Debian's place, which only root has on PATH.
	if err != nil {
		binary = harness.Tool(b.t, "nutcracker")
	}
	process := harness.StartProcess(b.t, exec.Command(binary, "--conf-file", config,
		"--stats-addr", "127.0.0.1", "--stats-port", strconv.Itoa(harness.FreePort(b.t))))
	harness.Eventually(b.t, "twemproxy to listen", func() bool {
		_, err := harness.TryDial(b.t, addr)
		return err == nil
	})
	return b.newSubject("twemproxy", addr, process, redis)
}

// module returns the emptied Redis of --module, or nil without that flag.
func (b *bench) module() *subject {
	if !b.Module.IsValid() {
		return nil
	}
	s := b.newSubject("the module", b.Module.String(), nil)
	s.nodes = []*harness.Client{s.client}
	s.client.Timeout = freeingLimit // A flush of millions of fields takes seconds.
	if !strings.Contains(s.client.Do("MODULE", "LIST").Raw, "tairhash") {
		b.t.Fatalf("--module: %s has no TairHash module; its data is untouched", s.addr)
	}
	s.flush()
	b.t.Cleanup(s.flush)
	return s
}

// inDatabase returns the subject as the clients of one of its databases see it.
func (b *bench) inDatabase(s *subject, db int) *subject {
	view := *s
	view.db, view.client = db, harness.Dial(b.t, s.addr)
	view.client.Must("SELECT", strconv.Itoa(db))
	return &view
}

func (s *subject) flush() {
	for _, node := range s.nodes {
		node.Must("FLUSHALL")
	}
}

func (b *bench) float(text string) float64 {
	x, err := strconv.ParseFloat(text, 64)
	b.check(err)
	return x
}

// redisCPU returns the seconds of CPU that the nodes have used.
func (b *bench) redisCPU(nodes ...*harness.Client) (seconds float64) {
	for _, node := range nodes {
		info := node.Must("INFO", "cpu")
		seconds += b.float(info.Field("used_cpu_user")) + b.float(info.Field("used_cpu_sys"))
	}
	return seconds
}

func (b *bench) redisBytes(s *subject) float64 {
	return b.float(s.nodes[0].Must("INFO", "memory").Field("used_memory"))
}

// proxyCPU returns the seconds of CPU that the subject's proxy has used.
func (b *bench) proxyCPU(s *subject) (seconds float64) {
	if s.process == nil {
		return 0
	}
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", s.process.PID()))
	b.check(err)
	for _, thread := range threads {
		stat, err := os.ReadFile(thread)
		b.check(err)
		seconds += b.float(strings.Fields(string(stat))[0]) / 1e9
	}
	return seconds
}

// residentMB reads VmRSS (now) or VmHWM (the peak) of a process.
func (b *bench) residentMB(process *harness.Process, field string) sample {
	kibibytes := strings.TrimSuffix(b.procField(fmt.Sprintf("/proc/%d/status", process.PID()), field), " kB")
	return sample{b.float(kibibytes) * 1024 / 1e6}
}

// procField reads a "name: value" line of a file under /proc.
func (b *bench) procField(path, name string) string {
	content, err := os.ReadFile(path)
	b.check(err)
	for line := range strings.Lines(string(content)) {
		if key, rest, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(rest)
		}
	}
	return "unknown " + name
}
