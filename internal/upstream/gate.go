package upstream

import (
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
		replies, fate := u.gate.askAny(slices.Concat(resetCommand, command, resetCommand), 3)
		reset, reply := replies.Next(), replies.Next()
		if !reset.IsError() || fate == Unsent {
			return reply, fate
		}
		u.noGate.Store(reset.Fails("ERR unknown command"))
	}
	u.mu.Lock()
	s := u.newSession(Profile{Protocol: resp.RESP2})
	u.mu.Unlock()
	s.isGate = true
	defer s.Close()
	replies, fate := s.askAny(command, 1)
	return resp.Value(replies), fate
}
