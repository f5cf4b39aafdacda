package upstream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tairproxy/tairproxy/internal/catalog"
	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// This file has what the monitor asks of one node.

var (
	pingCommand = resp.Encode("PING")
	examination = slices.Concat(pingCommand, resp.Encode("INFO", "server"), resp.Encode("INFO", "replication"), timeCommand)
)

// mastersAreWell reports whether every master answers PING, or did a moment ago. It needs u.surveying.
func (u *Upstream) mastersAreWell(ctx context.Context) bool {
	if time.Since(u.pingedAt) < calmPeriod {
		return true
	}
	u.pingedAt = time.Now()
	ctx, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	var pings []*Future
	for _, node := range u.Topology().Masters {
		if node.Replica() {
			return false
		}
		pings = append(pings, u.watcher.Start(NewRequest(node, pingCommand, 1)))
	}
	for _, ping := range pings {
		if isFailure(resp.Value(ping.Wait(ctx))) {
			return false
		}
	}
	return true
}

func isFailure(ping resp.Value) bool { return ping.IsError() && !ping.Fails("NOPERM") }

// examine reads a node's health, role and clock. It returns the reply to INFO server, which a
// server that refuses writes still gives.
func (u *Upstream) examine(ctx context.Context, node *Node) (resp.Value, error) {
	replies := u.watcher.Ask(ctx, NewRequest(node, examination, 4))
	ping := replies.Next()
	info := replies.Next()
	replication := replies.Next()
	node.SetClock(replies.Next())
	if info.InfoField("redis_version") != "" || !isFailure(ping) {
		u.learnBuild(ctx, node, info)
	}
	if isFailure(ping) {
		if ctx.Err() != nil {
			// A reply that is late must not keep the next survey waiting behind it.
			u.watcher.laneTo(node).drop(context.Cause(ctx))
		}
		err := u.explain(ping)
		node.setTrouble(err)
		return info, err
	}
	node.setTrouble(nil)
	replica := replication.InfoField("role") == "slave"
	wasReplica := node.replica.Swap(replica)
	if wasReplica && !replica {
		node.Redial()
	}
	return info, nil
}

func (u *Upstream) explain(ping resp.Value) error {
	if ping.Fails("NOAUTH") || ping.Fails("WRONGPASS") {
		return fmt.Errorf("the login in --upstream is not accepted: %w", ping.Err())
	}
	// Whether a PING has run is of no interest.
	if cause, isUnknown := strings.CutPrefix(ping.Text(), unknownFateText+mayHaveRunText); isUnknown {
		if u.config.TLS {
			return u.withSchemeHint(errors.New(cause))
		}
		return errors.New(cause)
	}
	return errors.New(strings.TrimPrefix(ping.Text(), unavailableText+": "))
}

// isCluster reads a node's kind from its INFO server, or failing that from HELLO. known is false
// if the node was in no state to say.
func (u *Upstream) isCluster(ctx context.Context, node *Node, info resp.Value) (clustered, known bool) {
	if u.config.Dial != nil {
		return false, true
	}
	if mode := info.InfoField("redis_mode") + info.InfoField("server_mode"); mode != "" {
		return strings.HasPrefix(mode, "cluster"), true
	}
	if u.hearsOfOtherNodes(ctx, node) {
		return true, true
	}
	if node.Trouble() != nil {
		return false, false
	}
	hello := u.watcher.Do(ctx, node, "HELLO", "2")
	return hello.Get("mode").Text() == "cluster", !Undelivered(hello)
}

// hearsOfOtherNodes asks for keys in several slots, and notes the nodes that it is redirected to.
// A cluster node redirects even while it is too busy for anything else.
func (u *Upstream) hearsOfOtherNodes(ctx context.Context, node *Node) (redirected bool) {
	const samples = 4
	var commands []byte
	for i := range samples {
		commands = resp.AppendCommand(commands, "EXISTS", format.Shard(i*(format.Slots-1)/(samples-1)).BarrierKey())
	}
	for reply := range u.watcher.Ask(ctx, NewRequest(node, commands, samples)).All {
		if r, _ := u.Redirection(node, reply); r.Node != nil {
			u.contacts = append([]string{r.Node.Addr}, u.config.Seeds...)
			redirected = true
		}
	}
	return redirected
}

// learnBuild reloads the catalog when the first master is not the server that it came from.
func (u *Upstream) learnBuild(ctx context.Context, node *Node, info resp.Value) {
	// Masters are examined at once, and which of them is the first can change meanwhile.
	u.learning.Lock()
	defer u.learning.Unlock()
	version := info.InfoField("redis_version")
	build := version + " " + info.InfoField("run_id")
	if build == u.build || node != u.Topology().Owner(NoSlot) && u.build != "" {
		return
	}
	reply := u.watcher.Do(ctx, node, "COMMAND")
	if reply.Fails("ERR tairproxy") || reply.Fails("LOADING") || reply.Fails("BUSY") {
		return
	}
	u.build = build
	u.catalog.Store(catalog.Parse(reply, u.config.Dial == nil))
	u.hasNoTouch.Store(isAtLeast(version, 7, 2))
}

func isAtLeast(version string, major, minor int) bool {
	majorText, rest, _ := strings.Cut(version, ".")
	minorText, _, _ := strings.Cut(rest, ".")
	hasMajor, _ := strconv.Atoi(majorText)
	hasMinor, _ := strconv.Atoi(minorText)
	return hasMajor > major || hasMajor == major && hasMinor >= minor
}
