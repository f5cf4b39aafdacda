package upstream

import (
	"slices"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// This file asks Redis about each new client, so that a shared connection's
// earlier login never vouches for one.

const (
	// A longer command could break the limits that Redis sets before login, and with them the connection.
	maxGateCommand = 4 << 10
	maxLogins      = 8 // at a time
)

var (
	resetCommand    = resp.Encode("RESET")
	strangerProfile = Profile{Protocol: resp.RESP2, stranger: true}
)

// AsStranger returns what Redis answers to command, which holds no password,
// on a connection that has only just been made.
//
// The gate is one connection that RESET makes new before each command. Where
// that does not work, each check has a connection of its own.
func (u *Upstream) AsStranger(command []byte) (resp.Value, Fate) {
	if !u.noGate.Load() && len(command) <= maxGateCommand {
		replies, fate := u.gate.askAny(slices.Concat(resetCommand, command), 2)
		reset, reply := replies.Next(), replies.Next()
		if !reset.IsError() || fate == Unsent {
			return reply, fate
		}
		u.noGate.Store(reset.Fails("ERR unknown command"))
	}
	u.mu.Lock()
	s := u.newSession(strangerProfile)
	u.mu.Unlock()
	defer s.Close()
	replies, fate := s.askAny(command, 1)
	return resp.Value(replies), fate
}

// TryLogin returns what Redis answers to AUTH, or to HELLO with AUTH. The
// command has a connection to itself, because since 7.2 Redis sends no reply
// to a wrong password while it has another reply waiting to go out.
func (u *Upstream) TryLogin(command []byte) resp.Value {
	u.logins <- struct{}{}
	defer func() { <-u.logins }()
	s := u.Private(strangerProfile)
	reply, fate := s.askAny(command, 1)
	if fate == Unknown {
		// The connection was still logged in as the last user, and may have been killed as such.
		reply, _ = s.askAny(command, 1)
	}
	if silent, _ := s.Waiter(); silent != nil || len(command) > maxGateCommand {
		s.Close()
	} else {
		s.Release()
	}
	return resp.Value(reply)
}
