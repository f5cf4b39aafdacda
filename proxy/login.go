package proxy

import (
	"context"
	"strconv"

	"github.com/tidwall/redcon"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// This file has the commands that change a client's profile. Redis checks each.

var pingCommand = resp.Encode("PING")

// letIn asks Redis whether a client that has not logged in may run commands.
func (c *client) letIn() resp.Value {
	reply, fate := c.server.up.AsStranger(pingCommand)
	if fate != upstream.Answered {
		return reply
	}
	required := reply.Fails("NOAUTH")
	if c.server.loginRequired.Store(required); required {
		return reply
	}
	c.shared = c.server.up.Shared(c.profile)
	c.publish()
	return nil
}

// trusted tells the parser whether the limits before login are lifted.
func (c *client) trusted() bool {
	if c.shared == nil {
		c.server.up.Discover()
		c.letIn()
	}
	return c.shared != nil || !c.server.loginRequired.Load()
}

// become moves the client to another profile, if Redis accepts confirm in it,
// and returns Redis's reply to that.
func (c *client) become(next upstream.Profile, confirm ...string) resp.Value {
	shared, reply := c.server.up.Shared(next), resp.OK
	if confirm != nil {
		if reply = shared.Do(context.Background(), nil, confirm...); reply.IsError() {
			shared.Release()
			return reply
		}
	}
	if c.own != nil && c.own.Become(next) != nil || c.feed != nil && !c.feed.become(c.profile.Transition(next)) {
		c.stateLost()
	}
	if c.shared != nil {
		c.shared.Release()
	} else if next.Identity.LoggedIn {
		c.server.loginRequired.Store(true)
	}
	c.profile, c.shared = next, shared
	c.publish()
	return reply
}

func (c *client) auth(q *request) resp.Value {
	reply := c.server.up.TryLogin(q.data)
	if reply.IsError() {
		return reply
	}
	next := c.profile
	next.Identity = identityOf(q.args[1:])
	return c.become(next)
}

func identityOf(args [][]byte) upstream.Identity {
	identity := upstream.Identity{Password: string(args[len(args)-1]), LoggedIn: true}
	if len(args) > 1 {
		identity.User = string(args[0])
	}
	return identity
}

// absence returns Redis's error for HELLO or RESET if it is too old to have the command.
func (c *client) absence(q *request) resp.Value {
	if q.verb.info == nil && c.server.up.Catalog().Complete {
		// Redis would quote the arguments, which may hold a password.
		if reply, _ := c.server.up.AsStranger(resp.AppendCommand(nil, q.args[:min(2, len(q.args))]...)); reply.Fails("ERR unknown command") {
			return reply
		}
	}
	return nil
}

func (c *client) hello(q *request) resp.Value {
	if refusal := c.absence(q); refusal != nil {
		return refusal
	}
	next, check := c.profile, [][]byte{[]byte("HELLO"), []byte("2")}
	var name []byte
	if len(q.args) > 1 {
		version, ok := resp.ParseInt(q.args[1])
		if !ok {
			return resp.Error("ERR Protocol version is not an integer or out of range")
		} else if version != 2 && version != 3 {
			return resp.Error("NOPROTO unsupported protocol version")
		}
		next.Protocol = resp.Protocol(version)
	}
	for rest := q.args[min(2, len(q.args)):]; len(rest) > 0; {
		switch {
		case resp.Is(rest[0], "auth") && len(rest) >= 3:
			next.Identity, check, rest = identityOf(rest[1:3]), append(check[:2], rest[:3]...), rest[3:]
		case resp.Is(rest[0], "setname") && len(rest) >= 2:
			if name, rest = rest[1], rest[2:]; !isPrintable(name) {
				return resp.Error(errClientName)
			}
		default:
			return resp.Error("ERR Syntax error in HELLO option '" + string(rest[0]) + "'")
		}
	}
	var verdict resp.Value
	if len(check) > 2 {
		verdict = c.server.up.TryLogin(resp.AppendCommand(nil, check...))
	} else if c.shared == nil {
		verdict, _ = c.server.up.AsStranger(resp.AppendCommand(nil, check...))
	}
	if verdict.IsError() {
		return verdict
	}
	reply := c.become(next, "HELLO", strconv.Itoa(int(next.Protocol)))
	if reply.IsError() {
		return reply
	}
	if name != nil {
		c.edit(func(a *about) { a.name = string(name) })
	}
	return withEntry(reply, "id", c.id)
}

// withEntry returns a map reply with another number under name.
func withEntry(reply resp.Value, name string, n int64) resp.Value {
	edited := append(resp.Value(nil), reply[:len(reply)-len(reply.Items())]...)
	for key, value := range reply.Pairs {
		if edited = append(edited, key...); key.Text() == name {
			edited = redcon.AppendInt(edited, n)
		} else {
			edited = append(edited, value...)
		}
	}
	return edited
}

func (c *client) reset(q *request) resp.Value {
	if refusal := c.absence(q); refusal != nil {
		return refusal
	}
	c.dropState()
	q.mute = q.mute && c.replies != repliesOff
	c.profile, c.replies = upstream.Profile{Protocol: resp.RESP2}, repliesOn
	c.edit(func(a *about) { a.name = "" })
	if c.letIn() != nil {
		c.publish()
	}
	return redcon.AppendString(nil, "RESET")
}

func (c *client) selectDB(q *request) resp.Value {
	db, ok := resp.ParseInt(q.args[1])
	if !ok || db < 0 || db > 1<<31-1 {
		return c.runThrowaway(q)
	}
	next := c.profile
	next.DB = int(db)
	return c.become(next, "SELECT", strconv.Itoa(next.DB))
}

// planSelect follows a SELECT inside a transaction.
func (c *client) planSelect(q *request) {
	db, ok := resp.ParseInt(q.args[1])
	if !ok {
		return
	}
	txn := c.txn
	txn.db = int(db)
	q.Shape = func(_ *plan.Plan, r *plan.Result) {
		if r.Reply(resp.Value(r.In)); !resp.Value(r.In).IsError() {
			txn.selected = int(db)
		}
	}
}
