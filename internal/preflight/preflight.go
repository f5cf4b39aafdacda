// Package preflight asks Redis whether tairproxy can work with it, and words the answer for an
// operator. It connects as the proxy does, writes no key and changes no setting.
package preflight

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// patience bounds the wait for each reply.
const patience = 5 * time.Second

// Check examines the server that config names, or each master of a cluster.
func Check(ctx context.Context, config upstream.Config) Report {
	up := upstream.New(config, zap.NewNop(), metrics.New())
	defer up.Close()
	up.Discover()
	if err := up.Ready(); err != nil {
		return Report{{config.String(), []Finding{unreachable(err.Error(), config)}}}
	}
	var report Report
	topology := up.Topology()
	for _, node := range topology.Masters {
		s := server{config, up.Own(0), node, topology.Clustered}
		report = append(report, Section{node.Addr, s.check(ctx)})
	}
	return report
}

// server is one Redis, under the proxy's own login.
type server struct {
	config    upstream.Config
	session   *upstream.Session
	node      *upstream.Node
	clustered bool
}

func (s server) check(ctx context.Context) []Finding {
	findings := []Finding{{OK, "Connection", "The server answers.", ""}}
	switch reply := s.send(ctx, []string{"INFO"})[0]; {
	case reply.IsError():
		findings = append(findings, Finding{Warning, "Version", "INFO failed, so the version and the eviction policy are unknown: " +
			sentence(reply.Text()), "Allow INFO, or make sure yourself that this is Redis 5.0 or later."})
	case info(reply).isSentinel():
		return []Finding{{Problem, "Connection", "This is a Sentinel, which holds no data.",
			"Use --upstream redis+sentinel://" + s.node.Addr + "/NAME, with the master's name."}}
	default:
		findings = append(findings, info(reply).version(), info(reply).role(), info(reply).eviction())
	}
	return append(findings, s.scripting(ctx), s.rights(ctx))
}

// send runs commands on one connection. A failure of the connection becomes each one's error reply.
func (s server) send(ctx context.Context, commands ...[]string) []resp.Value {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, errors.New("no reply in time"))
	defer cancel()
	var raw []byte
	for _, command := range commands {
		raw = resp.AppendCommand(raw, command...)
	}
	received := s.session.Go(upstream.NewCall(s.node, raw, len(commands))).Wait(ctx)
	replies := make([]resp.Value, len(commands))
	for i := range replies {
		if replies[i] = received.Next(); len(replies[i]) == 0 {
			replies[i] = replies[0]
		}
	}
	return replies
}

func denied(reply resp.Value) bool { return reply.Fails("NOPERM") }

// unanswered tells a broken connection from Redis's own refusal.
func unanswered(reply resp.Value) bool { return reply.Fails("ERR tairproxy") }
