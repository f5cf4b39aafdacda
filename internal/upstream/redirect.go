package upstream

import (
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

// retries is what a request has been through since it was submitted.
type retries struct {
	count  int
	giveUp Instant
	asking bool
	outage bool // it has waited for a node that was down
}

// redirect takes over a request whose replies hold a redirection, and reports whether it has.
func (s *Session) redirect(request *Request, from *Node, replies resp.Values) bool {
	if request.Node != nil || !s.up.Topology().Clustered {
		return false
	}
	if request.has(Transaction) && !s.up.wasDiscarded(from, replies.Last()) {
		return false
	}
	for reply := range replies.All {
		if reply.Kind() != '-' {
			continue
		}
		r, isRedirection := s.up.Redirection(from, reply)
		switch {
		case !isRedirection:
			continue
		case r.Migrating && request.has(Divisible):
			request.fail(Migrating, StillMoving)
		case s.retry(request, r):
		case r.Node != nil:
			request.fail(Answered, StillMoving)
		default:
			return false
		}
		return true
	}
	return false
}

// wasDiscarded reports whether a reply to EXEC shows that none of the transaction ran.
func (u *Upstream) wasDiscarded(from *Node, exec resp.Value) bool {
	_, redirected := u.Redirection(from, exec)
	return redirected || exec.Fails("EXECABORT")
}

// retry sends a request again after a pause. It reports false once the request has waited long enough.
func (s *Session) retry(request *Request, r Redirection) bool {
	tried := &request.retries
	if tried.count == 0 {
		tried.giveUp = Present().Add(RedirectPatience)
	}
	tried.count++
	tried.asking = r.Asking
	clusterIsDown := r == Redirection{}
	tried.outage = tried.outage || clusterIsDown
	if Present() > tried.giveUp || clusterIsDown && request.Impatient || s.ctx.Err() != nil {
		return false
	}
	send := func() {
		if r.Node == nil {
			r.Node = s.up.Topology().route(request)
		}
		s.submitTo(r.Node, []*Request{request})
	}
	if pause := RedirectPause(r, tried.count); pause > 0 {
		time.AfterFunc(pause, send)
	} else {
		send()
	}
	return true
}

// reject disposes of requests that were never written.
func (s *Session) reject(requests []*Request, cause error) {
	fate, reply := failure(cause)
	mayMove := fate == Unsent && s.up.Topology().Clustered
	if mayMove {
		// Their node may be about to be replaced.
		s.up.Kick()
	}
	for _, request := range requests {
		if !mayMove || request.Node != nil || !s.retry(request, Redirection{}) {
			request.fail(fate, reply)
		}
	}
}
