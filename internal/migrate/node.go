package migrate

import (
	"context"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

// node is one server process.
type node struct {
	role   string // "source" or "target", for messages
	addr   string
	config upstream.Config

	mu      sync.Mutex
	clients map[int]*redis.Client
	reading clockReading
}

func newNode(role string, config upstream.Config, addr string) *node {
	return &node{role: role, addr: addr, config: config, clients: map[int]*redis.Client{}}
}

func (n *node) client(db int) *redis.Client {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.clients[db] == nil {
		n.clients[db] = n.config.NodeClient(n.addr, db)
	}
	return n.clients[db]
}

// pipeline sends commands at once. It waits for the replies even if ctx is cancelled, so that an
// interrupted run knows what it wrote.
func (n *node) pipeline(ctx context.Context, db int, commands []command) []reply {
	return n.exec(ctx, n.client(db).Pipeline(), commands)
}

func (n *node) exec(ctx context.Context, pipe redis.Pipeliner, commands []command) []reply {
	ctx = context.WithoutCancel(ctx)
	sent := make([]*redis.Cmd, len(commands))
	for i, c := range commands {
		sent[i] = pipe.Do(ctx, c.args()...)
	}
	_, _ = pipe.Exec(ctx) // each command holds its own error
	replies := make([]reply, len(commands))
	for i, cmd := range sent {
		replies[i] = replyOf(n.role, cmd)
	}
	return replies
}

func (n *node) ask(ctx context.Context, db int, words ...string) reply {
	return n.pipeline(ctx, db, []command{words})[0]
}

// knows reports whether the node has a command that takes arguments, without running it.
func (n *node) knows(ctx context.Context, name string) (bool, error) {
	err := n.ask(ctx, 0, name).err
	if fatal(err) {
		return false, err
	}
	return !says(err, "unknown command"), nil
}

// clockReading relates a node's clock to this process's monotonic one.
type clockReading struct {
	local  time.Time
	remote time.Duration // since the Unix epoch
	margin time.Duration // half of the round trip
}

const (
	clockSamples = 5
	clockMaxAge  = time.Minute

	// clockAgreement is the difference below which two servers count as having the same clock. It
	// covers the drift of a reading as it ages.
	clockAgreement = 10 * time.Millisecond
)

// clock returns a recent reading of the node's clock.
func (n *node) clock(ctx context.Context) (clockReading, error) {
	n.mu.Lock()
	best := n.reading
	n.mu.Unlock()
	if !best.local.IsZero() && time.Since(best.local) < clockMaxAge {
		return best, nil
	}
	for i := range clockSamples {
		sent := time.Now()
		remote, err := timeOf(n.ask(ctx, 0, "TIME"))
		if err != nil {
			return clockReading{}, err
		}
		if margin := time.Since(sent) / 2; i == 0 || margin < best.margin {
			best = clockReading{sent.Add(margin), remote, margin}
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.reading = best
	return best, nil
}

// shiftTo returns the milliseconds to add to a time on c's clock to get the same moment on other's.
// It is 0 for clocks that agree, so that deadlines between such servers are copied exactly.
func (c clockReading) shiftTo(other clockReading) int64 {
	shift := other.remote - c.remote - other.local.Sub(c.local)
	if shift.Abs() <= clockAgreement+c.margin+other.margin {
		return 0
	}
	return shift.Milliseconds()
}

// timeOf reads a reply to TIME.
func timeOf(r reply) (time.Duration, error) {
	if err := r.expect(2); err != nil {
		return 0, err
	}
	return time.ParseDuration(r.items[0].text + "s" + r.items[1].text + "us")
}
