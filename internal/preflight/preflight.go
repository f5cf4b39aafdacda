// Package preflight asks Redis whether tairproxy can work with it, and words the answer for an
// operator. It connects as the proxy does, writes no key and changes no setting.
package preflight

import (
	"context"
	"errors"
	"slices"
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
		s := server{config: config, up: up, node: node, session: up.Own(0), sharded: topology.Sharded, key: sampleKey(topology, node)}
		report = append(report, Section{node.Addr, s.check(ctx)})
	}
	return report
}

// server is one database of one Redis, under the proxy's own login.
type server struct {
	config  upstream.Config
	up      *upstream.Upstream
	node    *upstream.Node
	sharded bool
	key     string // see sampleKey

	// needsSelect says that clients may use databases other than 0.
	needsSelect bool

	db      int
	session *upstream.Session
}

func (s server) check(ctx context.Context) []Finding {
	findings := []Finding{{OK, "Connection", "The server answers.", ""}}
	reply := s.send(ctx, []string{"INFO"})[0]
	switch {
	case reply.IsError():
		findings = append(findings, Finding{Warning, "Version", "INFO failed, so the version and the eviction policy are unknown: " +
			sentence(reply.Text()), "Allow INFO, or make sure yourself that this is Redis 5.0 or later."})
	case info(reply).isSentinel():
		return []Finding{{Problem, "Connection", "This is a Sentinel, which holds no data.",
			"Use --upstream redis+sentinel://" + s.node.Addr + "/NAME, with the master's name."}}
	default:
		findings = append(findings, info(reply).version(), info(reply).role(), info(reply).eviction())
	}

	if s.sharded && !s.up.Topology().Clustered {
		findings = append(findings, Finding{OK, "Layout",
			"It is sharded behind one address, so scripts and transactions must keep to one slot. The proxy's do.", ""})
	}

	filled := info(reply).filled()
	s.needsSelect = !s.sharded || slices.ContainsFunc(filled, func(db int) bool { return db != 0 })
	databases := s.examineDatabases(ctx, filled)
	findings = append(findings, s.judgeDatabases(databases)...)
	for _, db := range databases.toExamine() {
		// An ACL can differ by database. Most do not, so each finding is given once.
		s.db, s.session = db, s.up.Own(db)
		findings = appendNew(findings, s.checkDatabase(ctx))
	}
	return findings
}

func (s server) checkDatabase(ctx context.Context) []Finding {
	findings := []Finding{s.scripting(ctx)}
	if s.scriptsLackTime(ctx) {
		findings = append(findings, withoutTime)
	}
	if s.scriptsCannotCompile(ctx) {
		findings = append(findings, withoutLoadstring)
	}
	findings = append(findings, s.rights(ctx))
	return append(findings, s.commands(ctx)...)
}

// appendNew adds the findings that are not there yet. One that finds fault replaces an OK on its topic.
func appendNew(findings, more []Finding) []Finding {
	for _, finding := range more {
		at := slices.IndexFunc(findings, func(f Finding) bool { return f.Topic == finding.Topic })
		switch {
		case at >= 0 && finding.Verdict == OK, slices.Contains(findings, finding):
		case at >= 0 && findings[at].Verdict == OK:
			findings[at] = finding
		default:
			findings = append(findings, finding)
		}
	}
	return findings
}

// send runs commands on one connection. A failure of the connection becomes each one's error reply.
func (s server) send(ctx context.Context, commands ...[]string) []resp.Value {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, errors.New("no reply in time"))
	defer cancel()
	var raw []byte
	for _, command := range commands {
		raw = resp.AppendCommand(raw, command...)
	}
	received := s.session.Ask(ctx, upstream.NewRequest(s.node, raw, len(commands)))
	replies := make([]resp.Value, len(commands))
	for i := range replies {
		if replies[i] = received.Next(); len(replies[i]) == 0 {
			replies[i] = replies[0]
		}
	}
	return replies
}

func denied(reply resp.Value) bool { return reply.Fails("NOPERM") }

func unknown(reply resp.Value) bool { return reply.Fails("ERR unknown command") }

// unanswered tells a broken connection from Redis's own refusal.
func unanswered(reply resp.Value) bool { return reply.Fails("ERR tairproxy") }
