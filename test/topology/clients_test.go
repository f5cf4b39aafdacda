package topology

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// expectSoleOwner checks that every view of the cluster shows one master, at addr, with all the slots.
func expectSoleOwner(t *testing.T, client *harness.Client, addr string) {
	t.Helper()
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		t.Fatal(err)
	}
	id := client.Must("CLUSTER", "MYID").Text
	if !regexp.MustCompile(`^[0-9a-f]{40}$`).MatchString(id) {
		t.Errorf("the node's id is %q", id)
	}
	slots := client.Expect("CLUSTER SLOTS", fmt.Sprintf("[[:0 :16383 [$%s :%s $%s...]]]", host, port, id))
	if len(slots.Items) != 1 || len(slots.Items[0].Items) != 3 {
		t.Errorf("CLUSTER SLOTS shows other nodes: %v", slots)
	}
	nodes := strings.TrimPrefix(client.Must("CLUSTER", "NODES").Text, "txt:")
	if !regexp.MustCompile(`^` + regexp.QuoteMeta(id+" "+host+":"+port) + `@\d+ myself,master - \d+ \d+ \d+ connected 0-16383\n$`).MatchString(nodes) {
		t.Errorf("CLUSTER NODES gave %q", nodes)
	}
	client.Expect("CLUSTER INFO", "...cluster_state:ok...cluster_slots_assigned:16384...cluster_known_nodes:1\\r...")
	if !harness.ServerVersion(t).AtLeast(7, 0) {
		return
	}
	shards := client.Expect("CLUSTER SHARDS", "[...$slots [:0 :16383] $nodes [...]]]")
	if len(shards.Items) != 1 || len(shards.Items[0].Get("nodes").Items) != 1 {
		t.Fatalf("CLUSTER SHARDS shows other nodes: %v", shards)
	}
	node := shards.Items[0].Get("nodes").Items[0]
	for name, want := range map[string]string{"id": id, "endpoint": host, "port": port, "role": "master", "health": "online"} {
		if got := node.Get(name).Text; got != want {
			t.Errorf("CLUSTER SHARDS has the %s %q, want %q", name, got, want)
		}
	}
}

func TestProxyShowsItselfAsTheOwnerOfEverySlot(t *testing.T) {
	c := emptyCluster(t)
	proxy := c.proxy(t)
	client := proxy.Dial(t)
	expectSoleOwner(t, client, proxy.Addr)
	client.Script(`
		CLUSTER KEYSLOT foo -> :12182
		CLUSTER KEYSLOT x{foo}y -> :12182
		CLUSTER KEYSLOT "" -> :0
		CLUSTER -> -ERR wrong number of arguments...
		CLUSTER NONSENSE -> -ERR ...
		READONLY -> +OK
		READWRITE -> +OK
		ASKING -> +OK
		SET foo v -> +OK
		CLUSTER COUNTKEYSINSLOT 12182 -> :1
		CLUSTER GETKEYSINSLOT 12182 10 -> [$foo]`)
	if harness.ServerVersion(t).AtLeast(6, 0) {
		client.Must("HELLO", "3")
		expectSoleOwner(t, client, proxy.Addr)
	}
}

func TestClusterAnnounceSetsTheAddressShown(t *testing.T) {
	c := emptyCluster(t)
	for _, addr := range []string{"proxy.example:7000", "[2001:db8::1]:6380"} {
		expectSoleOwner(t, c.proxy(t, "--cluster-announce", addr).Dial(t), addr)
	}
	for _, bad := range []string{"proxy.example", "proxy.example:0", "proxy.example:70000", "two words:1"} {
		output, status := harness.Run(t, "--upstream", c.Addr(), "--listen", "127.0.0.1:0", "--cluster-announce", bad)
		if status == 0 || !strings.Contains(output, "--cluster-announce") {
			t.Errorf("%q gave the status %d and %q", bad, status, output)
		}
	}
}

func TestClusterCannotBeReconfiguredThroughTheProxy(t *testing.T) {
	c := emptyCluster(t)
	client := c.proxy(t).Dial(t)
	for _, command := range []string{"CLUSTER SETSLOT 0 STABLE", "CLUSTER BUMPEPOCH", "CLUSTER SAVECONFIG"} {
		client.Expect(command, "-ERR tairproxy: ...")
	}
}

