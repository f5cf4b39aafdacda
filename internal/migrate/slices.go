package migrate

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

// sliceAttempts is how often a large hash is copied before it counts as too busy.
const sliceAttempts = 5

// outcomeChanged is the outcome of an attempt whose key was written to.
const outcomeChanged = "changed"

// convertInSlices converts a hash that is too large for one step. It builds the copy while clients
// go on using the original, and swaps the two only if WATCH shows that nothing wrote meanwhile.
// Redis cannot tell which fields changed, so after a write it starts over.
func (c *converter) convertInSlices(ctx context.Context, h candidate) result {
	var r result
	for range sliceAttempts {
		if r.outcome == outcomeLate {
			const reap = " reap="
			first := resultOf(c.target.send(ctx, c.db, []request{c.countStep(h, reap, "0")})[0])
			if reaped := c.countRest(ctx, h, reap, first); reaped.outcome != outcomeDone {
				return reaped
			}
		}
		d := c.target.newDraft(c.db, h.key)
		if r = c.attempt(ctx, h, d); r.outcome == outcomeDone || r.outcome == outcomeGone {
			return r
		}
		d.discard(ctx)
		if r.err != nil {
			return r
		}
	}
	cause := "it was written to"
	if r.outcome == outcomeLate {
		cause = fmt.Sprintf("over %d of its fields expired", mostExpiring)
	}
	return result{err: fmt.Errorf("%s during each of %d attempts; convert it when it is quiet, or raise "+
		"--one-step-fields above its %d fields and %d KB, which holds up Redis for the whole conversion",
		cause, sliceAttempts, h.fields, h.bytes>>10)}
}

func (c *converter) attempt(ctx context.Context, h candidate, d *draft) result {
	owner := c.target.owner(h.key)
	// Closing it ends the WATCH.
	conn := owner.client(c.db).EphemeralConn()
	defer conn.Close()
	if err := owner.exec(ctx, conn.Pipeline(), []command{{"WATCH", h.key}})[0].err; err != nil {
		return result{err: err}
	}

	soon, dropped, used := expiring{bound: noBound}, int64(0), time.Now()
	for cursor := ""; cursor != "0"; {
		// A copy can take longer than Redis lets a connection idle. A loss shows at EXEC.
		if time.Since(used) > upstream.ShortIdle {
			owner.exec(ctx, conn.Pipeline(), []command{{"PING"}})
			used = time.Now()
		}
		r := d.do(ctx, "migrateslice", c.direction, cmp.Or(cursor, "0"), c.sliceFields(h), strconv.FormatInt(soon.bound, 10))
		if r.outcome != outcomeMore {
			return r
		}
		cursor, dropped = r.cursor, dropped+r.dropped
		soon.add(r.soon)
		c.report.moved(int(r.fields))
		if !c.wait(ctx, int(r.fields)) {
			return result{err: ErrInterrupted}
		}
	}

	finish := d.step("migratefinish", c.direction, soon.args()...).inFull()
	replies := owner.exec(ctx, conn.Pipeline(), []command{{"MULTI"}, finish, {"EXEC"}})
	if err := cmp.Or(replies[0].err, replies[1].err, replies[2].err); err != nil {
		return result{err: err}
	}
	if len(replies[2].items) == 0 {
		return result{outcome: outcomeChanged}
	}
	r := resultOf(replies[2].items[0])
	r.dropped = dropped
	return r
}

const (
	// mostExpiring is how many expired fields the last step can take out of the copy.
	mostExpiring = 2000

	// noBound is later than any field can expire during a copy, and exact as a Lua number.
	noBound = 1 << 52
)

// expiring holds the staged fields that expire first: all those whose deadline is before bound. The
// last step needs them, because a field that expires during the copy must not come back to life.
type expiring struct {
	fields []field
	bound  int64
}

// add takes names and deadlines in turn.
func (e *expiring) add(pairs []reply) {
	for pair := range slices.Chunk(pairs, 2) {
		e.fields = append(e.fields, field{name: pair[0].text, deadline: pair[1].number})
	}
	if len(e.fields) > 2*mostExpiring {
		e.trim()
	}
}

func (e *expiring) trim() {
	if len(e.fields) > mostExpiring {
		slices.SortFunc(e.fields, func(a, b field) int { return cmp.Compare(a.deadline, b.deadline) })
		e.fields, e.bound = e.fields[:mostExpiring], e.fields[mostExpiring].deadline
	}
}

// args returns the arguments of migratefinish.
func (e *expiring) args() []string {
	e.trim()
	args := []string{strconv.FormatInt(e.bound, 10)}
	for _, f := range e.fields {
		args = append(args, f.name, strconv.FormatInt(f.deadline, 10))
	}
	return args
}
