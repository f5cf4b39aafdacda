// Package proxy serves clients: their connections, their state, and the order
// of their replies. It is exported for cmd/tairproxy; its constructor takes
// internal types.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/settings"
	"github.com/tairproxy/tairproxy/internal/upstream"
	"github.com/tairproxy/tairproxy/translate"
)

// Server accepts clients and carries their commands to one upstream.
type Server struct {
	config  settings.Proxy
	up      *upstream.Upstream
	log     *zap.Logger
	metrics *metrics.Set

	translations map[string]plan.Translation
	verbs        atomic.Pointer[verbs]

	// loginRequired is the last sign of whether strangers are kept out, for when Redis cannot be asked.
	loginRequired atomic.Bool
	draining      atomic.Bool
	serving       sync.WaitGroup

	mu        sync.Mutex
	clients   map[int64]*client
	lastID    int64
	listeners []net.Listener
}

// New returns a server that is not yet listening.
func New(config settings.Proxy, up *upstream.Upstream, log *zap.Logger) *Server {
	return &Server{
		config: config, up: up, log: log, metrics: config.Metrics,
		translations: translate.Commands(config.Settings), clients: map[int64]*client{},
	}
}

// Serve accepts clients until Shutdown.
func (s *Server) Serve(listener net.Listener) {
	s.mu.Lock()
	s.listeners = append(s.listeners, listener)
	s.mu.Unlock()
	defer listener.Close()
	for !s.draining.Load() {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			s.log.Warn("cannot accept a client; if the process is out of file descriptors, raise its limit", zap.Error(err))
			time.Sleep(100 * time.Millisecond)
			continue
		}
		s.admit(conn)
	}
}

func (s *Server) admit(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.draining.Load():
		conn.Close()
	case len(s.clients) >= s.config.MaxClients:
		s.metrics.ClientsDropped.WithLabelValues(metrics.DropMaxClients).Inc()
		s.serving.Go(func() {
			_ = conn.SetDeadline(time.Now().Add(time.Second))
			_, _ = conn.Write(resp.Error("ERR max number of clients reached"))
			closeGently(conn)
		})
	default:
		s.lastID++
		c := newClient(s, conn, s.lastID)
		s.clients[c.id] = c
		s.metrics.ClientsAccepted.Inc()
		s.metrics.Clients.Inc()
		s.serving.Go(c.serve)
	}
}

func (s *Server) remove(c *client) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.clients, c.id)
	s.metrics.Clients.Dec()
}

func (s *Server) find(id int64) *client {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.clients[id]
}

// everyone returns the clients, oldest first.
func (s *Server) everyone() []*client {
	s.mu.Lock()
	all := slices.Collect(maps.Values(s.clients))
	s.mu.Unlock()
	slices.SortFunc(all, func(a, b *client) int { return cmp.Compare(a.id, b.id) })
	return all
}

// Shutdown stops accepting, lets each client have the replies to the commands
// that have been read, and closes it. When ctx ends it closes the rest at once,
// and the upstream with them.
func (s *Server) Shutdown(ctx context.Context) {
	s.mu.Lock()
	s.draining.Store(true)
	for _, listener := range s.listeners {
		listener.Close()
	}
	s.mu.Unlock()
	for _, c := range s.everyone() {
		c.interrupt()
	}
	defer context.AfterFunc(ctx, func() {
		left := s.everyone()
		s.log.Warn("the grace period is over; closing the clients that are left", zap.Int("clients", len(left)))
		for _, c := range left {
			c.abort()
		}
		s.up.Close()
	})()
	s.serving.Wait()
}
