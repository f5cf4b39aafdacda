// Package replies puts one client's replies and pushes in order, and writes them.
//
// Nothing that adds to a queue waits for the client, so one slow reader cannot stall a shared
// connection to Redis. A client that leaves too much unread is cut off instead.
package replies

import (
	"sync"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

const (
	// The proxy stops reading from a client that has this much awaiting Redis.
	maxPending      = 1024
	maxPendingBytes = 8 << 20
	// When memory is short, it stops sooner.
	fewPendingBytes = 64 << 10

	writePiece = 1 << 20
)

// Socket is the client's connection.
type Socket interface {
	// TryWrite returns how much of data the socket took without a wait.
	TryWrite(data []byte) int
	Write(data []byte) (int, error)
}

// Client hears of a queue's state. Its methods must not block, or call the queue.
type Client interface {
	// Progressed says that IsIdle, HasRoom or IsWritten may have become true.
	Progressed()
	// Overflowed says that the client has left more than limit bytes unread. The queue is closed.
	Overflowed(limit int64)
	// Broken says that a write has failed. Replies are thrown away from now on.
	Broken()
	// IsMemoryShort reports whether the process is near its budget.
	IsMemoryShort() bool
}

// Queue is one client's output. It must not be copied after Init.
type Queue struct {
	socket Socket
	client Client

	mu    sync.Mutex
	line  line
	bytes int // of the commands in line

	output        chain
	dirty         bool // someone has undertaken to call Flush
	awaitsAnother bool // output ends in a reply that may linger
	linger        linger
	writing       int // how much a goroutine of its own is writing, and will then look at output
	piece         int // the size of what that is the rest of
	limit         int64
	ended         bool // nothing more is added to output
	closed        bool // output is thrown away
}

// Init makes q the queue of a client.
func (q *Queue) Init(socket Socket, client Client) {
	q.socket = socket
	q.client = client
}

// SetLimit sets how much the client may leave unread; 0 for no limit.
func (q *Queue) SetLimit(limit int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.limit = limit
}

// IsIdle reports whether no reply is awaited.
func (q *Queue) IsIdle() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.isIdle()
}

func (q *Queue) isIdle() bool { return q.line.len() == 0 || q.ended }

// HasRoom reports whether more commands may be sent to Redis.
func (q *Queue) HasRoom() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.hasRoom() || q.ended
}

func (q *Queue) hasRoom() bool {
	if q.bytes > fewPendingBytes && q.client.IsMemoryShort() {
		return false
	}
	return q.line.len() < maxPending && q.bytes < maxPendingBytes
}

// HasEnded reports whether the client will get no further reply.
func (q *Queue) HasEnded() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.ended
}

// IsWritten reports whether no write is under way.
func (q *Queue) IsWritten() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.writing == 0
}

// Unread returns how many bytes the client has yet to take.
func (q *Queue) Unread() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.output.size + q.writing
}

// Held returns how much memory closing the client would free.
func (q *Queue) Held() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return 0
	}
	held := q.output.size + q.piece
	for _, e := range q.line.waiting() {
		held += e.held()
	}
	return held
}

// Command is what the queue has to know of a command.
type Command struct {
	Size int
	// Local says that the proxy answers it, so no push has to wait for it.
	Local bool
}

// Add reserves the next places, one for each command, and returns the first.
func (q *Queue) Add(commands ...Command) Place {
	q.mu.Lock()
	defer q.mu.Unlock()
	first := q.line.next()
	for _, command := range commands {
		q.bytes += command.Size
		q.line.push(command)
	}
	return first
}

// ExpectAnother says that the latest command has another behind it, which came with it and is soon to be
// answered. The two replies may then share a write.
func (q *Queue) ExpectAnother() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if waiting := q.line.waiting(); len(waiting) > 0 {
		waiting[len(waiting)-1].followed = true
	}
}

// Heard says that Redis has answered a step of a command, so later pushes go behind its reply.
func (q *Queue) Heard(place Place) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.line.at(place).heard = true
}

// Complete gives a place its reply, which may be empty. A reply that is resp.IsLarge is kept, and any other
// is copied. The caller flushes what it returns, unless that is nil.
func (q *Queue) Complete(place Place, reply []byte) upstream.Flusher {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.overflows() {
		return nil
	}
	e := q.line.at(place)
	if place == q.line.first() {
		q.output.add(reply)
	} else {
		e.ensureEarly().reply.add(reply)
	}
	e.heard = !e.local
	e.done = true
	return q.advance()
}

