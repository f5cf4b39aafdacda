package replies

import (
	"slices"
	"sync"
)

// Place is where one reply stands among a client's, counting from 1. It is void after Complete.
type Place int64

// entry is what is known of a reply that is awaited, or that awaits its turn.
type entry struct {
	size int // of the command
	// early is nil until something comes before its turn.
	early *early

	heard    bool // Redis has answered some step of the command
	local    bool // see Command
	followed bool // see Queue.ExpectAnother
	done     bool
	last     bool // nothing from here on is written
}

// early is output that has come before its turn.
type early struct {
	reply chain
	after chain // pushes that must not pass it
}

var spareEarly sync.Pool

func newEarly() *early {
	if used, ok := spareEarly.Get().(*early); ok {
		return used
	}
	return new(early)
}

// An early reply's buffer is used again up to this size, since a cluster's masters overtake each other all the time.
const keptEarlyBytes = 512

// ensureEarly returns e.early, which it creates on first use.
func (e *entry) ensureEarly() *early {
	if e.early == nil {
		e.early = newEarly()
	}
	return e.early
}

func (e *entry) held() int {
	if e.early == nil {
		return 0
	}
	return e.early.reply.size + e.early.after.size
}

// moveTo adds what has come early to output.
func (e *entry) moveTo(output *chain) {
	if e.early == nil {
		return
	}
	buffer := e.early.reply.tail
	output.takeOver(&e.early.reply)
	output.takeOver(&e.early.after)
	if cap(buffer) <= keptEarlyBytes {
		e.early.reply.reuse(buffer)
	}
	spareEarly.Put(e.early)
	e.early = nil
}

// An empty line keeps room for so many entries. A transaction can have had millions.
const keptEntries = 2 * maxPending

// line is the entries whose turn has not passed. They lie side by side, so a command allocates none.
// The zero value is empty.
type line struct {
	entries []entry
	start   int   // the entries before it have had their turn
	passed  Place // the place of the last that has
}

// waiting returns the entries, oldest first. They stay valid until the next push.
func (l *line) waiting() []entry { return l.entries[l.start:] }

func (l *line) len() int { return len(l.entries) - l.start }

func (l *line) first() Place { return l.passed + 1 }

func (l *line) next() Place { return l.first() + Place(l.len()) }

func (l *line) at(place Place) *entry { return &l.waiting()[place-l.first()] }

func (l *line) push(command Command) {
	if len(l.entries) == cap(l.entries) && l.start >= l.len() {
		l.entries = slices.Delete(l.entries, 0, l.start)
		l.start = 0
	}
	l.entries = append(l.entries, entry{})
	e := &l.entries[len(l.entries)-1]
	e.size = command.Size
	e.local = command.Local
}

// pop removes the oldest entry.
func (l *line) pop() {
	l.start++
	l.passed++
	if l.len() > 0 {
		return
	}
	l.entries = l.entries[:0]
	l.start = 0
	if cap(l.entries) > keptEntries {
		l.entries = nil
	}
}
