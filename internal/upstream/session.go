package upstream

import (
	"context"
	"errors"
	"maps"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// Profile is the state that a connection is put in before it carries commands.
type Profile struct {
	Identity Identity
	Own      bool // log in as the proxy, not as Identity
	DB       int
	Protocol resp.Protocol
	NoTouch  bool
	stranger bool // the connection is for checking new clients
}

// OwnProfile returns the profile for the proxy's own work.
func OwnProfile(db int) Profile { return Profile{Own: true, DB: db, Protocol: resp.RESP2} }

// Transition returns the commands that take a connection from p to next.
func (p Profile) Transition(next Profile) (commands [][]string) {
	if next.Identity != p.Identity {
		commands = append(commands, next.Identity.auth())
	}
	if next.Protocol != p.Protocol {
		commands = append(commands, []string{"HELLO", strconv.Itoa(int(next.Protocol))})
	}
	if next.DB != p.DB {
		commands = append(commands, []string{"SELECT", strconv.Itoa(next.DB)})
	}
	if next.NoTouch != p.NoTouch {
		commands = append(commands, []string{"CLIENT", "NO-TOUCH", map[bool]string{true: "ON", false: "OFF"}[next.NoTouch]})
	}
	return commands
}

func (i Identity) auth() []string {
	if i.User == "" {
		return []string{"AUTH", i.Password}
	}
	return []string{"AUTH", i.User, i.Password}
}

// Binding ties a private session to the client whose state its connections hold.
type Binding struct {
	// Lost is called once, when a connection breaks. The session is closed by then.
	Lost func()
	// Push receives RESP3 pushes, under the rules of Sink.
	Push func(resp.Value) Flusher
	// Setup returns further commands for a new connection to node.
	Setup func(node *Node) ([][]string, error)
}

// Session is a set of connections, one to each node, in one profile.
type Session struct {
	up       *Upstream
	ctx      context.Context
	cancel   context.CancelCauseFunc
	isShared bool

	profile atomic.Pointer[Profile]
	account atomic.Pointer[account]
	binding atomic.Pointer[Binding]

	mu    sync.Mutex // for replacing lanes, which is copied on write
	lanes atomic.Pointer[map[*Node]*lane]

	// Guarded by up.mu.
	users     int
	idleSince time.Time
}

var errSessionClosed = errors.New("the connection was closed")

// newSession needs u.mu.
func (u *Upstream) newSession(profile Profile) *Session {
	s := &Session{up: u}
	s.ctx, s.cancel = context.WithCancelCause(u.ctx)
	s.lanes.Store(&map[*Node]*lane{})
	s.adopt(profile)
	return s
}

// adopt needs up.mu.
func (s *Session) adopt(profile Profile) {
	s.profile.Store(&profile)
	s.up.leaveAccount(s.account.Swap(s.up.joinAccount(profile)))
}

// Profile returns the state of the session's connections.
func (s *Session) Profile() Profile { return *s.profile.Load() }

// Bind makes the loss of a connection final; nil undoes it.
func (s *Session) Bind(b *Binding) { s.binding.Store(b) }

// Close breaks the session's connections, and fails its calls from then on.
func (s *Session) Close() {
	s.Bind(nil)
	s.end(errSessionClosed)
}

func (s *Session) end(cause error) {
	s.cancel(cause)
	s.up.mu.Lock()
	defer s.up.mu.Unlock()
	if a := s.account.Load(); a != closedAccount {
		s.up.leaveAccount(a)
		s.account.Store(closedAccount)
	}
}

// lose ends a bound session, before any later call can reach a connection that lacks its state.
func (s *Session) lose(cause error) {
	if b := s.binding.Swap(nil); b != nil {
		s.end(cause)
		b.Lost()
	}
}

// Become changes the profile of a private session that has nothing in flight.
// It returns Redis's refusal, if any.
func (s *Session) Become(next Profile) resp.Value {
	for node, l := range *s.lanes.Load() {
		if l.current() == nil {
			continue
		}
		for _, command := range s.Profile().Transition(next) {
			if reply := s.Do(s.ctx, node, command...); reply.IsError() {
				return reply
			}
		}
	}
	s.up.mu.Lock()
	defer s.up.mu.Unlock()
	if s.ctx.Err() == nil {
		s.adopt(next)
	}
	return nil
}

// Submit queues calls, which run in order if they go to the same node. It does not block.
func (s *Session) Submit(calls ...*Call) {
	topology := s.up.Topology()
	for len(calls) > 0 {
		node, n := topology.route(calls[0]), 1
		for n < len(calls) && topology.route(calls[n]) == node {
			n++
		}
		join(calls[:n])
		s.submitTo(node, calls[:n])
		calls = calls[n:]
	}
}

// join ties neighbouring quick operations together wherever one script call can hold them.
func join(calls []*Call) {
	var kinds plan.Kinds
	for i := len(calls) - 1; i > 0; i-- {
		call, before := calls[i], calls[i-1]
		call.joined = !call.Opens && call.Quick && before.Quick && call.Run == plan.Batch && before.Run == plan.Batch &&
			plan.Compatible(&call.Plan, &before.Plan, true) && kinds.Add(call.Op.Name) && kinds.Add(before.Op.Name)
		if !call.joined {
			kinds = plan.Kinds{}
		}
	}
}

func (s *Session) submitTo(node *Node, calls []*Call) {
	if node == nil {
		for _, call := range calls {
			s.unsent(call, s.up.whyNoNode())
		}
		return
	}
	s.laneTo(node).enqueue(calls)
}

func (s *Session) laneTo(node *Node) *lane {
	if l := (*s.lanes.Load())[node]; l != nil {
		return l
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	lanes := maps.Clone(*s.lanes.Load())
	if lanes[node] == nil {
		maps.DeleteFunc(lanes, func(n *Node, _ *lane) bool { return n.ctx.Err() != nil })
		lanes[node] = newLane(s, node)
		s.lanes.Store(&lanes)
	}
	return lanes[node]
}

func (s *Session) outdated() bool {
	for _, l := range *s.lanes.Load() {
		if k := l.current(); k != nil && k.outdated() {
			return true
		}
	}
	return false
}

// Waiter returns the node on which a private session has a call in flight,
// and Redis's id for that connection.
func (s *Session) Waiter() (*Node, int64) {
	for node, l := range *s.lanes.Load() {
		if k := l.current(); k != nil && k.owed.Load() > 0 {
			return node, k.id
		}
	}
	return nil, 0
}
