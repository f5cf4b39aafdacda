package upstream

import (
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
)

const (
	// A batch is closed at either limit, which keeps its script to about a millisecond.
	maxBatchOps   = 128
	maxBatchBytes = 64 << 10
	// So many reads may share one reading of the clock.
	readsPerClock = 64
	keptBuffer    = 1 << 20
)

var (
	timeCommand   = resp.Encode("TIME")
	askingCommand = resp.Encode("ASKING")
)

// exchange is something that was written, and what its replies are for: a
// call, a batch, a fence or, with none of these, the clock.
type exchange struct {
	call    *Call
	batch   *batch
	replies int
	// dropped is how many replies before each of the call's own belong to prefixes.
	dropped int
	patient bool
	fence   int64 // the number of the fence behind it, if it has one
}

type batch struct {
	calls []*Call
	kinds plan.Kinds
	bytes int
}

// take adds calls if they all fit.
func (b *batch) take(calls []*Call, anyKey bool) bool {
	kinds, size := b.kinds, b.bytes
	for _, call := range calls {
		if len(b.calls) > 0 && !b.welcomes(call, anyKey) || !kinds.Add(call.Op.Name) {
			return false
		}
		size += call.Op.Size()
	}
	b.calls, b.kinds, b.bytes = append(b.calls, calls...), kinds, size
	return true
}

func (b *batch) welcomes(call *Call, anyKey bool) bool {
	first := b.calls[0]
	return !call.Opens && len(b.calls) < maxBatchOps && b.bytes < maxBatchBytes && first.asking == call.asking &&
		first.Prefix == nil && call.Prefix == nil && plan.Compatible(&first.Plan, &call.Plan, anyKey)
}

// encoder turns a lane's queue into one write.
type encoder struct {
	data      []byte
	exchanges []exchange
	plans     []*plan.Plan
	quick     []*batch

	link       *link
	fences     int64
	clockReads int // how many more reads the last TIME is good for
}

// encode keeps the calls in order, except that quick operations go last. Those
// end their clients' pipelines, so they overtake nothing, and there they can
// share a script call.
func (e *encoder) encode(k *link, calls []*Call) ([]byte, []exchange) {
	if cap(e.data) > keptBuffer {
		e.data = nil
	}
	clear(e.exchanges)
	e.link, e.data, e.exchanges, e.clockReads = k, e.data[:0], e.exchanges[:0], 0
	anyKey := k.lane.session.account.Load().anyKey.Load()

	var sure *batch
	for len(calls) > 0 {
		n := 1
		for n < len(calls) && calls[n].joined {
			n++
		}
		switch call := calls[0]; {
		case call.Op.Name == "":
			sure = e.addBatch(sure)
			e.addNative(call)
		case call.Quick:
			e.deferRun(calls[:n], anyKey)
		case sure == nil || !sure.take(calls[:n], anyKey):
			e.addBatch(sure)
			sure = newBatch(calls[:n])
		}
		calls = calls[n:]
	}
	e.addBatch(sure)
	for i, b := range e.quick {
		e.quick[i] = e.addBatch(b)
	}
	e.quick = e.quick[:0]
	return e.data, e.exchanges
}

func newBatch(calls []*Call) *batch {
	b := batches.Get().(*batch)
	b.take(calls, true)
	return b
}

func (e *encoder) deferRun(run []*Call, anyKey bool) {
	// Looking only at the latest batches keeps a flush linear in a cluster, where few calls share a slot.
	for _, b := range e.quick[max(0, len(e.quick)-8):] {
		if b.take(run, anyKey) {
			return
		}
	}
	e.quick = append(e.quick, newBatch(run))
}

func (e *encoder) addNative(call *Call) {
	e.tick(call.Clocked, call.Run == plan.Reads)
	x := exchange{call: call, replies: call.Count, patient: call.Patient}
	if call.Prefix == nil && !call.asking {
		e.data = append(e.data, call.Raw...)
	} else {
		for command := range resp.Values(call.Raw).All {
			x.dropped = e.addPrefixes(call)
			e.data = append(e.data, command...)
		}
	}
	if call.Fenced {
		e.fences++
		e.data, x.fence = appendFence(e.data, e.fences, e.link.lane.session.account.Load().mayEcho.Load()), e.fences
		e.exchanges = append(e.exchanges, x, exchange{replies: 1, fence: x.fence})
	} else {
		e.exchanges = append(e.exchanges, x)
	}
}

// addBatch returns nil, for the variable that held b.
func (e *encoder) addBatch(b *batch) *batch {
	if b == nil {
		return nil
	}
	clocked := false
	for _, call := range b.calls {
		e.plans, clocked = append(e.plans, &call.Plan), clocked || call.Clocked
	}
	e.tick(clocked, false)
	dropped := e.addPrefixes(b.calls[0])
	e.data = plan.AppendBatch(e.data, e.plans...)
	e.exchanges = append(e.exchanges, exchange{batch: b, replies: 1, dropped: dropped})
	clear(e.plans)
	e.plans = e.plans[:0]
	return nil
}

func (e *encoder) addPrefixes(call *Call) (n int) {
	if call.Prefix != nil {
		e.data, n = append(e.data, call.Prefix...), n+1
	}
	if call.asking {
		e.data, n = append(e.data, askingCommand...), n+1
	}
	return n
}

// tick reads the clock before a step that needs it, unless only quick reads
// have come since the last reading. Anything else may take long, or may have
// seen a later time itself.
func (e *encoder) tick(clocked, read bool) {
	if clocked && e.clockReads <= 0 {
		if !e.link.clockDenied.Load() {
			e.data = append(e.data, timeCommand...)
			e.exchanges = append(e.exchanges, exchange{replies: 1})
		}
		e.clockReads = readsPerClock
	}
	if e.clockReads--; !read {
		e.clockReads = 0
	}
}
