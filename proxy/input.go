package proxy

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/memory"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/socket"
)

const (
	// A wait that lasts longer than this goes on reading, to notice a client that hangs up.
	readAheadAfter = 5 * time.Millisecond
	maxReadAhead   = 1 << 20
)

var longAgo = time.Unix(1, 0)

// input is the reading side of a client's connection, and the one place where its goroutine waits.
// Any goroutine may call interrupt, signal, hasLeft and pollLeft.
type input struct {
	conn   net.Conn
	reader io.Reader
	buffer resp.Buffer
	// onLeave is called once, when the client has hung up.
	onLeave func()
	// noRoom says that the next command does not fit in memory, so nothing more is read.
	noRoom bool
	// interruptIsPending says that interruptWithin has set a deadline, which no read has met yet.
	interruptIsPending bool

	left         atomic.Bool
	readingAhead atomic.Bool
	signals      chan struct{}
}

func (in *input) init(conn net.Conn, reader io.Reader, onLeave func()) {
	in.conn = conn
	in.reader = reader
	in.onLeave = onLeave
	in.signals = make(chan struct{}, 1)
}

func (in *input) hasLeft() bool { return in.left.Load() }

// fill reads once, or until interrupt. It reports whether anything came.
func (in *input) fill() bool {
	if in.noRoom {
		return false
	}
	err := in.buffer.Fill(in.reader)
	if errors.Is(err, memory.ErrNoRoom) {
		in.noRoom = true
		return false
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		in.interruptIsPending = false
		// Whoever interrupts has set its flag before, so none is missed.
		if in.conn.SetReadDeadline(time.Time{}) == nil {
			return false
		}
	}
	if err != nil {
		in.noteLeft()
	}
	return err == nil
}

func (in *input) noteLeft() {
	if !in.left.Swap(true) {
		in.onLeave()
	}
}

// fillWithin is fill for no longer than limit.
func (in *input) fillWithin(limit time.Duration) bool {
	_ = in.conn.SetReadDeadline(time.Now().Add(limit))
	return in.fill()
}

// checkLeft reads what has arrived, and reports whether the client has hung up behind it.
func (in *input) checkLeft() bool {
	for in.mayReadAhead() && in.fillWithin(time.Millisecond) {
		continue
	}
	return in.pollLeft()
}

// pollLeft is hasLeft, but also asks the kernel. That sees a hang-up behind input which has not been read.
// Such input is then never read, so this is only for a client whose commands are to be dropped if it has left.
func (in *input) pollLeft() bool {
	if socket.PeerHasClosed(plain(in.conn)) {
		in.noteLeft()
	}
	return in.hasLeft()
}

func (in *input) mayReadAhead() bool {
	return !in.hasLeft() && !in.noRoom && len(in.buffer.Bytes()) < maxReadAhead
}

// interrupt makes the client's goroutine look up from reading.
func (in *input) interrupt() { _ = in.conn.SetReadDeadline(longAgo) }

// interruptWithin has an interrupt come after limit, unless one is pending.
// It can undo another goroutine's interrupt, so the caller looks at the flags afterwards.
func (in *input) interruptWithin(limit time.Duration) {
	if !in.interruptIsPending {
		in.interruptIsPending = true
		_ = in.conn.SetReadDeadline(time.Now().Add(limit))
	}
}

// signal makes waitUntil look at its condition again.
func (in *input) signal() {
	select {
	case in.signals <- struct{}{}:
	default:
	}
	if in.readingAhead.Load() {
		in.interrupt()
	}
}

// waitUntil returns once done is true. Whoever makes it true calls signal.
// The buffer may be filled meanwhile, so no command that points into it may be in use.
func (in *input) waitUntil(done func() bool) {
	if done() || in.waitBriefly(done) {
		return
	}
	in.readingAhead.Store(true)
	defer in.readingAhead.Store(false)
	for !done() {
		if in.mayReadAhead() {
			in.fill()
		} else {
			<-in.signals
		}
	}
}

// timers are shared so that an idle client holds none.
var timers = sync.Pool{New: func() any { return time.NewTimer(readAheadAfter) }}

func (in *input) waitBriefly(done func() bool) bool {
	timer := timers.Get().(*time.Timer)
	timer.Reset(readAheadAfter)
	defer timers.Put(timer)
	defer timer.Stop()
	for !done() {
		select {
		case <-in.signals:
		case <-timer.C:
			return false
		}
	}
	return true
}
