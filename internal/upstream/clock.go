package upstream

import (
	"sync"
	"time"
)

// A reading this many milliseconds behind what is known means that the server's clock was set back.
const setBackBy = 1000

// monotonic is the proxy's own time, in milliseconds.
func monotonic() int64 { return time.Duration(Present()).Milliseconds() }

// clock estimates a server's time in Unix milliseconds, erring on the early side.
//
// The estimate does not go back. Where scripts may not call TIME they use it, and
// a write must not find a field alive that an earlier read has found expired.
type clock struct {
	mu sync.Mutex
	// offset is the server's time minus monotonic; 0 if unknown.
	offset int64
	// reached is the latest time that was read or estimated.
	reached int64
}

// now returns 0 until the clock has been read.
func (c *clock) now() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.offset != 0 {
		c.reached = max(c.reached, monotonic()+c.offset-1)
	}
	return c.reached
}

// set makes a reading that has just arrived the base of later estimates.
func (c *clock) set(reading int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.offset = reading - monotonic()
	if reading > c.reached || reading < c.reached-setBackBy {
		c.reached = reading
	}
}

// reach notes a reading that may have waited behind other replies, and so is no base for estimates.
func (c *clock) reach(reading int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.offset != 0 {
		c.reached = max(c.reached, reading)
	}
}
