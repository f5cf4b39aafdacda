// Package embedded is the in-memory store that the proxy serves when it is given
// no Redis. It has no socket, so it can be reached only through the proxy.
package embedded

import (
	"context"
	"net"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
)

const (
	tick       = 20 * time.Millisecond
	restFactor = 4
)

// Store is an empty miniredis.
type Store struct{ redis *miniredis.Miniredis }

// New returns a store whose key TTLs stand still until Run.
func New() *Store {
	s := &Store{miniredis.NewMiniRedis()}
	// The first connection, which is in memory and cannot fail, brings the server into being.
	conn, _ := s.Dial()
	conn.Close()
	s.redis.Server().SetPreHook(s.intercept)
	return s
}

// intercept sees each command before miniredis does, and reports whether it has answered.
func (s *Store) intercept(peer *server.Peer, name string, args ...string) bool {
	if peer.ClientName == standIn {
		return false
	}
	if s.mend(peer, name, args) {
		return true
	}
	if needsItsConnection[name] || !s.redis.Server().IsRegisteredCommand(name) {
		return false
	}
	peer.WriteRaw(string(s.ask(peer, append([]string{name}, mendArguments(name, args)...)...)))
	return true
}

// Dial returns a connection to the store.
func (s *Store) Dial() (net.Conn, error) { return s.redis.Dial() }

// Run lets time pass for key TTLs until ctx ends.
func (s *Store) Run(ctx context.Context) {
	for last := time.Now(); ; {
		// A step sorts all the keys with the store locked, so a large store takes fewer.
		select {
		case <-ctx.Done():
			return
		case <-time.After(max(tick, restFactor*time.Since(last))):
		}
		now := time.Now()
		s.redis.FastForward(now.Sub(last))
		last = now
	}
}

// Close ends the connections, and waits for the commands that are running.
func (s *Store) Close() {
	// This wakes blocked commands. miniredis's own Close would also take the server away from running ones.
	s.redis.Lock()
	s.redis.CtxCancel()
	s.redis.Unlock()
	s.redis.Server().Close()
}
