package preflight

import (
	"context"
	"regexp"
	"strconv"
	"strings"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// sampleKey returns the name of a key that does not exist, in a slot of node. Like most users' keys
// it has no hash tag, so a service that hashes keys in its own way refuses the calls that name it.
func sampleKey(topology *upstream.Topology, node *upstream.Node) string {
	for n := 0; ; n++ {
		key := format.Prefix + "check" + strconv.Itoa(n)
		if topology.Owner(format.Slot([]byte(key))) == node {
			return key
		}
	}
}

// sampleCall returns one of the proxy's own script calls, with the keys that a write declares. It
// deletes the expired fields of the sample key, and so changes nothing.
func (s server) sampleCall(withText bool) (words []string) {
	op := script.Op{Name: "reap", Keys: [][]byte{[]byte(s.key)}, Args: [][]byte{[]byte("f")}, Frees: true}
	call := script.Call{Ops: []*script.Op{&op}, DB: s.db, Shard: format.Whole, WithText: withText, Now: s.node.Now()}
	if s.sharded {
		call.Shard = format.Shard(format.Slot(op.Keys[0]))
	}
	for word := range resp.Value(call.Append(nil)).Items().All {
		words = append(words, word.Text())
	}
	return words
}

// scripting runs a script by both routes that the proxy takes.
func (s server) scripting(ctx context.Context) Finding {
	const topic = "Scripting"
	for _, reply := range s.send(ctx, s.sampleCall(true), s.sampleCall(false)) {
		switch text := reply.Text(); {
		case unanswered(reply):
			return unreachable(text, s.config)
		case denied(reply) && strings.Contains(text, "to run"):
			return Finding{Problem, topic, "This user may not run Lua scripts, which is how expired fields are freed.",
				setUser(s.config, "+eval", "+evalsha")}
		case denied(reply):
			return Finding{Problem, topic, "This user may not run scripts on the proxy's indexes.", setUser(s.config, "~"+format.Prefix+"*")}
		case strings.Contains(text, "CROSSSLOT"):
			return Finding{Problem, topic, "The server does not put a key and its indexes in one slot: " + sentence(text),
				"Give the database the Redis or the standard hashing policy, not a custom one."}
		case reply.Fails("MOVED "), reply.Fails("ASK "), reply.Fails("TRYAGAIN "):
			return Finding{Warning, topic, "Not checked: the slot that was tried is being moved.", "Check again after the resharding."}
		case reply.IsError():
			return Finding{Problem, topic, "Lua scripts do not run, and every extended write is one: " + sentence(text),
				"Enable EVAL and EVALSHA: look for rename-command in redis.conf, or for your provider's scripting setting."}
		case reply.At(0).IsError():
			return Finding{Problem, topic, "A command fails inside the proxy's scripts: " + sentence(reply.At(0).Text()),
				"Allow that command, to this user and inside scripts."}
		}
	}
	return Finding{OK, topic, "Lua scripts run.", ""}
}

// refusedInScripts matches a server's own refusal, as lib/state.lua does, and not an ACL's.
var refusedInScripts = regexp.MustCompile(`from.* script`)

// scriptsLackTime reports whether the server keeps TIME from scripts.
func (s server) scriptsLackTime(ctx context.Context) bool {
	reply := s.send(ctx, []string{"EVAL", "return redis.pcall('TIME').err", "1", s.key})[0]
	return !reply.IsError() && refusedInScripts.MatchString(reply.Text())
}

var withoutTime = Finding{Warning, "Clock", "Scripts may not call TIME, so a write goes by Redis's time as the proxy knew it on " +
	"sending. Its deadline is early by however long the write took to arrive.", ""}

// scriptsCannotCompile reports whether scripts run, but lack Lua's loadstring.
func (s server) scriptsCannotCompile(ctx context.Context) bool {
	const source = "return pcall(function() loadstring('return')() end) and 'has' or 'lacks'"
	return s.send(ctx, []string{"EVAL", source, "1", s.key})[0].Text() == "lacks"
}

var withoutLoadstring = Finding{Warning, "Own scripts", "Lua has no loadstring here, so your own scripts cannot call extended commands.",
	"Send those commands from the application, in a transaction if they belong together."}
