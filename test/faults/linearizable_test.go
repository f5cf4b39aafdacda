package faults

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

type target struct {
	object
	verbs []*verb
}

// targetsOf returns the objects of one round. Each round has its own, because the checker's work
// doubles with every write of unknown fate on one object.
func targetsOf(round int64) []target {
	n := strconv.FormatInt(round, 10)
	return []target{
		{object{"small" + n, "a"}, hashVerbs},
		{object{"small" + n, "b"}, hashVerbs},
		{object{"large", "f" + n}, hashVerbs},
		{object{key: "string" + n}, stringVerbs},
		{object{key: "native" + n}, nativeVerbs},
	}
}

type history struct {
	began time.Time
	mu    sync.Mutex
	ops   []porcupine.Operation
}

// perform sends a request and records what is known about it.
func (h *history) perform(client int, q request, send func(...string) (harness.Reply, fate)) harness.Reply {
	op := porcupine.Operation{ClientId: client, Input: q, Call: int64(time.Since(h.began))}
	reply, outcome := send(harness.Words(q.verb.line(q))...)
	op.Output, op.Return = reply.String(), int64(time.Since(h.began))
	if outcome == unknown {
		op.Output, op.Return = noReply, never
	}
	if outcome != refused {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.ops = append(h.ops, op)
	}
	return reply
}

func TestHistoryIsLinearizableUnderFaults(t *testing.T) {
	const clients = 12
	f := startFleet(t)
	defer f.stop()
	pad(f.calm(), "large", largePadding)
	h := &history{began: time.Now()}
	var round, values atomic.Int64
	for id := range clients {
		seen := map[object]register{}
		f.work(id, func(w *worker) {
			on := pick(w.random, targetsOf(round.Load())...)
			q := request{on.object, pick(w.random, on.verbs...), values.Add(1_000_000), seen[on.object]}
			if w.random.IntN(4) == 0 {
				q.verb = on.verbs[0]
			}
			if reply := h.perform(id, q, w.do); q.verb == on.verbs[0] {
				seen[on.object] = registerIn(reply)
			}
		})
	}
	r := random(t, 0)
	for i := range rounds(t) {
		f.progress(100)
		f.inflict(i, r)
		f.progress(300)
		round.Add(1)
	}
	f.stop()

	last := f.calm()
	for i := range round.Load() + 1 {
		for _, on := range targetsOf(i) {
			h.perform(clients, request{object: on.object, verb: on.verbs[0]}, func(args ...string) (harness.Reply, fate) {
				return last.Must(args...), answered
			})
		}
	}
	t.Logf("%d operations, %d of unknown fate", len(h.ops), f.unknown.Load())
	if f.unknown.Load() == 0 {
		t.Error("no fault met a command in flight")
	}
	for _, ops := range registers.Partition(h.ops) {
		if result := porcupine.CheckOperationsTimeout(registers, ops, 2*harness.Patience); result != porcupine.Ok {
			t.Fatalf("the checker says %s of this history:\n%s", result, describe(ops))
		}
	}
}

// registerIn returns what a read found.
func registerIn(reply harness.Reply) (r register) {
	if len(reply.Items) == 2 {
		r.version, reply = reply.Items[1].Int, reply.Items[0]
	}
	r.value, _ = strconv.ParseInt(reply.Text, 10, 64) // nil and errors leave 0
	return r
}

func describe(ops []porcupine.Operation) string {
	var text strings.Builder
	slices.SortFunc(ops, func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) })
	for _, op := range ops {
		q, outcome := op.Input.(request), "unknown"
		if op.Return != never {
			outcome = fmt.Sprintf("%s at %v", op.Output, time.Duration(op.Return))
		}
		fmt.Fprintf(&text, "%v client %d: %s -> %s\n", time.Duration(op.Call), op.ClientId, q.verb.line(q), outcome)
	}
	return text.String()
}
