package batch

import (
	"slices"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// Transaction is a client's MULTI on a private session.
//
// NOSCRIPT in the middle of EXEC would leave half of it undone. So a transaction that needs a script
// becomes one script call if it can, and otherwise carries the text of its scripts.
type Transaction struct {
	// Slot is that of the keys on a sharded server, and Prefix a command to send before MULTI.
	Slot   int
	Prefix []byte
	// Watched says that the session has a WATCH, and Node on which node of a cluster.
	Watched bool
	Node    *upstream.Node
	// Tracked says that Redis is to remember the keys of some reads. In one script call it would remember all keys.
	Tracked bool
	// MayReadTime says that the user may run TIME.
	MayReadTime bool

	sender  *Sender
	session *upstream.Session
	items   []item
	// open says that Redis has accepted MULTI, and queued is how many of the items it has been sent since.
	open   bool
	queued int
	// loaded has the scripts whose text an earlier item carries. Nothing can flush them in between.
	loaded []*script.Script

	form     form
	withText bool
	call     script.Call
	request  upstream.Request
	client   Client
}

// item is one command of a transaction.
type item struct {
	job *Job
	// timed says that TIME goes before its step.
	timed bool
	// verdict is Redis's error if it has not queued the command.
	verdict resp.Value
}

// form is the way in which a transaction is sent.
type form uint8

const (
	// spelledOut queues each step by itself.
	spelledOut form = iota
	// oneCall queues one script call for all steps.
	oneCall
	// dryRun goes before oneCall under a WATCH, which a NOSCRIPT would use up. It loads the script.
	dryRun
	// rehearsal queues a stand-in for each step that needs a script, to get Redis's verdict on it. It is never run.
	rehearsal
	// discard ends a rehearsal that a client has had while it waited for each QUEUED.
	discard
)

// Client is whose transaction it is. Its methods are called from any goroutine, and must not block.
type Client interface {
	// Wants is Owner.Wants.
	Wants(late bool) bool
	// Unbind says that the connection is about to be replaced, which no longer costs a transaction or a WATCH.
	Unbind()
	// Ended is called once, before the jobs finish. Those that have not run finish with no reply.
	Ended(Outcome) upstream.Flusher
}

// Outcome is what Redis said of a transaction as a whole.
type Outcome struct {
	Fate upstream.Fate
	// Multi is the error if Redis refused MULTI. It has then taken the commands one by one, and the jobs get their replies.
	Multi resp.Value
	// Exec is the error or the null if the transaction has not run, and otherwise nil.
	Exec resp.Value
}

var (
	timeCommand    = resp.Encode("TIME")
	discardCommand = resp.Encode("DISCARD")
	// Redis refuses this, and so aborts the transaction that it is in.
	poisonCommand = resp.Encode("ECHO")
)

// NewTransaction returns an empty transaction.
func (s *Sender) NewTransaction() *Transaction { return &Transaction{sender: s, Slot: plan.NoSlot} }

// Add appends a job whose plan has been built.
func (t *Transaction) Add(job *Job) { t.items = append(t.items, item{job: job}) }

// Verdict returns the error with which job number i was not queued, or nil.
func (t *Transaction) Verdict(i int) resp.Value { return t.items[i].verdict }

// IsOpen reports whether Redis has accepted MULTI.
func (t *Transaction) IsOpen() bool { return t.open }

// Open sends MULTI ahead of EXEC, for a client that waits for its replies, and returns Redis's.
func (t *Transaction) Open(session *upstream.Session) upstream.Reply {
	request := upstream.NewRequest(nil, multiCommand, 1)
	request.Prefix = t.Prefix
	future := session.Start(request)
	<-future.Done
	t.open = !resp.Value(future.Values).IsError()
	return future.Reply
}

// Queue sends the jobs that have been added to an open transaction, and waits for their verdicts.
// That is a rehearsal if they need scripts, unless keys are watched: DISCARD would end the WATCH.
func (t *Transaction) Queue(session *upstream.Session) {
	t.session = session
	t.request = upstream.Request{Slot: plan.NoSlot}
	t.form = spelledOut
	if !t.Watched {
		t.form = rehearsal
	}
	t.encodeItems()
	future := session.Start(&t.request)
	<-future.Done
	t.readVerdicts(&future.Values)
	t.queued = len(t.items)
}

// Exec sends the rest of the transaction, and does not wait. It reports whether it may have to send
// the transaction again, in which case the client must send nothing until it has ended.
func (t *Transaction) Exec(session *upstream.Session, client Client, impatient bool) (mayRepeat bool) {
	t.session = session
	t.client = client
	needsScript := slices.ContainsFunc(t.items, item.needsScript)
	for _, it := range t.items {
		if needsScript {
			it.job.Plan.Rights() // It may be built again, by a goroutine that cannot ask for them.
		}
		it.job.sender = t.sender
		it.job.session = session
	}
	t.form = t.firstForm()
	mayRepeat = t.form != spelledOut
	t.request = upstream.Request{Sender: t, Slot: t.Slot, Node: t.Node, SentAt: upstream.Present(), Impatient: impatient}
	t.send()
	return mayRepeat
}

func (t *Transaction) firstForm() form {
	switch {
	case slices.ContainsFunc(t.items[:t.queued], item.hasAborted):
		return rehearsal
	case t.queued > 0 && !t.Watched && slices.ContainsFunc(t.items, item.needsScript):
		return discard
	case t.queued > 0 || t.open && t.Watched:
		return spelledOut
	}
	return t.bestForm()
}

// bestForm returns the form for a transaction of which Redis has been sent nothing.
func (t *Transaction) bestForm() form {
	refused := slices.ContainsFunc(t.items, func(it item) bool { return it.job.Plan.Refused })
	if refused || t.Tracked || !slices.ContainsFunc(t.items, item.needsScript) {
		return spelledOut
	}
	t.build(plan.InScript)
	switch {
	case slices.ContainsFunc(t.items, item.isNative), !t.scriptCanCheckACL():
		t.build(plan.Anywhere)
		return spelledOut
	case t.Watched:
		return dryRun
	}
	return oneCall
}

// scriptCanCheckACL reports whether one script call can tell if the ACL would let each native command
// be queued. Redis 6 has an ACL that scripts cannot ask, which matters only if there is such a command.
func (t *Transaction) scriptCanCheckACL() bool {
	catalog := t.sender.up.Catalog()
	wrapsNative := func(it item) bool { return it.needsScript() && it.job.Plan.Step.Op.IsNative() }
	return catalog.HasRedis7Scripts() || catalog.Lacks("acl") || !slices.ContainsFunc(t.items, wrapsNative)
}

// hasAborted reports whether Redis's verdict dooms the transaction. That on a nested MULTI or WATCH may not.
func (it item) hasAborted() bool {
	handler := it.job.Plan.Request.Command.Handler
	return it.verdict != nil && (it.job.Plan.Refused || handler != plan.Multi && handler != plan.Watch)
}

func (it item) hasStep() bool { return it.job.Plan.Reply == nil }

func (it item) needsScript() bool { return it.hasStep() && it.job.Plan.Step.IsOperation() }

func (it item) isNative() bool { return it.hasStep() && !it.job.Plan.Step.IsOperation() }

func (t *Transaction) build(place plan.Place) {
	for _, it := range t.items {
		it.job.Plan.Build(place)
	}
}

// steps returns the jobs that Redis has a part in.
func (t *Transaction) steps() []*Job {
	jobs := make([]*Job, 0, len(t.items))
	for _, it := range t.items {
		if it.hasStep() {
			jobs = append(jobs, it.job)
		}
	}
	return jobs
}

// resend sends the transaction, none of which has run, in another form.
func (t *Transaction) resend(next form) upstream.Flusher {
	if next == spelledOut || next == rehearsal {
		t.build(plan.Anywhere)
	}
	t.form = next
	t.open = false
	t.queued = 0
	t.loaded = nil
	t.send()
	return nil
}

// Prepare implements upstream.Sender.
func (t *Transaction) Prepare(late bool) bool { return t.client.Wants(late) }
