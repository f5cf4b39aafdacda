package upstream

import (
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/internal/resp"
)

const noon = 1_800_000_000 * time.Second

func TestAClockIsUnknownUntilItIsSet(t *testing.T) {
	var c clock
	c.reach(noon)
	if got := c.now(); got != 0 {
		t.Fatalf("now is %v, want 0", got)
	}
}

func TestAClockKeepsAReadingsMicrosecondsAndNeverRunsAhead(t *testing.T) {
	const reading = noon + 1999*time.Microsecond
	var n Node
	began := time.Now()
	n.SetClock(resp.Encode("1800000000", "1999"))
	n.SetClock(resp.Error("NOPERM"))
	if got := n.Time(); got < reading || got > reading+time.Since(began) {
		t.Fatalf("the estimate is %v past the reading", got-reading)
	}
}

func TestAClockDoesNotGoBackForALateReading(t *testing.T) {
	const latest = noon + 900*time.Millisecond
	var c clock
	c.set(noon)
	c.reach(latest)
	c.set(noon + time.Millisecond)
	c.reach(noon + 2*time.Millisecond)
	if got := c.now(); got < latest {
		t.Fatalf("now has gone back by %v", latest-got)
	}
}

func TestAClockFollowsAServerThatWasSetBack(t *testing.T) {
	var c clock
	c.set(noon)
	c.set(noon - time.Hour)
	if got := c.now(); got < noon-time.Hour || got > noon-time.Hour/2 {
		t.Fatalf("now is %v before noon, want an hour", noon-got)
	}
}
