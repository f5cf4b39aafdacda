package proxy

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
)

const (
	errClientName = "ERR Client names cannot contain spaces, newlines or special characters."
	errSyntax     = "ERR syntax error"
	errNotInteger = "ERR value is not an integer or out of range"
	// No connection has this id.
	nobody = "9223372036854775807"
)

// clientActions is the CLIENT subcommands. One that is not here goes through a
// connection that is then closed.
func clientActions() map[string]*action {
	// local answers in the proxy, once Redis has allowed a harmless form of the subcommand.
	local := func(arity int, answer func(*client, *request) resp.Value, harmless ...string) *action {
		harmless = append([]string{"CLIENT"}, harmless...)
		return &action{arity: arity, plan: func(c *client, q *request) {
			q.Serial = true
			q.Step = plan.Vouched(func(_ *plan.Plan, r *plan.Result) {
				if verdict := resp.Value(r.In); c.isDisabled(harmless[1], verdict) {
					r.Reply(verdict)
				} else {
					r.Reply(answer(c, q))
				}
			}, harmless...)
		}}
	}
	accept := func(*client, *request) resp.Value { return resp.OK }
	return map[string]*action{
		"id":      local(2, func(c *client, _ *request) resp.Value { return resp.Integer(c.id) }, "ID"),
		"getname": local(2, (*client).getName, "GETNAME"),
		"setname": local(3, (*client).setName, "SETNAME", ""),
		"setinfo": local(4, (*client).setInfo, "SETINFO", "LIB-NAME", ""),
		"info":    local(2, func(c *client, q *request) resp.Value { return q.Protocol.AppendText(nil, c.line()) }, "INFO"),
		"list":    local(-2, (*client).list, "LIST", "TYPE", "master"),
		"kill":    local(-3, (*client).kill, "KILL", "ID", nobody),
		"unblock": local(-3, (*client).unblock, "UNBLOCK", nobody),
		"capa":    local(-3, accept, "ID"),

		"reply":    {arity: 3, run: (*client).setReplyMode},
		"no-touch": {arity: 3, run: (*client).setNoTouch},

		"tracking":     {arity: -3, run: (*client).track},
		"caching":      {arity: 3, plan: (*client).planCaching},
		"getredir":     {arity: 2, plan: (*client).planRedirection},
		"trackinginfo": {arity: 2, plan: (*client).planRedirection},

		"help":    {},
		"pause":   {run: (*client).runApart, inTransaction: queued},
		"unpause": {run: (*client).runApart, inTransaction: queued},
	}
}

// isDisabled reports whether Redis's reply to a subcommand shows that the operator has taken it away.
// A server may merely be too old for those that concern only their sender.
func (c *client) isDisabled(subcommand string, verdict resp.Value) bool {
	concernsOthers := subcommand == "LIST" || subcommand == "KILL" || subcommand == "UNBLOCK"
	return !c.server.config.Embedded && (verdict.Fails("ERR unknown command") || concernsOthers && verdict.IsError())
}

func isPrintable(text []byte) bool {
	return !slices.ContainsFunc(text, func(c byte) bool { return c < '!' || c > '~' })
}

func (c *client) getName(q *request) resp.Value {
	if name := c.describe().name; name != "" {
		return resp.AppendBulk(nil, name)
	}
	return q.Protocol.AppendNull(nil)
}

func (c *client) setName(q *request) resp.Value {
	if !isPrintable(q.args[2]) {
		return resp.Error(errClientName)
	}
	c.edit(func(a *about) { a.name = string(q.args[2]) })
	return resp.OK
}

func (c *client) setInfo(q *request) resp.Value {
	attribute, value := q.args[2], string(q.args[3])
	switch {
	case !resp.Is(attribute, "lib-name") && !resp.Is(attribute, "lib-ver"):
		return resp.Error("ERR Unrecognized option '" + string(attribute) + "'")
	case !isPrintable(q.args[3]):
		return resp.Error("ERR " + string(attribute) + " cannot contain spaces, newlines or special characters.")
	case resp.Is(attribute, "lib-name"):
		c.edit(func(a *about) { a.libName = value })
	default:
		c.edit(func(a *about) { a.libVersion = value })
	}
	return resp.OK
}

type clientFilter func(*client) bool

// filterBy returns the test for one filter of CLIENT LIST or KILL, or an error text.
func filterBy(name, value string) (clientFilter, string) {
	n, isNumber := resp.ParseInt([]byte(value))
	switch strings.ToLower(name) {
	case "id":
		if !isNumber || n <= 0 {
			return nil, "ERR client-id should be greater than 0"
		}
		return func(c *client) bool { return c.id == n }, ""
	case "type":
		kind := strings.ToLower(value)
		if !slices.Contains([]string{"normal", "pubsub", "master", "replica", "slave"}, kind) {
			return nil, "ERR Unknown client type '" + value + "'"
		}
		return func(c *client) bool { a := c.describe(); return a.kind() == kind }, ""
	case "addr":
		return func(c *client) bool { return c.remoteAddress() == value }, ""
	case "laddr":
		return func(c *client) bool { return c.localAddress() == value }, ""
	case "user":
		return func(c *client) bool { a := c.describe(); return a.user() == value }, ""
	case "maxage":
		if !isNumber || n <= 0 {
			return nil, "ERR maxage is not an integer or out of range"
		}
		return func(c *client) bool { return int64(time.Since(c.born)/time.Second) >= n }, ""
	}
	return nil, errSyntax
}

