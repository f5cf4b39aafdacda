package embedded

import (
	"slices"
	"strconv"
	"strings"

	"github.com/alicebob/miniredis/v2/server"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// mend makes up for ways in which miniredis is not Redis. It reports whether it has answered.
func (s *Store) mend(peer *server.Peer, name string, args []string) bool {
	switch {
	case !s.redis.Server().IsRegisteredCommand(name):
		s.spoilTransaction(peer)
	case name == "COPY" && len(args) == 3 && strings.EqualFold(args[2], "replace"):
		// It leaves the target's TTL in place. The proxy sends COPY only from a script, where this is atomic.
		if args[0] != args[1] && s.ask(peer, "EXISTS", args[0]).Int() == 1 {
			s.ask(peer, "DEL", args[1])
		}
	case name == "CLUSTER":
		// It would claim to be a cluster.
		peer.WriteError("ERR This instance has cluster support disabled")
		return true
	case name == "SELECT" && len(args) == 1 && beyondDatabases(args[0]):
		peer.WriteError("ERR DB index is out of range")
		return true
	case name == "COMMAND" && len(args) > 0:
		// It answers every subcommand with its whole table, which crashes redis-cli.
		protocol := resp.RESP2
		if peer.Resp3 {
			protocol = resp.RESP3
		}
		peer.WriteRaw(string(subcommand(s.ask(peer, "COMMAND"), protocol, args)))
		return true
	}
	return false
}

// spoilTransaction makes EXEC fail. miniredis does that only after a malformed command.
func (s *Store) spoilTransaction(peer *server.Peer) { s.ask(peer, "GET") }

// longestString is Redis's limit.
const longestString = 512 << 20

// mendArguments returns the arguments with which miniredis does what Redis would.
func mendArguments(name string, args []string) []string {
	if len(args) < 2 {
		return args
	}
	switch offset, _ := strconv.ParseInt(args[1], 10, 64); {
	case (name == "SSCAN" || name == "ZSCAN") && len(args)%2 == 0:
		// Its cursor is a position, which a deletion would shift past a member. One page has no such gap.
		return append(slices.Clip(args), "COUNT", "2147483647")
	case name == "SETRANGE" && offset >= longestString, name == "SETBIT" && offset/8 >= longestString:
		// It would allocate up to any offset, but refuses a negative one.
		return slices.Concat(args[:1], []string{"-1"}, args[2:])
	}
	return args
}

// The sweeper looks in no more databases than Redis has by default.
func beyondDatabases(index string) bool {
	n, _ := resp.ParseInt([]byte(index))
	return n >= 16
}

func subcommand(table resp.Value, protocol resp.Protocol, args []string) resp.Value {
	switch strings.ToLower(args[0]) {
	case "count":
		return resp.Integer(int64(table.Len()))
	case "docs":
		return protocol.AppendMap(nil, 0)
	case "info":
		if len(args) == 1 {
			return table
		}
		reply := resp.AppendLength(nil, '*', len(args)-1)
		for _, name := range args[1:] {
			found := resp.Value(protocol.AppendNull(nil))
			for entry := range table.Items().All {
				if strings.EqualFold(entry.At(0).Text(), name) {
					found = entry
				}
			}
			reply = append(reply, found...)
		}
		return reply
	}
	return resp.Error("ERR the embedded store has only COMMAND, and its COUNT, DOCS and INFO")
}
