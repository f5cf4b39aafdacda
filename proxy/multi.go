package proxy

import (
	"github.com/tidwall/redcon"

	"github.com/tairproxy/tairproxy/internal/batch"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/replies"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// multi is what a client has sent since MULTI. It is the batch.Client of its transaction.
type multi struct {
	pipeline *pipeline
	sent     *batch.Transaction
	// opening is the request for MULTI, until that has been answered.
	opening *request
	// items are the requests of the transaction's jobs, and answered how many of them have had their verdict.
	// Those that the proxy has added have no command.
	items    []*request
	answered int
	queued   int
	// db is the database that the next command is planned for, and selected the one that EXEC has reached.
	db, selected int
	// deleted has the keys that the transaction has deleted, and cannot have made extended ones since.
	deleted map[string]bool
	// serial says that the commands behind EXEC have to wait for it.
	serial bool
	// doomed says that the proxy has refused a command, in a cluster.
	doomed bool

	// The replies to EXEC are head's, then each item's, then exec's.
	head, exec *request
}

func (m *multi) add(r *request) {
	m.serial = m.serial || r.plan().Serial || r.job.Flags&upstream.Fenced != 0 || r.asked().Kind() == plan.Unknown
	m.noteDeletions(r)
	m.items = append(m.items, r)
	m.sent.Add(&r.job)
}

func (m *multi) noteDeletions(r *request) {
	row, kind := r.row(), r.asked().Kind()
	mayMakeExtendedKey := row.Extended || row.Target > 0 || row.Name == "swapdb" || kind != plan.Read && kind != plan.Write
	switch {
	case mayMakeExtendedKey:
		clear(m.deleted)
	case r.plan().Reply == nil && (row.Name == "del" || row.Name == "unlink"):
		if m.deleted == nil {
			m.deleted = map[string]bool{}
		}
		for _, key := range r.args[1:] {
			m.deleted[string(key)] = true
		}
	}
}

func (m *multi) addOwn(commands [][]string) {
	for _, command := range commands {
		r := m.pipeline.newOwnRequest(command...)
		r.mute = true
		m.add(r)
	}
}

func (m *multi) shapeSelect(p *plan.Plan, r *plan.Result) {
	reply := resp.Value(r.In)
	if !reply.IsError() {
		db, _ := resp.ParseInt(p.Request.Args[1])
		m.selected = int(db)
	}
	r.Reply(reply)
}

func (m *multi) takeBack() (requests []*request) {
	for _, r := range m.items {
		if r.command != nil {
			r.asked().InTransaction = false
			r.asked().KeyIsNative = false
			r.asked().DB = m.selected
			requests = append(requests, r)
		}
	}
	return requests
}

// appendVerdicts appends the replies to the queueing of the items that have had none: failure for each, if that is set.
func (m *multi) appendVerdicts(dst, failure resp.Value) resp.Value {
	for ; m.answered < len(m.items); m.answered++ {
		verdict := failure
		if verdict == nil {
			verdict = m.sent.Verdict(m.answered)
		}
		if verdict == nil {
			verdict = queuedReply
		}
		if !m.items[m.answered].mute {
			dst = append(dst, verdict...)
		}
	}
	return dst
}

// enqueue gives the replies to EXEC their places.
func (m *multi) enqueue(exec *request, session *upstream.Session) {
	p := m.pipeline
	m.head = m.opening
	if m.head == nil {
		m.head = p.newOwnRequest()
	}
	m.head.place = p.queue.Add(replies.Command{})
	for _, r := range m.items {
		p.enqueue(r, ownSession, session)
	}
	m.exec = exec
	p.enqueue(exec, ownSession, session)
}

// Wants implements batch.Client.
func (m *multi) Wants(late bool) bool { return m.pipeline.wants(late) }

// Unbind implements batch.Client.
func (m *multi) Unbind() { m.pipeline.connections.letGo(holdTransaction | holdWatch) }

// Ended implements batch.Client. It writes what comes before and after the items' results.
func (m *multi) Ended(outcome batch.Outcome) upstream.Flusher {
	var head, failure resp.Value
	if outcome.Fate != upstream.Answered {
		failure = outcome.Exec
	}
	// Without MULTI, Redis has run the commands, and their results are their replies.
	oneByOne := outcome.Multi != nil && m.opening != nil
	switch {
	case m.opening == nil || m.opening.mute:
	case oneByOne:
		head = append(head, outcome.Multi...)
	case failure != nil:
		head = append(head, failure...)
	default:
		head = append(head, resp.OK...)
	}
	if !oneByOne {
		head = m.appendVerdicts(head, failure)
		head = m.appendResultCount(head, outcome)
	}
	if outcome.Multi != nil && !oneByOne {
		outcome.Exec = resp.Error("ERR tairproxy: Redis refused MULTI, so the commands may have run one by one: " + outcome.Multi.Text())
	}
	m.head.mute = false
	flusher := m.head.Finish(head, outcome.Fate)
	if last := m.exec.Finish(outcome.Exec, outcome.Fate); last != nil {
		return last
	}
	return flusher
}

// appendResultCount opens the array of results, and mutes those that are not to be in it.
func (m *multi) appendResultCount(dst resp.Value, outcome batch.Outcome) resp.Value {
	shown := outcome.Exec == nil && !m.exec.mute
	count := 0
	for i, r := range m.items {
		r.mute = !shown || r.command == nil
		if !r.mute && m.sent.Verdict(i) == nil {
			count++
		}
	}
	if shown {
		return redcon.AppendArray(dst, count)
	}
	return dst
}