// EndAt is Complete for a command that gets no reply, and after which nothing does.
func (q *Queue) EndAt(place Place) upstream.Flusher {
	q.mu.Lock()
	defer q.mu.Unlock()
	e := q.line.at(place)
	e.last = true
	e.done = true
	return q.advance()
}

// advance moves the replies whose turn has come into output.
func (q *Queue) advance() upstream.Flusher {
	hadRoom := q.hasRoom()
	for !q.ended && q.line.len() > 0 {
		e := q.line.at(q.line.first())
		if !e.done {
			break
		}
		if e.last {
			q.ended = true
			break
		}
		e.moveTo(&q.output)
		q.awaitsAnother = e.followed
		q.bytes -= e.size
		q.line.pop()
	}
	if q.isIdle() || !hadRoom && q.hasRoom() {
		q.client.Progressed()
	}
	return q.undertake()
}

func (q *Queue) undertake() upstream.Flusher {
	if q.dirty || q.output.size == 0 {
		return nil
	}
	q.dirty = true
	return q
}

// Push adds a message that answers no command. It goes behind the replies that
// Redis has given so far, and ahead of those that it has not.
func (q *Queue) Push(frame []byte) upstream.Flusher {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.overflows() {
		return nil
	}
	q.behindHeard().add(frame)
	q.awaitsAnother = false
	return q.undertake()
}

func (q *Queue) behindHeard() *chain {
	waiting := q.line.waiting()
	for i := len(waiting) - 1; i >= 0; i-- {
		if waiting[i].heard {
			return &waiting[i].ensureEarly().after
		}
	}
	return &q.output
}

// overflows cuts off a client that has left too much unread, and reports whether the queue has ended.
// It is asked before output is added, so that a single reply may be of any size.
func (q *Queue) overflows() bool {
	if !q.closed && q.limit > 0 && int64(q.output.size+q.writing) > q.limit {
		q.close()
		q.client.Overflowed(q.limit)
	}
	return q.ended
}

// Close gives up on the client's replies.
func (q *Queue) Close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.close()
}

func (q *Queue) close() {
	q.ended = true
	q.closed = true
	q.output = chain{}
	q.linger.stop()
	waiting := q.line.waiting()
	for i := range waiting {
		waiting[i].early = nil
	}
	q.client.Progressed()
}

// Flush writes what has come, without waiting for the client. It may let that linger; see ExpectAnother.
func (q *Queue) Flush() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.dirty = false
	if q.mayLinger() {
		q.linger.start(q)
		return
	}
	q.write()
}

func (q *Queue) mayLinger() bool {
	// What lingers counts as unread, and must not be what takes a client over a low limit.
	limitIsFar := q.limit == 0 || q.limit >= 64*lingerBytes
	return q.awaitsAnother && !q.ended && q.output.size < lingerBytes && limitIsFar
}

// FlushNow is Flush that lets nothing linger.
func (q *Queue) FlushNow() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.write()
}

func (q *Queue) write() {
	q.linger.stop()
	if q.closed {
		q.output = chain{}
	}
	// The goroutine that read a reply from Redis sends it on, with no hand-over.
	for q.writing == 0 && q.output.size > 0 {
		piece := q.output.take()
		written := q.socket.TryWrite(piece)
		if written == len(piece) {
			q.output.reuse(piece)
			continue
		}
		q.piece = len(piece)
		q.writing = len(piece) - written
		go q.writeSlowly(piece[written:])
	}
}

// writeSlowly takes over when the socket is full. The client waits for it with IsWritten.
func (q *Queue) writeSlowly(data []byte) {
	for len(data) > 0 {
		n, err := q.socket.Write(data[:min(len(data), writePiece)])
		data = q.wrote(data[n:], err)
	}
}

// wrote notes that rest is left of a piece, and returns what to write next.
func (q *Queue) wrote(rest []byte, err error) []byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	if err != nil {
		rest = nil
		q.closed = true
		q.output = chain{}
		q.client.Broken()
	}
	if len(rest) == 0 {
		rest = q.output.take()
		q.piece = len(rest)
	}
	q.writing = len(rest)
	if q.writing == 0 {
		q.client.Progressed()
	}
	return rest
}
