package harness

import (
	"slices"
	"strconv"
	"strings"
)

// SlotCount is the number of hash slots in a cluster.
const SlotCount = 16384

// Cluster is a Redis Cluster. The fields give the roles that the nodes began with.
type Cluster struct {
	Masters  []*Redis // each with an equal, contiguous range of slots, in order
	Replicas []*Redis // Replicas[i] follows Masters[i%len(Masters)]
}

// StartCluster forms a cluster and waits until every node knows all of it, which takes some seconds.
// args go to every node. A node counts as failed after 2 s, unless args set --cluster-node-timeout.
func StartCluster(t TB, masters, replicasEach int, args ...string) *Cluster {
	t.Helper()
	args = append([]string{
		"--cluster-enabled", "yes", "--cluster-node-timeout", "2000", "--cluster-replica-validity-factor", "0",
		// A replica that has received nothing is left out of CLUSTER SLOTS; a ping counts.
		"--repl-ping-replica-period", "1",
	}, args...)
	var nodes []*Redis
	var clients []*Client
	for i := range masters * (1 + replicasEach) {
		node := StartRedis(t, args...)
		c := node.Dial(t)
		defer c.Close()
		c.Must("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		if i < masters {
			add := []string{"CLUSTER", "ADDSLOTS"}
			for slot := i * SlotCount / masters; slot < (i+1)*SlotCount/masters; slot++ {
				add = append(add, strconv.Itoa(slot))
			}
			c.Must(add...)
		}
		for _, earlier := range nodes {
			c.Must("CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(earlier.Port))
		}
		nodes, clients = append(nodes, node), append(clients, c)
	}
	for i := masters; i < len(nodes); i++ {
		id := clients[i%masters].Must("CLUSTER", "MYID").Text
		Eventually(t, "a replica to learn of its master", func() bool {
			return !clients[i].Do("CLUSTER", "REPLICATE", id).IsError()
		})
	}
	for i := masters; i < len(nodes); i++ {
		AwaitSync(t, nodes[i%masters], nodes[i])
	}
	for _, c := range clients {
		Eventually(t, "the cluster to form", func() bool {
			view := c.Must("CLUSTER", "NODES").Text
			// A master gives no vote to a replica until it knows whose replica that is.
			return c.Must("CLUSTER", "INFO").Field("cluster_state") == "ok" && !strings.Contains(view, "slave - ") &&
				strings.Count(view, "master ") == masters && strings.Count(view, "slave ") == len(nodes)-masters
		})
	}
	return &Cluster{Masters: nodes[:masters:masters], Replicas: nodes[masters:]}
}

// Addr returns the address of the first master, as a value for --upstream.
func (c *Cluster) Addr() string { return c.Masters[0].Addr }

// Nodes returns the masters and then the replicas.
func (c *Cluster) Nodes() []*Redis { return slices.Concat(c.Masters, c.Replicas) }

// Owner returns the master of key's slot, as the first running node sees it.
func (c *Cluster) Owner(t TB, key string) *Redis {
	t.Helper()
	for _, node := range c.Nodes() {
		if node.Exited() {
			continue
		}
		slot := node.Do(t, "CLUSTER", "KEYSLOT", key).Int
		for _, span := range node.Do(t, "CLUSTER", "SLOTS").Items {
			if span.Items[0].Int <= slot && slot <= span.Items[1].Int {
				return nodeAt(t, c.Nodes(), Loopback(int(span.Items[2].Items[1].Int)))
			}
		}
	}
	t.Fatalf("no node serves %q", key)
	return nil
}
