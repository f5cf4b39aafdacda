package embedded

import (
	"bufio"
	"bytes"
	"strings"

	"github.com/alicebob/miniredis/v2/server"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// ask runs a command in the state of peer, and returns the reply instead of sending it.
func ask(commands *server.Server, peer *server.Peer, args ...string) resp.Value {
	var reply bytes.Buffer
	writer := bufio.NewWriter(&reply)
	silent := server.NewPeer(writer)
	silent.Ctx = peer.Ctx
	commands.Dispatch(silent, args)
	silent.Flush()
	return reply.Bytes()
}

// mend is a hook that makes up for ways in which miniredis is not Redis. It reports whether it has answered.
func mend(commands *server.Server, peer *server.Peer, name string, args []string) bool {
	switch {
	case !commands.IsRegisteredCommand(name):
		// Only a malformed command aborts its transactions, not an unknown one.
		ask(commands, peer, "GET")
	case name == "COPY" && len(args) == 3 && strings.EqualFold(args[2], "replace"):
		// It leaves the target's TTL in place. The proxy sends COPY only from a script, where this is atomic.
		if args[0] != args[1] && ask(commands, peer, "EXISTS", args[0]).Int() == 1 {
			ask(commands, peer, "DEL", args[1])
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
		peer.WriteRaw(string(subcommand(ask(commands, peer, "COMMAND"), protocol, args)))
		return true
	}
	return false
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
