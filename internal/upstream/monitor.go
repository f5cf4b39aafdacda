package upstream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/resp"
)

const (
	calmPeriod   = time.Second
	alertPeriod  = 200 * time.Millisecond
	kickPause    = 25 * time.Millisecond
	surveyLimit  = 2 * time.Second
	slowReminder = time.Minute
)

// monitor follows the topology and the health of Redis.
type monitor struct {
	topology   atomic.Pointer[Topology]
	catalog    atomic.Pointer[Catalog]
	trouble    atomic.Pointer[error] // nil while Redis is usable
	discovered atomic.Bool           // whether it is known if Redis is a cluster
	hasNoTouch atomic.Bool
	kicks      chan struct{}
	watcher    *Session

	nodesMu sync.Mutex
	nodes   map[string]*Node // of a cluster, by address

	learning sync.Mutex
	build    string // of the server that the catalog came from

	surveying    sync.Mutex // guards the rest
	refreshBegan time.Time
	surveyedAt   time.Time
	warnedAt     time.Time
	sentinels    sentinels
	contacts     []string // a cluster's replicas and its seed, for when no master answers
}

var (
	errStarting = errors.New("not yet connected")
	errLate     = errors.New("no reply in time")
)

func (u *Upstream) initMonitor() {
	u.kicks, u.nodes = make(chan struct{}, 1), map[string]*Node{}
	u.watcher = u.Private(OwnProfile(0))
	u.trouble.Store(&errStarting)
	u.catalog.Store(&Catalog{})
	t := &Topology{}
	if u.config.MasterName == "" {
		t.Masters = []*Node{u.newNode(u.config.Addr)}
	}
	u.topology.Store(t)
}

// Ready returns why Redis is not usable, or nil.
func (u *Upstream) Ready() error {
	if err := u.trouble.Load(); err != nil {
		return *err
	}
	return nil
}

func (u *Upstream) whyNoNode() error {
	if err := u.Ready(); err != nil {
		return err
	}
	return errNodeGone
}

// Kick asks for the topology to be looked at soon.
func (u *Upstream) Kick() {
	select {
	case u.kicks <- struct{}{}:
	default:
	}
}

// Discover makes sure that a first command is not planned before Redis, if it
// can be reached, has said whether it is a cluster.
func (u *Upstream) Discover() {
	if u.discovered.Load() {
		return
	}
	asked := time.Now()
	u.surveying.Lock()
	defer u.surveying.Unlock()
	if !u.discovered.Load() && u.surveyedAt.Before(asked) {
		u.survey()
	}
}

func (u *Upstream) follow() {
	for {
		u.surveying.Lock()
		u.survey()
		u.surveying.Unlock()
		period := calmPeriod
		if u.Ready() != nil || u.config.MasterName != "" {
			period = alertPeriod
		}
		select {
		case <-u.ctx.Done():
			return
		case <-time.After(period):
		case <-u.kicks:
			time.Sleep(kickPause)
		}
	}
}

// survey needs u.surveying.
func (u *Upstream) survey() {
	ctx, cancel := context.WithTimeoutCause(u.ctx, surveyLimit, errLate)
	defer cancel()
	var err error
	switch {
	case u.config.MasterName != "":
		err = u.surveySentinels(ctx)
	case u.Topology().Clustered:
		err = u.surveyCluster(ctx)
	default:
		err = u.surveyServer(ctx)
	}
	u.surveyedAt = time.Now()
	if u.ctx.Err() == nil {
		u.report(err)
	}
}

// report logs changes, and reminds of an outage only rarely.
func (u *Upstream) report(err error) {
	was := u.Ready()
	if err == nil {
		u.trouble.Store(nil)
		u.metrics.UpstreamUp.Set(1)
		if was != nil {
			u.log.Info("Redis is usable", zap.Stringer("upstream", u.config.Target), zap.Bool("cluster", u.Topology().Clustered))
		}
		return
	}
	u.trouble.Store(&err)
	u.metrics.UpstreamUp.Set(0)
	if was == nil || errors.Is(was, errStarting) || time.Since(u.warnedAt) > slowReminder {
		u.warnedAt = time.Now()
		u.log.Warn("Redis is not usable; retrying", zap.Stringer("upstream", u.config.Target), zap.Error(err))
	}
}

