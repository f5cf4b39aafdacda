package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// StartReplica starts a replica of master and waits for its first sync.
func StartReplica(t TB, master *Redis, args ...string) *Redis {
	t.Helper()
	replica := StartRedis(t, append([]string{"--replicaof", "127.0.0.1", strconv.Itoa(master.Port)}, args...)...)
	AwaitSync(t, master, replica)
	return replica
}

// AwaitSync waits until replica has everything that master has now.
func AwaitSync(t TB, master, replica *Redis) {
	t.Helper()
	m, r := master.Dial(t), replica.Dial(t)
	defer m.Close()
	defer r.Close()
	Eventually(t, "the replica's link to come up", func() bool {
		return r.Do("INFO", "replication").Field("master_link_status") == "up"
	})
	target, err := strconv.Atoi(m.Do("INFO", "replication").Field("master_repl_offset"))
	check(t, err)
	Eventually(t, "the replica to catch up", func() bool {
		offset, err := strconv.Atoi(r.Do("INFO", "replication").Field("slave_repl_offset"))
		return err == nil && offset >= target
	})
}

// SentinelName is the name under which the Sentinels know their master.
const SentinelName = "main"

// SentinelOptions describes a SentinelSet. The zero value is one replica and one Sentinel.
type SentinelOptions struct {
	Replicas  int
	Sentinels int      // the quorum is a majority; more than one take about 2 s to find each other
	RedisArgs []string // for the master and the replicas
	Config    []string // more lines for each Sentinel's file, such as "sentinel auth-pass main secret"
	Password  string   // what the Sentinels require of their clients
}

// SentinelSet is a master, its replicas and the Sentinels that watch them.
type SentinelSet struct {
	Nodes     []*Redis // the first began as the master
	Sentinels []*Redis
}

// StartSentinelSet starts a set and waits until it could fail over. A master counts as down after 1 s.
func StartSentinelSet(t TB, options SentinelOptions) *SentinelSet {
	t.Helper()
	replicas, sentinels := max(options.Replicas, 1), max(options.Sentinels, 1)
	master := StartRedis(t, options.RedisArgs...)
	set := &SentinelSet{Nodes: []*Redis{master}}
	for range replicas {
		set.Nodes = append(set.Nodes, StartReplica(t, master, options.RedisArgs...))
	}
	config := append([]string{
		fmt.Sprintf("sentinel monitor %s 127.0.0.1 %d %d", SentinelName, master.Port, sentinels/2+1),
		"sentinel down-after-milliseconds " + SentinelName + " 1000",
		"sentinel failover-timeout " + SentinelName + " 3000",
	}, options.Config...)
	for range sentinels {
		s := &Redis{Dir: TempDir(t)}
		file := filepath.Join(s.Dir, "sentinel.conf")
		check(t, os.WriteFile(file, []byte(strings.Join(config, "\n")+"\n"), 0o600))
		s.lead = []string{file, "--sentinel"}
		if options.Password != "" {
			s.args = []string{"--requirepass", options.Password}
		}
		s.startOnFreePort(t)
		set.Sentinels = append(set.Sentinels, s)
	}
	for _, s := range set.Sentinels {
		c := s.Dial(t)
		Eventually(t, "a Sentinel to find the replicas and the other Sentinels", func() bool {
			linked := 0
			for _, replica := range c.Must("SENTINEL", "SLAVES", SentinelName).Items {
				if replica.Get("master-link-status").Text == "ok" {
					linked++
				}
			}
			return linked == replicas && len(c.Must("SENTINEL", "SENTINELS", SentinelName).Items) == sentinels-1
		})
		c.Close()
	}
	return set
}

// URL returns the set as a value for --upstream.
func (s *SentinelSet) URL() string {
	var addrs []string
	for _, sentinel := range s.Sentinels {
		addrs = append(addrs, sentinel.Addr)
	}
	return "redis+sentinel://" + strings.Join(addrs, ",") + "/" + SentinelName
}

// Master returns the node that the first running Sentinel names as the master.
func (s *SentinelSet) Master(t TB) *Redis {
	t.Helper()
	for _, sentinel := range s.Sentinels {
		if !sentinel.Exited() {
			addr := sentinel.Do(t, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", SentinelName).Strings()
			return nodeAt(t, s.Nodes, strings.Join(addr, ":"))
		}
	}
	t.Fatalf("no Sentinel runs")
	return nil
}

func nodeAt(t TB, nodes []*Redis, addr string) *Redis {
	t.Helper()
	for _, node := range nodes {
		if node.Addr == addr {
			return node
		}
	}
	t.Fatalf("no node has the address %q", addr)
	return nil
}
