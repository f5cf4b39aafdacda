package expiry

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

const (
	adoptPeriod = 100 * time.Millisecond
	adoptBatch  = 32
	// Beyond this many, keys are left to the repair scan.
	maxUnfiled = 100_000
)

// outages begin the errors after which filing a key is worth another try.
var outages = []string{"ERR tairproxy", "LOADING", "BUSY", "CLUSTERDOWN"}

type dbKey struct {
	db  int
	key string
}

// adopter holds the keys that were written without their indexes: by a user who
// may not touch those, or while their slot was migrating.
type adopter struct {
	mu   sync.Mutex
	keys map[dbKey]struct{}
	wake chan struct{}
}

// Unfiled implements upstream.Hints.
func (w *Workers) Unfiled(db int, key []byte) {
	a := &w.adopter
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.keys) < maxUnfiled {
		a.keys[dbKey{db, string(key)}] = struct{}{}
	}
	select {
	case a.wake <- struct{}{}:
	default:
	}
}

func (a *adopter) take() map[int][]string {
	a.mu.Lock()
	defer a.mu.Unlock()
	byDB := map[int][]string{}
	for k := range a.keys {
		byDB[k.db] = append(byDB[k.db], k.key)
	}
	a.keys = map[dbKey]struct{}{}
	return byDB
}

func (w *Workers) adopt(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.adopter.wake:
		}
		for db, keys := range w.adopter.take() {
			for batch := range slices.Chunk(keys, adoptBatch) {
				if ctx.Err() == nil {
					w.file(ctx, db, batch)
				}
			}
		}
		sleep(ctx, adoptPeriod)
	}
}

func (w *Workers) file(ctx context.Context, db int, keys []string) {
	calls := make([]*upstream.Call, len(keys))
	for i, key := range keys {
		calls[i] = w.operation(nil, db, "adopt", []byte(key))
		// Naming the node keeps a redirection from making the call bare.
		calls[i].Node = w.up.Topology().Owner(calls[i].Slot)
	}
	for i, result := range w.perform(ctx, db, calls...) {
		_, redirected := w.up.Redirection(calls[i].Node, result)
		switch {
		case redirected, slices.ContainsFunc(outages, result.Fails), !result.IsError() && result.Int() == 0:
			w.Unfiled(db, []byte(keys[i]))
		case result.IsError():
			w.warn("a key that was written without its indexes cannot be filed", result)
		}
	}
}
