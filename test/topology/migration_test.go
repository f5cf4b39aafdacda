package topology

import (
	"strconv"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// migration moves a slot in the steps of `redis-cli --cluster reshard`, so that a test can stop between them.
type migration struct {
	t        *testing.T
	cluster  *cluster
	slot     string
	from, to *harness.Redis
	finished bool
}

// migrate opens the migration of key's slot.
func (c *cluster) migrate(t *testing.T, key string, from, to *harness.Redis) *migration {
	t.Helper()
	// The target claims the slot with an epoch above all that it knows, so it must know the latest.
	harness.Eventually(t, "the epoch to spread", func() bool {
		epoch := func(node *harness.Redis) string { return node.Do(t, "CLUSTER", "INFO").Field("cluster_current_epoch") }
		return epoch(from) == epoch(to)
	})
	m := &migration{t: t, cluster: c, slot: from.Do(t, "CLUSTER", "KEYSLOT", key).Text, from: from, to: to}
	m.setSlot(to, "IMPORTING", from)
	m.setSlot(from, "MIGRATING", to)
	t.Cleanup(m.finish)
	return m
}

func (m *migration) setSlot(node *harness.Redis, state string, peer *harness.Redis) {
	m.t.Helper()
	id := peer.Do(m.t, "CLUSTER", "MYID").Text
	harness.Match(m.t, "SETSLOT "+state, node.Do(m.t, "CLUSTER", "SETSLOT", m.slot, state, id), "+OK")
}

// left returns the keys that are still on the source, bookkeeping included.
func (m *migration) left() []string {
	m.t.Helper()
	return m.from.Do(m.t, "CLUSTER", "GETKEYSINSLOT", m.slot, "10000").Strings()
}

func (m *migration) move(keys ...string) {
	m.t.Helper()
	for _, key := range keys {
		reply := m.from.Do(m.t, "MIGRATE", "127.0.0.1", strconv.Itoa(m.to.Port), "", "0", "30000", "KEYS", key)
		harness.Match(m.t, "MIGRATE "+key, reply, "+...") // NOKEY if it has just expired
	}
}

// finish moves what is left and hands the slot over.
func (m *migration) finish() {
	m.t.Helper()
	if m.finished {
		return
	}
	m.finished = true
	for keys := m.left(); len(keys) > 0; keys = m.left() {
		m.move(keys...)
	}
	m.setSlot(m.to, "NODE", m.to)
	for _, master := range m.cluster.Masters {
		if master != m.to {
			m.setSlot(master, "NODE", m.to)
		}
	}
}

// abort gives the migration up. No key may have moved.
func (m *migration) abort() {
	m.t.Helper()
	m.finished = true
	for _, node := range []*harness.Redis{m.from, m.to} {
		harness.Match(m.t, "SETSLOT STABLE", node.Do(m.t, "CLUSTER", "SETSLOT", m.slot, "STABLE"), "+OK")
	}
}

// addMaster joins a master with no slots to the cluster.
func (c *cluster) addMaster(t *testing.T) *harness.Redis {
	t.Helper()
	node := harness.StartRedis(t, append([]string{"--cluster-enabled", "yes"}, patient...)...)
	id := node.Do(t, "CLUSTER", "MYID").Text
	for _, master := range c.Masters {
		node.Do(t, "CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(master.Port))
	}
	for _, master := range c.Masters {
		master.Dial(t).Await("CLUSTER NODES", "..."+id+"...")
	}
	node.Dial(t).Await("CLUSTER INFO", "...cluster_state:ok...")
	c.Masters = append(c.Masters, node)
	return node
}
