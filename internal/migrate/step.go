package migrate

import (
	"context"
	"crypto/rand"
	"fmt"
	"strconv"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/script"
)

// One step stages at most this much, which takes Redis about a millisecond. A longer value goes alone.
const (
	stepFields = 256
	stepBytes  = 256 << 10
)

// The outcomes of a step; scripts/lua/ops/migrate*.lua says which operation has which.
const (
	outcomeMore   = "more"
	outcomeDone   = "done"
	outcomeGone   = "gone"
	outcomeExists = "exists"
	outcomeLarge  = "large"
	outcomeLate   = "late"
)

// draft is a copy of one key under construction in the target.
type draft struct {
	target *server
	db     int
	key    string
	id     string
	steps  int
}

// result is what a step returned. Without err, outcome is set.
type result struct {
	err     error
	outcome string
	fields  int64
	dropped int64
	cursor  string
	soon    []reply
}

func (s *server) newDraft(db int, key string) *draft {
	return &draft{target: s, db: db, key: key, id: nonce()}
}

func nonce() string { return rand.Text()[:12] }

// step returns the request for the draft's next step, in the convention of run/batch.lua. options
// is empty or begins with a space.
func (d *draft) step(operation, options string, args ...string) request {
	key := []byte(d.key)
	slot, shard := format.Slot(key), format.Whole
	if d.target.clustered {
		shard = format.Shard(slot)
	}
	side := func(kind format.Side) string { return string(format.AppendSideKey(nil, kind, slot, key)) }
	code := script.For(operation)
	c := command{
		"EVALSHA", code.SHA, "6",
		shard.DueKey(), shard.RegistryKey(), d.key, side(format.Deadlines), side(format.Order), side(format.Staging),
		strconv.Itoa(d.db), nonce(), "",
		fmt.Sprintf("%s 1 %d copy=%s step=%d%s", operation, len(args), d.id, d.steps, options),
	}
	d.steps++
	return request{key: d.key, command: append(c, args...), source: code.Source}
}

// do runs the draft's next step by itself.
func (d *draft) do(ctx context.Context, operation, options string, args ...string) result {
	return resultOf(d.target.send(ctx, d.db, []request{d.step(operation, options, args...)})[0])
}

// discard frees what has been staged. If it cannot, the staging key's TTL will.
func (d *draft) discard(ctx context.Context) {
	if d.steps > 0 {
		d.do(ctx, "migratediscard", "")
	}
}

func resultOf(batch reply) result {
	if err := batch.expect(1); err != nil {
		return result{err: err}
	}
	if err := batch.items[0].expect(1); err != nil {
		return result{err: err}
	}
	var items [5]reply
	copy(items[:], batch.items[0].items)
	return result{outcome: items[0].text, fields: items[1].number, dropped: items[2].number, cursor: items[3].text, soon: items[4].items}
}
