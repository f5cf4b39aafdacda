package proxy

import (
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// tracking is a client's CLIENT TRACKING. Redis does the work, on the client's
// own connections: an extended key is one native key, so it is invalidated like any other.
type tracking struct {
	client *client
	// caching is a CLIENT CACHING that waits for the next command. One command
	// can become several, so it is sent before each.
	caching []byte
	// accepted is a form of CLIENT CACHING that Redis has allowed in the current mode.
	accepted string

	mu       sync.Mutex
	commands [][]string // to repeat on a node that joins later
	redirect int64      // the id of the proxy's client that hears the invalidations
	// listeners stand in for that client, since Redis does not know it.
	listeners map[*upstream.Node]*upstream.Stream
	closed    bool
}

func (t *tracking) close() {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	for _, stream := range t.listeners {
		stream.Close()
	}
}

// redirectAt returns where the id after REDIRECT stands, or 0.
func redirectAt(command []string) int {
	for i := 3; i+1 < len(command); i++ {
		switch strings.ToLower(command[i]) {
		case "redirect":
			return i + 1
		case "prefix":
			i++
		}
	}
	return 0
}

func (c *client) track(q *request) resp.Value {
	command := make([]string, len(q.args))
	for i, arg := range q.args {
		command[i] = string(arg)
	}
	var redirect int64
	if at := redirectAt(command); at > 0 {
		var ok bool
		if redirect, ok = resp.ParseInt(q.args[at]); !ok {
			return resp.Error("ERR value is not an integer or out of range")
		} else if c.server.find(redirect) == nil {
			return resp.Error("ERR The client ID you want redirect to does not exist")
		}
	}

	t, wasOn := c.tracking, c.tracking != nil
	if !wasOn {
		t = &tracking{client: c, listeners: map[*upstream.Node]*upstream.Stream{}}
		c.pin().Bind(&upstream.Binding{Lost: c.stateLost, Push: t.push, Setup: t.setup})
	}
	reply, changed := c.trackEverywhere(t, command)
	on := wasOn
	if !reply.IsError() {
		on = resp.Is(q.args[2], "on")
		t.mu.Lock()
		if t.redirect, t.accepted = redirect, ""; !slices.ContainsFunc(t.commands, func(old []string) bool { return slices.Equal(old, command) }) {
			t.commands = append(t.commands, command)
		}
		t.mu.Unlock()
	} else if changed {
		c.stateLost()
	}
	if c.tracking = t; !on && c.ctx.Err() == nil {
		t.close()
		c.tracking = nil
		c.own.Bind(&upstream.Binding{Lost: c.stateLost})
	}
	c.unpin()
	return reply
}

// trackEverywhere also reports whether any node took the command.
func (c *client) trackEverywhere(t *tracking, command []string) (reply resp.Value, changed bool) {
	masters := c.server.up.Topology().Masters
	if len(masters) == 0 {
		return c.do(c.own, nil, "PING"), false
	}
	for _, node := range masters {
		local, refusal := t.forNode(node, command)
		if reply = refusal; reply == nil {
			reply = c.do(c.own, node, local...)
		}
		if reply.IsError() {
			break
		}
		changed = true
	}
	return reply, changed
}

// forNode returns the command with its redirection pointed at a listener on node.
func (t *tracking) forNode(node *upstream.Node, command []string) ([]string, resp.Value) {
	at := redirectAt(command)
	if at == 0 {
		return command, nil
	}
	c := t.client
	t.mu.Lock()
	stream := t.listeners[node]
	t.mu.Unlock()
	if stream == nil {
		var refusal resp.Value
		profile := upstream.Profile{Identity: c.describe().profile.Identity, Protocol: resp.RESP3}
		stream, refusal = c.server.up.OpenStream(node, profile, upstream.Listener{Frame: t.forward, Idle: func() {}, Lost: c.stateLost})
		if refusal != nil {
			return nil, refusal
		}
		t.mu.Lock()
		if t.listeners[node] = stream; t.closed {
			stream.Close()
		}
		t.mu.Unlock()
	}
	command = slices.Clone(command)
	command[at] = strconv.FormatInt(stream.ID, 10)
	return command, nil
}

func (t *tracking) setup(node *upstream.Node) ([][]string, error) {
	t.mu.Lock()
	commands := slices.Clone(t.commands)
	t.mu.Unlock()
	for i, command := range commands {
		var refusal resp.Value
		if commands[i], refusal = t.forNode(node, command); refusal != nil {
			return nil, refusal.Err()
		}
	}
	return commands, nil
}

// withoutBookkeeping returns an invalidation of the users' keys alone, or nil if there are none.
func withoutBookkeeping(push resp.Value) resp.Value {
	if push.At(0).Text() != "invalidate" || push.At(1).IsNull() {
		return push
	}
	var keys [][]byte
	for key := range push.At(1).Items().All {
		if !format.Reserved(key.Bytes()) {
			keys = append(keys, key.Bytes())
		}
	}
	if keys == nil {
		return nil
	}
	return resp.AppendCommand(resp.AppendBulk([]byte(">2\r\n"), "invalidate"), keys...)
}

func (t *tracking) push(push resp.Value) upstream.Flusher {
	if push = withoutBookkeeping(push); push == nil {
		return nil
	}
	return t.client.out.push(push)
}

// forward passes an invalidation to the client that it is redirected to.
func (t *tracking) forward(push resp.Value) {
	t.mu.Lock()
	id := t.redirect
	t.mu.Unlock()
	if push = withoutBookkeeping(push); push == nil {
		return
	}
	target := t.client.server.find(id)
	if target == nil {
		target, push = t.client, append(resp.AppendBulk([]byte(">2\r\n"), "tracking-redir-broken"), resp.Integer(id)...)
	}
	if about := target.describe(); about.profile.Protocol == resp.RESP2 {
		if about.subscriptions == [families]int{} || push.At(0).Text() != "invalidate" {
			return
		}
		keys := push.At(1)
		if keys.IsNull() {
			keys = resp.RESP2.AppendNull(nil)
		}
		push = append(resp.AppendBulk(resp.AppendBulk([]byte("*3\r\n"), "message"), "__redis__:invalidate"), keys...)
	}
	target.out.push(push)
	target.out.Flush()
}

func (c *client) planCaching(q *request) {
	t := c.tracking
	if t == nil || q.InTransaction {
		return
	}
	command, choice := slices.Clone(q.data), strings.ToLower(string(q.args[2]))
	if choice == t.accepted {
		t.caching, q.Local = command, resp.OK
		return
	}
	// PING uses up the choice on whichever node is asked.
	q.Serial, q.Raw, q.Count = true, slices.Concat(command, pingCommand), 2
	q.Shape = func(_ *plan.Plan, r *plan.Result) {
		reply := r.In.Next()
		if r.Reply(reply); !reply.IsError() {
			t.caching, t.accepted = command, choice
		}
	}
}

// planRedirection has GETREDIR and TRACKINGINFO name the proxy's client, not its stand-in.
func (c *client) planRedirection(q *request) {
	if c.tracking == nil || c.describe().redirect <= 0 {
		return
	}
	id := c.describe().redirect
	q.Shape = func(_ *plan.Plan, r *plan.Result) {
		switch reply := resp.Value(r.In); {
		case reply.IsError():
			r.Reply(reply)
		case reply.Kind() == ':':
			r.Reply(resp.Integer(id))
		default:
			r.Reply(withEntry(reply, "redirect", id))
		}
	}
}
