package batch

import (
	"bytes"
	"slices"

	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// This file takes the replies to a transaction in each of its forms.

// Receive implements upstream.Sender.
func (t *Transaction) Receive(reply upstream.Reply) upstream.Flusher {
	switch {
	case reply.Fate == upstream.Migrating:
		leaveOutIndexes(t.steps())
		t.request.Flags &^= upstream.Divisible
		t.loaded = nil
		t.encode()
		t.session.Submit(&t.request)
		return nil
	case reply.Fate != upstream.Answered:
		return t.fail(reply.Values.Next(), reply.Fate)
	case reply.Node == nil:
		// The slot has kept moving, and no node has taken the transaction.
		return t.end(Outcome{Exec: reply.Values.Next()})
	case t.isRedirected(reply):
		// The watched keys may have changed wherever the slot has gone.
		if t.form == dryRun {
			t.session.Start(upstream.NewRequest(t.Node, resp.Encode("UNWATCH"), 1))
		}
		return t.end(Outcome{Exec: t.null()})
	case t.form == dryRun:
		return t.receiveDryRun(resp.Value(reply.Values))
	case t.form == discard:
		return t.receiveDiscard(resp.Value(reply.Values))
	}
	var outcome Outcome
	if !t.open {
		if opened := reply.Values.Next(); opened.IsError() {
			outcome.Multi = opened
		}
	}
	if t.form == oneCall {
		return t.receiveCall(reply, outcome)
	}
	return t.receiveItems(reply, outcome)
}

func (t *Transaction) isRedirected(reply upstream.Reply) bool {
	if t.Node == nil || !reply.Values.Last().IsError() {
		return false
	}
	for answer := range reply.Values.All {
		if _, redirected := t.sender.up.Redirection(t.Node, answer); redirected {
			return true
		}
	}
	return false
}

func (t *Transaction) null() resp.Value { return t.session.Profile().Protocol.NullArray() }

func (t *Transaction) receiveDiscard(answer resp.Value) upstream.Flusher {
	if answer.IsError() {
		t.client.Unbind()
		t.session.Reconnect()
	}
	return t.resend(t.bestForm())
}

func (t *Transaction) receiveDryRun(answer resp.Value) upstream.Flusher {
	if script.IsNoScript(answer) && !t.withText {
		t.withText = true
		return t.resend(dryRun)
	}
	t.withText = false
	if answer.Len() > 1 {
		return t.resend(oneCall)
	}
	// A refusal is about to be repeated for the client to see, and anything else may have passed by then.
	if answer.IsError() && !answer.Fails("NOPERM") {
		return t.resend(spelledOut)
	}
	return t.resend(rehearsal)
}

// receiveCall takes the replies to the form oneCall, from the one after MULTI's on.
func (t *Transaction) receiveCall(reply upstream.Reply, outcome Outcome) upstream.Flusher {
	exec := reply.Values.Last()
	replies := exec.Items()
	switch {
	case outcome.Multi != nil:
		outcome.Exec = exec
		replies = reply.Values
	case exec.IsNull():
		return t.end(Outcome{Exec: exec})
	case exec.IsError():
		t.checkClosed(exec)
		return t.resend(rehearsal)
	}
	answer := replies.Next()
	ran := answer.Len() > 1
	switch {
	case ran:
	case t.Watched && outcome.Multi == nil:
		// Scripts were flushed, or rights changed, since the dry run. The client tries again, as after any lost race.
		return t.end(Outcome{Exec: t.null()})
	case script.IsNoScript(answer) && !t.withText:
		t.withText = true
		return t.resend(oneCall)
	case outcome.Multi != nil:
		return t.resend(spelledOut)
	case answer.Kind() == '*':
		return t.resend(rehearsal)
	default:
		return t.end(Outcome{Exec: answer})
	}
	results, trailer := script.ParseReply(answer)
	t.sender.noteCall(&t.call, t.steps(), trailer)
	reply.Now = trailer.Now
	return t.finish(outcome, func(it item) upstream.Flusher {
		reply.Values = resp.Values(results.Next())
		return it.job.receiveResult(reply)
	})
}

// receiveItems takes the replies to the forms spelledOut and rehearsal, from the one after MULTI's on.
func (t *Transaction) receiveItems(reply upstream.Reply, outcome Outcome) upstream.Flusher {
	exec := reply.Values.Last()
	if outcome.Multi != nil {
		outcome.Exec = exec
		return t.finishItems(reply, outcome, withoutRedirections(reply.Values))
	}
	t.readVerdicts(&reply.Values)
	t.checkClosed(exec)
	refused := slices.ContainsFunc(t.items, item.hasAborted)
	switch {
	case t.form == rehearsal && !refused && t.Watched:
		return t.end(Outcome{Exec: t.null()})
	case t.form == rehearsal && !refused:
		return t.resend(spelledOut)
	case exec.IsError() || exec.IsNull():
		return t.end(Outcome{Exec: exec})
	}
	spoilIfSpilled(t.session, t.steps(), exec)
	return t.finishItems(reply, outcome, exec.Items())
}

// checkClosed replaces the connection if the reply to EXEC leaves it open whether it is still inside the transaction.
func (t *Transaction) checkClosed(exec resp.Value) {
	if exec.IsError() && !exec.Fails("EXECABORT") {
		t.client.Unbind()
		t.session.Reconnect()
	}
}

// readVerdicts takes the replies to the commands that encodeItems wrote.
func (t *Transaction) readVerdicts(replies *resp.Values) {
	for i := t.queued; i < len(t.items); i++ {
		it := &t.items[i]
		it.verdict = nil
		for range it.commands() {
			if reply := replies.Next(); reply.IsError() && it.verdict == nil {
				it.verdict = bytes.Clone(reply)
				t.session.Notice(t.sender.up.Topology().Owner(t.Slot), reply)
			}
		}
		if it.job.Plan.Refused {
			it.verdict = it.job.Plan.Reply
		}
	}
}

// finishItems gives each job its share of the results of a transaction that was spelled out.
func (t *Transaction) finishItems(reply upstream.Reply, outcome Outcome, results resp.Values) upstream.Flusher {
	return t.finish(outcome, func(it item) upstream.Flusher {
		reply.Now = 0
		if it.timed {
			reply.Now = upstream.Millis(results.Next())
			reply.Node.NoteTime(reply.Now)
		}
		reply.Values = take(&results, it.job.Plan.Step.Count)
		if it.job.Plan.Refused {
			return it.job.Owner.Finish(it.job.Plan.Reply, upstream.Answered)
		}
		if it.needsScript() && !isGuard(it.job) && resp.Value(reply.Values).Kind() == '*' {
			return it.job.receiveResult(t.unwrap(it.job, reply))
		}
		return it.job.receiveResult(reply)
	})
}

// unwrap returns the result in the reply to a script call of one operation.
func (t *Transaction) unwrap(job *Job, reply upstream.Reply) upstream.Reply {
	results, trailer := script.ParseReply(resp.Value(reply.Values))
	t.sender.fillCall(&t.call, []*Job{job})
	t.sender.noteCall(&t.call, []*Job{job}, trailer)
	reply.Now = trailer.Now
	reply.Values = results
	if len(results) == 0 {
		reply.Values = resp.Values(upstream.StillMoving)
	}
	return reply
}

// finish ends a transaction that has run. answer is called for each item that Redis had a part in.
func (t *Transaction) finish(outcome Outcome, answer func(item) upstream.Flusher) upstream.Flusher {
	var all flushers
	all.add(t.client.Ended(outcome))
	for _, it := range t.items {
		switch {
		case it.verdict != nil:
			all.add(it.job.Owner.Finish(nil, upstream.Answered))
		case it.commands() == 0:
			all.add(it.job.Owner.Finish(it.job.Plan.Reply, upstream.Answered))
		default:
			all.add(answer(it))
		}
	}
	return all.takeAsOne()
}

// end ends a transaction that has not run.
func (t *Transaction) end(outcome Outcome) upstream.Flusher {
	var all flushers
	all.add(t.client.Ended(outcome))
	for _, it := range t.items {
		all.add(it.job.Owner.Finish(nil, upstream.Answered))
	}
	return all.takeAsOne()
}

func (t *Transaction) fail(failure resp.Value, fate upstream.Fate) upstream.Flusher {
	if t.open || t.Watched {
		// EXEC may not have been sent, and the connection may still be inside the transaction.
		t.client.Unbind()
		t.session.Reconnect()
	}
	return t.end(Outcome{Fate: fate, Exec: failure})
}