func (u *Upstream) surveyServer(ctx context.Context) error {
	node := u.Topology().Masters[0]
	info, err := u.examine(ctx, node)
	if err != nil {
		return err
	}
	if !u.discovered.Load() && u.isCluster(ctx, node, info) {
		u.nodesMu.Lock()
		u.nodes[node.Addr] = node
		u.nodesMu.Unlock()
		return u.surveyCluster(ctx)
	}
	u.discovered.Store(ctx.Err() == nil || u.discovered.Load())
	if node.Replica() {
		// Behind a name, a master may have taken over. Only the proxy's own connection is renewed to find out.
		u.watcher.Close()
		u.watcher = u.Private(OwnProfile(0))
	}
	return nil
}

func (u *Upstream) isCluster(ctx context.Context, node *Node, info resp.Value) bool {
	if u.config.Dial != nil {
		return false
	}
	if info.IsError() {
		return u.watcher.Do(ctx, node, "HELLO", "2").Get("mode").Text() == "cluster"
	}
	return info.InfoField("redis_mode") == "cluster" || info.InfoField("server_mode") == "cluster"
}

var examination = resp.AppendCommand(resp.AppendCommand(resp.AppendCommand(
	resp.Encode("PING"), "INFO", "server"), "INFO", "replication"), "TIME")

// examine reads a node's health, role and clock, and returns its INFO server.
func (u *Upstream) examine(ctx context.Context, node *Node) (resp.Value, error) {
	replies := u.watcher.Go(NewCall(node, examination, 4)).Wait(ctx)
	ping, info, replication := replies.Next(), replies.Next(), replies.Next()
	node.SetClock(Millis(replies.Next()))
	failing := ping.IsError() && !ping.Fails("NOPERM")
	node.failing.Store(failing)
	if ping.Fails("NOAUTH") || ping.Fails("WRONGPASS") {
		return nil, fmt.Errorf("the login in --upstream is not accepted: %w", ping.Err())
	} else if failing {
		// A reply that is late must not keep the next survey waiting behind it.
		if ctx.Err() != nil {
			u.watcher.laneTo(node).drop(context.Cause(ctx))
		}
		return nil, errors.New(strings.TrimPrefix(ping.Text(), "ERR tairproxy: Redis is unavailable: "))
	}
	replica := replication.InfoField("role") == "slave"
	if node.replica.Swap(replica) && !replica {
		node.Redial()
	}
	if node == u.Topology().Owner(-1) {
		u.learnBuild(ctx, node, info)
	}
	return info, nil
}

func (l *lane) drop(cause error) {
	if k := l.current(); k != nil {
		k.fail(cause)
	}
}

// learnBuild reloads the catalog when the server is not the one that it came from.
func (u *Upstream) learnBuild(ctx context.Context, node *Node, info resp.Value) {
	// Masters are examined at once, and which of them is the first can change meanwhile.
	u.learning.Lock()
	defer u.learning.Unlock()
	version := info.InfoField("redis_version")
	build := version + " " + info.InfoField("run_id")
	if build == u.build {
		return
	}
	reply := u.watcher.Do(ctx, node, "COMMAND")
	if reply.Fails("ERR tairproxy") || reply.Fails("LOADING") || reply.Fails("BUSY") {
		return
	}
	u.build = build
	u.catalog.Store(parseCatalog(reply, u.config.Dial == nil))
	major, rest, _ := strings.Cut(version, ".")
	minor, _, _ := strings.Cut(rest, ".")
	x, _ := strconv.Atoi(major)
	y, _ := strconv.Atoi(minor)
	u.hasNoTouch.Store(x > 7 || x == 7 && y >= 2)
}
