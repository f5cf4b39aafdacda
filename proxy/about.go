package proxy

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// A client that has not logged in is owed only short errors.
const maxStrangerOutput = 64 << 10

// about is the copy of a client's state that other goroutines may read.
type about struct {
	name, libName, libVersion string

	profile       upstream.Profile
	subscriptions [families]int
	queued        int // -1 outside a transaction
	monitoring    bool
	redirect      int64 // -1 without tracking
	blockedOn     *upstream.Session
}

func (c *client) describe() about {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.about
}

func (c *client) edit(change func(*about)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.about)
}

// publish follows any change of the client's state.
func (c *client) publish() {
	var subscriptions [families]int
	if c.feed != nil {
		subscriptions = c.feed.counts()
	}
	c.edit(func(a *about) {
		a.profile, a.subscriptions, a.monitoring, a.queued, a.redirect = c.profile, subscriptions, c.monitors != nil, -1, -1
		if c.txn != nil {
			a.queued = len(c.txn.items)
		}
		if c.tracking != nil {
			a.redirect = c.tracking.redirect
		}
	})
	switch config := &c.server.config; {
	case c.shared == nil:
		c.out.setLimit(maxStrangerOutput)
	case c.feed != nil:
		c.out.setLimit(config.MaxPubSubOutputBytes)
	default:
		c.out.setLimit(config.MaxOutputBytes)
	}
}

func (a *about) user() string { return cmp.Or(a.profile.Identity.User, "default") }

func (a *about) kind() string {
	if a.subscriptions != [families]int{} {
		return "pubsub"
	}
	return "normal"
}

func (c *client) remoteAddress() string {
	if c.conn.LocalAddr().Network() == "unix" {
		return c.localAddress()
	}
	return c.conn.RemoteAddr().String()
}

func (c *client) localAddress() string {
	if socket, ok := c.conn.LocalAddr().(*net.UnixAddr); ok {
		return socket.Name + ":0"
	}
	return c.conn.LocalAddr().String()
}

// line describes the client as CLIENT LIST does. Clients parse it, so it has
// the fields that they expect even where the proxy has nothing to report.
func (c *client) line() string {
	a, flags, command := c.describe(), "", "NULL"
	for i, on := range []bool{a.monitoring, a.kind() == "pubsub", a.queued >= 0, a.blockedOn != nil, a.redirect >= 0, a.profile.NoTouch} {
		if on {
			flags += string("OPxbtT"[i])
		}
	}
	if v := c.lastVerb.Load(); v != nil {
		command = v.name
	}
	idle, backlog := time.Since(started)-time.Duration(c.lastActive.Load()), c.out.backlog()
	return fmt.Sprintf("id=%d addr=%s laddr=%s fd=-1 name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d multi=%d "+
		"qbuf=0 qbuf-free=0 argv-mem=0 obl=0 oll=0 omem=%d tot-mem=%d events=r cmd=%s user=%s redir=%d resp=%d lib-name=%s lib-ver=%s\n",
		c.id, c.remoteAddress(), c.localAddress(), a.name, time.Since(c.born)/time.Second, idle/time.Second, cmp.Or(flags, "N"),
		a.profile.DB, a.subscriptions[channels], a.subscriptions[patterns], a.subscriptions[shardChannels], a.queued,
		backlog, backlog, command, a.user(), a.redirect, a.profile.Protocol, a.libName, a.libVersion)
}

// planInfo adds the proxy's section to INFO.
func (c *client) planInfo(q *request) {
	wanted := len(q.args) == 1 || slices.ContainsFunc(q.args[1:], func(section []byte) bool {
		return resp.Is(section, "tairproxy") || resp.Is(section, "default") || resp.Is(section, "all") || resp.Is(section, "everything")
	})
	if !wanted {
		return
	}
	q.Serial = true
	q.Shape = func(p *plan.Plan, r *plan.Result) {
		reply, text := resp.Value(r.In), ""
		if reply.IsError() && (!c.server.config.Embedded || len(q.args) != 2) {
			r.Reply(reply)
			return
		} else if !reply.IsError() && len(reply.Bytes()) > 0 {
			text = strings.TrimRight(reply.Text(), "\r\n") + "\r\n\r\n"
		}
		r.Out = p.Protocol.AppendText(r.Out, text+c.server.infoSection())
	}
}

func (s *Server) infoSection() string {
	dialect, mode, guard := "documented", "standalone", "no"
	if s.config.Module {
		dialect = "module"
	}
	if s.config.Embedded {
		mode = "embedded"
	} else if s.up.Topology().Clustered {
		mode = "cluster"
	}
	if s.config.HashGuard {
		guard = "yes"
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return fmt.Sprintf("# Tairproxy\r\ntairproxy_version:%s\r\ntairproxy_uptime_in_seconds:%d\r\ntairproxy_dialect:%s\r\n"+
		"tairproxy_upstream_mode:%s\r\ntairproxy_hash_guard:%s\r\ntairproxy_connected_clients:%d\r\ntairproxy_total_connections_received:%d\r\n",
		s.config.Version, time.Since(started)/time.Second, dialect, mode, guard, len(s.clients), s.lastID)
}
