package replies

import "time"

// A write to the client costs more than all else that the proxy does for a command. So a reply lingers
// for the one that follows it in the same pipeline, but for no longer than this, and only while there is little.
const (
	lingerTime  = 2 * time.Millisecond
	lingerBytes = 16 << 10
)

// linger bounds how long output is held back. The zero value is ready.
type linger struct {
	timer   *time.Timer // nil for a client that has never needed it
	running bool
}

// start has q written after lingerTime, unless that is under way.
func (l *linger) start(q *Queue) {
	switch {
	case l.running:
	case l.timer == nil:
		l.timer = time.AfterFunc(lingerTime, q.FlushNow)
	default:
		l.timer.Reset(lingerTime)
	}
	l.running = true
}

func (l *linger) stop() {
	if l.running {
		l.timer.Stop()
		l.running = false
	}
}
