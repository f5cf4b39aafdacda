package upstream

import (
	"bytes"
	"errors"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// deliver hands a call its replies, unless they say that it has to be sent elsewhere.
func (k *link) deliver(call *Call, replies resp.Values) {
	s := k.lane.session
	if call.Clustered && s.redirect(call, k.lane.node, replies) {
		return
	}
	if first := resp.Value(replies); first.Kind() == '-' {
		k.notice(call, first)
	} else if call.Op.Name == "" {
		s.up.refile(&call.Plan, plan.Trailer{})
	}
	now := k.now
	if call.Clocked && k.clockErr != nil {
		// Not every ACL user may run TIME, so the proxy's own reading stands in.
		if now = k.lane.node.Now(); now == 0 {
			replies = bytes.Repeat(k.clockErr, call.Count)
		}
	}
	k.later(call.answer(Answered, replies, now))
}

// notice acts on what an error says about the connection.
func (k *link) notice(call *Call, reply resp.Value) {
	s := k.lane.session
	if reply.Fails("NOPERM") && call.Books {
		s.account.Load().doubt()
	}
	if bytes.Contains(reply[:min(len(reply), 192)], []byte("READONLY You can't write")) {
		// The address may lead to a new master by now.
		k.lane.node.Redial()
		s.up.Kick()
		// A transaction ends by itself, but tracking would keep the connection for good.
		if b := s.binding.Load(); b != nil && b.Push != nil && k.outdated() && !k.lane.node.Replica() {
			s.lose(errors.New("the server has become a replica"))
		}
	}
}

func (k *link) deliverBatch(calls []*Call, reply resp.Value) {
	s := k.lane.session
	if plan.LostScript(reply) && calls[0].Quick {
		// None of the batch ran, and its clients have sent nothing behind it.
		for _, call := range calls {
			call.Harden()
			call.joined = false
		}
		k.lane.enqueue(calls)
		return
	}
	if reply.Kind() != '*' {
		for _, call := range calls {
			k.deliver(call, resp.Values(reply))
		}
		return
	}
	if !s.Profile().Own {
		s.up.metrics.BatchSize.Observe(float64(len(calls)))
	}
	results := reply.Items()
	trailer := plan.ParseTrailer(results.Last())
	// A call is its owner's again as soon as it is answered.
	for _, call := range calls {
		s.up.refile(&call.Plan, trailer)
	}
	s.up.tally(&calls[0].Plan, trailer)
	for _, call := range calls {
		k.deliver(call, resp.Values(results.Next()))
	}
}

// Unwrap returns the result of a step that ran inside a transaction, where an
// operation is a batch of its own.
func (u *Upstream) Unwrap(p *plan.Plan, replies resp.Values) resp.Values {
	reply := resp.Value(replies)
	if p.Op.Name == "" || reply.Kind() != '*' {
		u.refile(p, plan.Trailer{})
		return replies
	}
	trailer := plan.ParseTrailer(reply.At(1))
	u.refile(p, trailer)
	u.tally(p, trailer)
	return resp.Values(reply.At(0))
}

// refile has the keys of a bare step filed, if it may have written a deadline.
// Neither a user's script nor a key's replacement can say that it has not.
func (u *Upstream) refile(p *plan.Plan, trailer plan.Trailer) {
	if p.Bare && (trailer.Earliest != 0 || p.Op.Name == "" || p.Op.Name == "replace") {
		for _, key := range p.Op.Keys {
			u.hints.Unfiled(p.DB, key)
		}
	}
}

// tally acts on the trailer of a batch that began with p.
func (u *Upstream) tally(p *plan.Plan, trailer plan.Trailer) {
	if trailer.Earliest != 0 && !p.Bare {
		u.hints.Filed(p.DB, p.Shard(), trailer.Earliest)
	}
	if trailer.Expired > 0 && p.Op.Sweeps() {
		u.metrics.AddExpired(p.DB, metrics.Expired{Active: trailer.Expired})
	} else if trailer.Expired > 0 {
		u.metrics.AddExpired(p.DB, metrics.Expired{Passive: trailer.Expired})
	}
	for pair := range trailer.Unannounced.All {
		channel := format.Channel(p.DB, pair.At(0).Bytes())
		u.Own(0).Go(NewCall(nil, resp.Encode("PUBLISH", channel, pair.At(1).Text()), 1))
	}
}
