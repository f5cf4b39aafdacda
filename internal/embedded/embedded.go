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

const tick = 20 * time.Millisecond

// Store is an empty miniredis.
type Store struct{ redis *miniredis.Miniredis }

// New returns a store whose key TTLs stand still until Run.
func New() *Store {
	s := &Store{miniredis.NewMiniRedis()}
	// The first connection, which is in memory and cannot fail, brings the server into being.
	conn, _ := s.Dial()
	conn.Close()
	commands := s.redis.Server()
	commands.SetPreHook(func(peer *server.Peer, name string, args ...string) bool { return mend(commands, peer, name, args) })
	return s
}

// Dial returns a connection to the store.
func (s *Store) Dial() (net.Conn, error) { return s.redis.Dial() }

// Run lets time pass for key TTLs until ctx ends.
func (s *Store) Run(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for last := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := time.Now()
		s.redis.FastForward(now.Sub(last))
		last = now
	}
}

// Close drops the data.
func (s *Store) Close() { s.redis.Close() }
