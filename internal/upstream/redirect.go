package upstream

import (
	"bytes"
	"strings"
	"time"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// RedirectPatience is how long a command is retried while a cluster rearranges itself.
const RedirectPatience = 5 * time.Second

// StillMoving takes the place of a last MOVED or ASK, whose address means nothing to a client of the proxy.
var StillMoving = resp.Error("TRYAGAIN the slot is still being moved")

// Redirection is a cluster's way of saying that a command did not run.
type Redirection struct {
	// Node is where to ask next; nil for the slot's owner, after a pause.
	Node   *Node
	Asking bool
	// Migrating says that the slot's keys are on two nodes.
	Migrating bool
}

// Redirection reads an error that came from the node from.
func (u *Upstream) Redirection(from *Node, reply resp.Value) (Redirection, bool) {
	switch {
	case reply.Fails("MOVED "), reply.Fails("ASK "):
		words := strings.Fields(reply.Text())
		if len(words) != 3 {
			return Redirection{}, false
		}
		asking, to := words[0] == "ASK", u.namedNode(from, words[2])
		if to == from {
			// No node redirects to itself: a script has run, and this is its result.
			return Redirection{}, false
		}
		if !asking {
			u.Kick()
		}
		return Redirection{Node: to, Asking: asking, Migrating: asking}, true
	case reply.Fails("TRYAGAIN Multiple keys request during rehashing of slot\r\n"):
		return Redirection{Migrating: true}, true
	case reply.Fails("CLUSTERDOWN The cluster is down"), reply.Fails("CLUSTERDOWN Hash slot not served"):
		u.Kick()
		return Redirection{}, true
	}
	return Redirection{}, false
}

// RedirectPause returns how long to wait before following the nth redirection.
func RedirectPause(r Redirection, n int) time.Duration {
	if n <= 3 && r.Node != nil {
		return 0
	}
	return min(time.Duration(n)*2*time.Millisecond, 50*time.Millisecond)
}

// redirect sends call again if its replies hold a redirection. A step of
// several commands only reads, so all of it can be repeated.
func (s *Session) redirect(call *Call, from *Node, replies resp.Values) bool {
	if call.Node != nil {
		return false
	}
	for reply := range replies.All {
		if reply.Kind() != '-' {
			continue
		}
		r, ok := s.up.Redirection(from, reply)
		if !ok && call.Op.Name != "" && bytes.Contains(reply, []byte("non local key")) {
			// An earlier operation of the batch deleted the key, in a slot that is migrating.
			r, ok = Redirection{Migrating: true}, true
		}
		if !ok {
			continue
		}
		if r.Migrating && call.Books && !call.Bare {
			// The bookkeeping keys may be on either node, or on neither. The user's key alone decides.
			call.Strip()
			r = Redirection{Node: from}
		}
		if s.retry(call, r) {
			return true
		} else if r.Node != nil {
			call.fail(Answered, StillMoving)
		}
		return r.Node != nil
	}
	return false
}

func (s *Session) retry(call *Call, r Redirection) bool {
	if call.redirects++; call.redirects == 1 {
		call.giveUp = time.Now().Add(RedirectPatience)
	}
	if time.Now().After(call.giveUp) || s.ctx.Err() != nil {
		return false
	}
	call.asking, call.joined = r.Asking, false
	send := func() {
		if r.Node == nil {
			r.Node = s.up.Topology().route(call)
		}
		s.submitTo(r.Node, []*Call{call})
	}
	if pause := RedirectPause(r, call.redirects); pause > 0 {
		time.AfterFunc(pause, send)
	} else {
		send()
	}
	return true
}

// unsent disposes of a call that was never written.
func (s *Session) unsent(call *Call, cause error) {
	fate, reply := failure(cause)
	if fate == Unsent && call.Clustered && call.Node == nil {
		// Its node may be about to be replaced.
		if s.up.Kick(); s.retry(call, Redirection{}) {
			return
		}
	}
	call.fail(fate, reply)
}