func (c *client) list(q *request) resp.Value {
	wanted, args := clientFilter(func(*client) bool { return true }), q.args[2:]
	switch {
	case len(args) == 0:
	case len(args) == 2 && resp.Is(args[0], "type"):
		var err string
		if wanted, err = filterBy("type", string(args[1])); err != "" {
			return resp.Error(err)
		}
	case len(args) >= 2 && resp.Is(args[0], "id"):
		var ids []int64
		for _, arg := range args[1:] {
			id, ok := resp.ParseInt(arg)
			if !ok {
				return resp.Error("ERR Invalid client ID")
			}
			ids = append(ids, id)
		}
		wanted = func(other *client) bool { return slices.Contains(ids, other.id) }
	default:
		return resp.Error(errSyntax)
	}
	var text strings.Builder
	for _, other := range c.server.everyone() {
		if wanted(other) {
			text.WriteString(other.line())
		}
	}
	return q.Protocol.AppendText(nil, text.String())
}

func (c *client) kill(q *request) resp.Value {
	args, byAddress := q.args[2:], len(q.args) == 3
	if byAddress {
		args = [][]byte{[]byte("addr"), args[0], []byte("skipme"), []byte("no")}
	}
	if len(args)%2 != 0 {
		return resp.Error(errSyntax)
	}
	victims, spareSelf := c.server.everyone(), true
	for pair := range slices.Chunk(args, 2) {
		if resp.Is(pair[0], "skipme") && (resp.Is(pair[1], "yes") || resp.Is(pair[1], "no")) {
			spareSelf = resp.Is(pair[1], "yes")
			continue
		}
		wanted, err := filterBy(string(pair[0]), string(pair[1]))
		if err != "" {
			return resp.Error(err)
		}
		victims = slices.DeleteFunc(victims, func(other *client) bool { return !wanted(other) })
	}
	victims = slices.DeleteFunc(victims, func(other *client) bool { return other == c && spareSelf || other.ctx.Err() != nil })
	for _, victim := range victims {
		if victim.drop(metrics.DropKilled); victim != c {
			victim.abort()
		}
	}
	switch {
	case !byAddress:
		return resp.Integer(int64(len(victims)))
	case len(victims) == 0:
		return resp.Error("ERR No such client")
	}
	return resp.OK
}

func (c *client) unblock(q *request) resp.Value {
	id, ok := resp.ParseInt(q.args[2])
	if !ok {
		return resp.Error(errNotInteger)
	}
	command := []string{"CLIENT", "UNBLOCK", nobody}
	for _, arg := range q.args[3:] {
		command = append(command, string(arg))
	}
	if other := c.server.find(id); other != nil {
		if session := other.describe().blockedOn; session != nil {
			if node, upstreamID := session.Waiter(); node != nil {
				command[2] = strconv.FormatInt(upstreamID, 10)
				return c.do(c.shared, node, command...)
			}
		}
	}
	return c.do(c.shared, nil, command...)
}

// replyMode is the state of CLIENT REPLY.
type replyMode int

const (
	repliesOn replyMode = iota
	repliesOff
	skipOneReply
)

// next reports whether the next command's reply is to be withheld.
func (m *replyMode) next() bool {
	mute := *m != repliesOn
	if *m == skipOneReply {
		*m = repliesOn
	}
	return mute
}

func (c *client) setReplyMode(q *request) resp.Value {
	if reply := c.do(c.session(), nil, "CLIENT", "REPLY", "ON"); plan.Denies(reply) || c.isDisabled("REPLY", reply) {
		return reply
	}
	switch {
	case resp.Is(q.args[2], "on"):
		c.replies, q.mute = repliesOn, false
		return resp.OK
	case resp.Is(q.args[2], "off"):
		c.replies = repliesOff
	case !resp.Is(q.args[2], "skip"):
		return resp.Error(errSyntax)
	case c.replies != repliesOff:
		c.replies = skipOneReply
	}
	return nil
}

func (c *client) setNoTouch(q *request) resp.Value {
	next := c.profile
	if next.NoTouch = resp.Is(q.args[2], "on"); !next.NoTouch && !resp.Is(q.args[2], "off") {
		return c.runThrowaway(q)
	}
	return c.become(next, "CLIENT", "NO-TOUCH", string(q.args[2]))
}
