package upstream

import (
	"sync"
	"time"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// A reading this far behind what is known means that the server's clock was set back.
const setBackBy = time.Second

// clock estimates a server's time. It errs on the early side, by as long as a reading took to arrive.
//
// The estimate does not go back. Where scripts may not call TIME they use it, and
// a write must not find a field alive that an earlier read has found expired.
type clock struct {
	mu sync.Mutex
	// offset is the server's Unix time minus Present; 0 if unknown.
	offset time.Duration
	// reached is the latest Unix time that was read or estimated.
	reached time.Duration
}

// now returns 0 until the clock has been read.
func (c *clock) now() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.offset != 0 {
		c.reached = max(c.reached, time.Duration(Present())+c.offset)
	}
	return c.reached
}

// set makes a reading that has just arrived the base of later estimates.
func (c *clock) set(reading time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.offset = reading - time.Duration(Present())
	if reading > c.reached || reading < c.reached-setBackBy {
		c.reached = reading
	}
}

// reach notes a reading that may have waited behind other replies, and so is no base for estimates.
func (c *clock) reach(reading time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.offset != 0 {
		c.reached = max(c.reached, reading)
	}
}

// unixTime returns the reply to TIME as the time since 1970, or 0 for an error.
func unixTime(reply resp.Value) time.Duration {
	items := reply.Items()
	seconds, micros := items.Next().Int(), items.Next().Int()
	return time.Duration(seconds)*time.Second + time.Duration(micros)*time.Microsecond
}

// Millis returns the reply to TIME in Unix milliseconds, or 0 for an error.
func Millis(reply resp.Value) int64 { return unixTime(reply).Milliseconds() }
