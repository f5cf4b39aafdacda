package upstream

import "time"

// Instant is a reading of the proxy's monotonic clock, or 0 for none. It is for the path that every
// command takes, where a time.Time would cost a second clock to read and three words to copy.
type Instant int64

var started = time.Now()

// Present returns the present instant.
func Present() Instant { return Instant(time.Since(started)) }

// Add returns the instant that is d later.
func (i Instant) Add(d time.Duration) Instant { return i + Instant(d) }

// Sub returns how long after earlier i is.
func (i Instant) Sub(earlier Instant) time.Duration { return time.Duration(i - earlier) }
