package topology

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

const (
	unavailable = "-ERR tairproxy: Redis is unavailable..."
	unknownFate = "-ERR tairproxy: the connection to Redis was lost; the command may or may not have run..."
	crossSlot   = "-CROSSSLOT ..."

	// recovery is how soon after a promotion a client must be able to write.
	recovery = 2 * time.Second
	// quiet is how long a test watches for something that must not happen.
	quiet = 200 * time.Millisecond
)

// suite owns the servers that outlive a test.
var suite harness.Scope

func TestMain(m *testing.M) {
	// The parallel tests spend their time waiting for Redis's elections, so more can run than there are cores.
	if err := flag.Set("test.parallel", "6"); err != nil {
		suite.Fatalf("%v", err)
	}
	status := m.Run()
	suite.Close()
	os.Exit(status)
}

// cluster is a harness.Cluster that hands out slots, so that no test meets one that another has moved.
type cluster struct {
	*harness.Cluster
	slotsGiven int
}

func startCluster(t harness.TB, replicasEach int, args ...string) *cluster {
	t.Helper()
	return &cluster{Cluster: harness.StartCluster(t, 3, replicasEach, args...)}
}

// patient keeps a busy machine, or a node paused on purpose, from being taken for a failure.
var patient = []string{"--cluster-node-timeout", "30000"}

var common = sync.OnceValue(func() *cluster { return startCluster(&suite, 0, patient...) })

// emptyCluster returns three masters with no keys and no scripts. The tests that call it share them,
// and so are not parallel.
func emptyCluster(t *testing.T) *cluster {
	t.Helper()
	harness.ServerBinary(t)
	c := common()
	for _, master := range c.Masters {
		harness.Match(t, "FLUSHALL", master.Do(t, "FLUSHALL"), "+OK")
		harness.Match(t, "SCRIPT FLUSH", master.Do(t, "SCRIPT", "FLUSH"), "+OK")
	}
	return c
}

// proxy starts a proxy with no repair scan, which would cover up a field that the sweeper lost.
func (c *cluster) proxy(t *testing.T, flags ...string) *harness.Proxy {
	t.Helper()
	return harness.StartProxy(t, slices.Concat([]string{"--upstream", c.Addr(), "--repair-interval", "0"}, flags)...)
}

// modes holds the flags of the two ways to send a pipeline to a cluster.
var modes = map[string][]string{"default": nil, "cluster-pipeline": {"--cluster-pipeline"}}

// inBothModes runs a test on emptyCluster once in each mode.
func inBothModes(t *testing.T, test func(t *testing.T, c *cluster, proxy *harness.Proxy)) {
	t.Helper()
	for name, flags := range modes {
		t.Run(name, func(t *testing.T) {
			c := emptyCluster(t)
			test(t, c, c.proxy(t, flags...))
		})
	}
}

// tagOn returns a hash tag, with its braces, of an unused slot of the master with that index.
func (c *cluster) tagOn(master int) string {
	c.slotsGiven++
	return tagOf(master*harness.SlotCount/3 + c.slotsGiven)
}

// tagOnEach returns a tagOn for each of the three masters.
func (c *cluster) tagOnEach() []string { return []string{c.tagOn(0), c.tagOn(1), c.tagOn(2)} }

func tagOf(slot int) string {
	for n := 0; ; n++ {
		if tag := strconv.Itoa(n); checksum(tag) == slot {
			return "{" + tag + "}"
		}
	}
}

// checksum returns the slot of a key that has no hash tag.
func checksum(key string) int {
	var sum uint16
	for _, b := range []byte(key) {
		sum ^= uint16(b) << 8
		for range 8 {
			if sum&0x8000 != 0 {
				sum = sum<<1 ^ 0x1021
			} else {
				sum <<= 1
			}
		}
	}
	return int(sum) % harness.SlotCount
}

// storedKeys counts the keys on the masters, bookkeeping included.
func (c *cluster) storedKeys(t *testing.T) (count int64) {
	t.Helper()
	for _, master := range c.Masters {
		count += master.Do(t, "DBSIZE").Int
	}
	return count
}

// fill replaces {a}, {b} and {c} in text with the tags.
func fill(text string, tags ...string) string {
	var pairs []string
	for i, tag := range tags {
		pairs = append(pairs, fmt.Sprintf("{%c}", 'a'+i), tag)
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// pipelined is harness.Client.Script with all commands written before any reply is read.
func pipelined(t *testing.T, c *harness.Client, script string) {
	t.Helper()
	sendAll(c, script)
	readAll(t, c, script)
}

func sendAll(c *harness.Client, script string) {
	var commands [][]string
	for line := range strings.Lines(script) {
		if command, _, ok := strings.Cut(line, " -> "); ok {
			commands = append(commands, harness.Words(command))
		}
	}
	c.Write(harness.Encode(commands...))
}

func readAll(t *testing.T, c *harness.Client, script string) {
	t.Helper()
	for line := range strings.Lines(script) {
		if command, want, ok := strings.Cut(line, " -> "); ok {
			command = strings.TrimSpace(command)
			harness.Match(t, command, c.Read().InOrder(harness.Words(command)[0]), strings.TrimSpace(want))
		}
	}
}

// makeLarge gives key enough fields, none with a deadline, to need side keys. It returns how many.
func makeLarge(c *harness.Client, key string) int {
	const fields = 300
	args := []string{"EXHMSET", key}
	for i := range fields {
		args = append(args, fmt.Sprintf("pad%03d", i), "v")
	}
	c.Must(args...)
	return fields
}

// listen subscribes to the expiry of every field.
func listen(t *testing.T, proxy *harness.Proxy) *harness.Client {
	t.Helper()
	c := proxy.Dial(t)
	c.Expect("PSUBSCRIBE tairhash@0@*", "[$psubscribe ... :1]")
	return c
}

// field names one field of one key.
type field struct{ key, name string }

// expectExpiries reads from a listen client until each field was announced once, and nothing else.
func expectExpiries(t *testing.T, listener *harness.Client, fields ...field) {
	t.Helper()
	due := map[field]bool{}
	for _, f := range fields {
		due[f] = true
	}
	for len(due) > 0 {
		message, err := listener.TryRead()
		if err != nil {
			t.Fatalf("%d of %d fields were not announced (%v): %.500s", len(due), len(fields), err, fmt.Sprint(due))
		}
		harness.Match(t, "an announcement", message, "[$pmessage ...]")
		key := strings.TrimSuffix(strings.TrimPrefix(message.Items[2].Text, "tairhash@0@"), "__:expired")
		f := field{key, message.Items[3].Text}
		if !due[f] {
			t.Fatalf("%q was announced twice, or was not due", f)
		}
		delete(due, f)
	}
	listener.ExpectSilence(quiet)
}

func awaitBlockedClient(t *testing.T, node *harness.Redis) {
	t.Helper()
	harness.Eventually(t, "a client to block", func() bool { return node.Info(t, "blocked_clients") == "1" })
}
