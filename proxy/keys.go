package proxy

import (
	"context"
	"slices"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// keyCountAt gives, for commands that have one, the position of the count that
// their keys follow. It saves asking Redis about the commonest movable keys.
var keyCountAt = map[string]int{
	"eval": 2, "eval_ro": 2, "evalsha": 2, "evalsha_ro": 2, "fcall": 2, "fcall_ro": 2,
	"blmpop": 2, "bzmpop": 2, "lmpop": 1, "zmpop": 1,
	"sintercard": 1, "zintercard": 1, "zunion": 1, "zinter": 1, "zdiff": 1,
}

// keysOf returns the keys that a command names.
func (c *client) keysOf(q *request) [][]byte {
	args, info := q.args, q.verb.info.For(q.args)
	if at, ok := keyCountAt[q.verb.name]; ok && at < len(args) {
		count, _ := resp.ParseInt(args[at])
		return args[at+1:][:min(max(count, 0), int64(len(args)-at-1))]
	}
	switch {
	case q.verb.name == "xread" || q.verb.name == "xreadgroup":
		streams := args[min(streamOption(q, "streams")+1, len(args)):]
		return streams[:len(streams)/2]
	case q.verb.name == "memory" && len(args) > 2 && resp.Is(args[1], "usage"):
		// Redis 5 does not list this key.
		return args[2:3]
	case q.verb.Extended, info == nil && !c.server.up.Catalog().Complete && q.verb.action == nil:
		return args[1:min(2, len(args))]
	case info == nil:
		return nil
	case info.Movable && len(q.data) <= maxSharedCommand:
		raw := resp.AppendCommand(nil, slices.Concat([][]byte{[]byte("COMMAND"), []byte("GETKEYS")}, args)...)
		reply := resp.Value(c.server.up.Own(0).Go(upstream.NewCall(nil, raw, 1)).Wait(context.Background()))
		if !reply.IsError() {
			var keys [][]byte
			for key := range reply.Items().All {
				keys = append(keys, key.Bytes())
			}
			return keys
		}
	}
	return info.Keys(args)
}

// streamOption returns where an option of XREAD or XREADGROUP stands, or the number of words if it is absent.
func streamOption(q *request, option string) int {
	for i := 1; i < len(q.args); i++ {
		switch word := keyword(q.args[i]); {
		case resp.Is(word, option):
			return i
		case resp.Is(word, "streams"):
			return len(q.args)
		case resp.Is(word, "group"):
			i += 2
		}
	}
	return len(q.args)
}

func (c *client) namesReservedKey(q *request) bool {
	return slices.ContainsFunc(q.args[1:], format.Reserved) && slices.ContainsFunc(c.keysOf(q), format.Reserved)
}
