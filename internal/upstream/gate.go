package upstream

import (
	"context"
	"slices"

	"github.com/tairproxy/tairproxy/internal/resp"
)

var resetCommand = resp.Encode("RESET")

// A longer command could break the limits that Redis sets before login, and with them the gate.
const maxGateCommand = 4 << 10

// AsStranger returns what Redis answers to command on a connection that has
// only just been made. Every login is checked this way, so that a shared
// connection's earlier login never vouches for a new client.
//
// The gate is one connection that RESET makes new around each command. Where
// that does not work, each check has a connection of its own.
func (u *Upstream) AsStranger(command []byte) (resp.Value, Fate) {
	if !u.noGate.Load() && len(command) <= maxGateCommand {
		call := NewCall(nil, slices.Concat(resetCommand, command, resetCommand), 3)
		replies := u.gate.Go(call).Wait(context.Background())
		reset, reply := replies.Next(), replies.Next()
		if !reset.IsError() || call.Fate == Unsent && !u.Topology().Clustered {
			return reply, call.Fate
		}
		u.noGate.Store(reset.Fails("ERR unknown command"))
	}
	u.mu.Lock()
	s := u.newSession(Profile{Protocol: resp.RESP2})
	u.mu.Unlock()
	s.isGate = true
	defer s.Close()
	call := NewCall(nil, command, 1)
	call.Clustered = u.Topology().Clustered
	return resp.Value(s.Go(call).Wait(context.Background())), call.Fate
}
