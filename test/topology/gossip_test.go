package topology

import (
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestAMasterThatMissedAFailoverDoesNotMisleadTheProxy(t *testing.T) {
	t.Parallel()
	harness.NeedVersion(t, 7, 0, "a filter for the cluster bus")
	c := startCluster(t, 1, patient...)
	client := c.proxy(t).Dial(t)
	client.Expect("DBSIZE", ":0")
	harness.AwaitSync(t, c.Masters[0], c.Replicas[0])
	// A promotion is announced by PONG. Without that, a node learns of it only from a later PING.
	const pong = "1"
	for _, master := range c.Masters[1:] {
		harness.Match(t, "the filter", master.Do(t, "DEBUG", "DROP-CLUSTER-PACKET-FILTER", pong), "+OK")
	}
	harness.Match(t, "CLUSTER FAILOVER", c.Replicas[0].Do(t, "CLUSTER", "FAILOVER", "TAKEOVER"), "+OK")
	c.Masters[0].Dial(t).Await("ROLE", "[$slave ...]")
	for range 20 {
		client.Expect("FLUSHALL", "+OK")
	}
}