func TestGoRedisInClusterMode(t *testing.T) {
	c := emptyCluster(t)
	client, ctx := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{c.proxy(t).Addr}}), t.Context()
	defer client.Close()
	for _, key := range c.tagOnEach() {
		var incremented *redis.Cmd
		if _, err := client.TxPipelined(ctx, func(tx redis.Pipeliner) error {
			tx.Set(ctx, key+"native", "v", 0)
			incremented = tx.Do(ctx, "EXHINCRBY", key, "f", 5, "EX", 100)
			return nil
		}); err != nil || incremented.Val() != int64(5) {
			t.Fatalf("the transaction gave %v, %v", incremented, err)
		}
		script := redis.NewScript("return redis.call('EXHINCRBY', KEYS[1], 'f', 1)")
		if got, err := script.Run(ctx, client, []string{key}).Int(); got != 6 {
			t.Errorf("the script gave %v, %v", got, err)
		}
	}
	if size, err := client.DBSize(ctx).Result(); size != 6 {
		t.Errorf("DBSIZE gave %v, %v", size, err)
	}
}

func TestRueidisInClusterModeCachesKeysOfEveryMaster(t *testing.T) {
	harness.NeedVersion(t, 6, 0, "client-side caching")
	c := emptyCluster(t)
	proxy, ctx := c.proxy(t), t.Context()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{proxy.Addr}})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	if client.Mode() != rueidis.ClientModeCluster {
		t.Fatalf("rueidis chose the mode %v", client.Mode())
	}
	writer := proxy.Dial(t)
	for _, key := range c.tagOnEach() {
		if n, err := client.Do(ctx, client.B().Arbitrary("EXHINCRBY").Keys(key+"h").Args("f", "2").Build()).AsInt64(); n != 2 {
			t.Errorf("EXHINCRBY gave %v, %v", n, err)
		}
		read := func() (value string, cached bool) {
			result := client.DoCache(ctx, client.B().Get().Key(key).Cache(), 10*harness.Patience)
			value, err := result.ToString()
			if err != nil {
				t.Fatal(err)
			}
			return value, result.IsCacheHit()
		}
		writer.Must("SET", key, "old")
		read()
		if value, cached := read(); value != "old" || !cached {
			t.Errorf("the second read gave %q, from the cache: %v", value, cached)
		}
		writer.Must("SET", key, "new")
		harness.Eventually(t, "the invalidation", func() bool {
			value, _ := read()
			return value == "new"
		})
	}
}

// Each program takes the port and three keys, increments a field of each by 2, and prints the results.
const (
	pythonProgram = `
import sys, redis
client = redis.RedisCluster(host="127.0.0.1", port=int(sys.argv[1]))
for key in sys.argv[2:]:
    print(client.execute_command("EXHINCRBY", key, "f", 2))
assert sorted(client.scan_iter()) == sorted(key.encode() for key in sys.argv[2:])
`
	nodeProgram = `
const [port, ...keys] = process.argv.slice(1);
(async () => {
  const client = require("redis").createCluster({rootNodes: [{url: "redis://127.0.0.1:" + port}]});
  await client.connect();
  for (const key of keys) console.log(await client.sendCommand(key, false, ["EXHINCRBY", key, "f", "2"]));
  await client.disconnect();
})();
`
)

func TestOtherClientsInClusterMode(t *testing.T) {
	for name, program := range map[string]struct{ tool, flag, probe, text string }{
		"redis-py":   {"/usr/bin/python3", "-c", "from redis import RedisCluster", pythonProgram},
		"node-redis": {"node", "-e", `require("redis")`, nodeProgram},
	} {
		t.Run(name, func(t *testing.T) {
			command := func(args ...string) *exec.Cmd {
				cmd := exec.Command(harness.Tool(t, program.tool), append([]string{program.flag}, args...)...)
				cmd.Env = append(os.Environ(), "NODE_PATH=/usr/share/nodejs", "NO_COLOR=1")
				return cmd
			}
			if output, err := command(program.probe).CombinedOutput(); err != nil && os.Getenv("CI") != "true" {
				t.Skipf("needs Debian's package of %s: %s", name, output)
			}
			c := emptyCluster(t)
			expectOutput(t, command(append([]string{program.text, portOf(c.proxy(t))}, c.tagOnEach()...)...), "2\n2\n2\n")
		})
	}
	t.Run("redis-cli", func(t *testing.T) {
		c := emptyCluster(t)
		cmd := exec.Command(harness.Tool(t, "redis-cli"), "-c", "-p", portOf(c.proxy(t)))
		cmd.Stdin = strings.NewReader(fill("EXHINCRBY {a} f 2\nEXHINCRBY {b} f 2\nEXHINCRBY {c} f 2\n", c.tagOnEach()...))
		expectOutput(t, cmd, "2\n2\n2\n")
	})
}

func portOf(proxy *harness.Proxy) string { return proxy.Addr[strings.LastIndex(proxy.Addr, ":")+1:] }

func expectOutput(t *testing.T, cmd *exec.Cmd, want string) {
	t.Helper()
	process := harness.StartProcess(t, cmd)
	if status := process.Wait(t); status != 0 || process.Log() != want {
		t.Errorf("exit status %d, output %s", status, strconv.Quote(process.Log()))
	}
}
