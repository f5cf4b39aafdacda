package expiry

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

func bulk(text string) resp.Value { return resp.AppendBulk(nil, text) }

func TestCallWatchDoubtsCountersThatItCannotTrust(t *testing.T) {
	stats := func(zadd, get, info int) resp.Value {
		return bulk(fmt.Sprintf("# Commandstats\r\ncmdstat_zadd:calls=%d,usec=1\r\ncmdstat_get:calls=%d,usec=1\r\n"+
			"cmdstat_info:calls=%d,usec=1\r\n", zadd, get, info))
	}
	watch := callWatch{commands: indexWriters}
	for _, reading := range []struct {
		what  string
		reply resp.Value
		ran   bool
	}{
		{"the first reading", stats(5, 0, 10), true},
		{"other commands", stats(5, 9, 11), false},
		{"a watched command", stats(6, 9, 12), true},
		{"a restart with as many calls", stats(6, 0, 2), true},
		{"nothing", stats(6, 0, 3), false},
		{"counters that stand still", stats(6, 0, 3), true},
		{"an error", resp.Error("NOPERM"), true},
		{"the reading after an error", stats(0, 0, 4), true},
		{"no such section", bulk(""), true},
		{"still none", bulk(""), true},
	} {
		if got := watch.ran(reading.reply); got != reading.ran {
			t.Errorf("after %s: ran is %v", reading.what, got)
		}
	}
}

func TestDataVersionChangesWithWritesSavesAndLostKeys(t *testing.T) {
	version := func(changes, saved, expired, evicted int) string {
		return dataVersion(bulk(fmt.Sprintf("rdb_changes_since_last_save:%d\r\nrdb_last_save_time:%d\r\n", changes, saved)),
			bulk(fmt.Sprintf("expired_keys:%d\r\nevicted_keys:%d\r\n", expired, evicted)))
	}
	for _, changed := range []string{version(1, 0, 0, 0), version(0, 1, 0, 0), version(0, 0, 1, 0), version(0, 0, 0, 1)} {
		if changed == version(0, 0, 0, 0) {
			t.Errorf("%q shows no change", changed)
		}
	}
	if got := dataVersion(resp.Error("ERR"), bulk("expired_keys:1\r\n")); got != "" {
		t.Errorf("without INFO persistence, the version is %q", got)
	}
}

func TestDatabasesAreListedOrAssumed(t *testing.T) {
	listed := databases(bulk("# Keyspace\r\ndb0:keys=3,expires=0\r\ndb40:keys=7,expires=1\r\n"), false)
	if !maps.Equal(listed, map[int]int{0: 3, 40: 7}) {
		t.Errorf("listed: %v", listed)
	}
	if got := databases(bulk("# Keyspace\r\n"), false); len(got) != 0 {
		t.Errorf("empty: %v", got)
	}
	if all, first := databases(resp.Error("NOPERM"), false), databases(resp.Error("NOPERM"), true); len(all) != 16 || len(first) != 1 {
		t.Errorf("assumed: %v and %v", all, first)
	}
}

func TestScheduleKeepsEachTargetsEarliestTime(t *testing.T) {
	var s schedule
	a, b, elsewhere := target{0, 1}, target{0, 2}, target{1, 1}
	s.add(a, 500)
	s.add(a, 100)
	s.add(a, 300)
	s.add(b, 110)
	s.add(elsewhere, 120)
	if wait := s.untilFirst(40_250*time.Microsecond, time.Hour); wait != 59_750*time.Microsecond {
		t.Errorf("the first is in %v", wait)
	}
	if due := s.take(99, 10); due != nil {
		t.Errorf("%v came early", due)
	}
	for _, want := range [][]target{{a, b}, {elsewhere}, nil} {
		if due := s.take(1000, 10); !slices.Equal(due, want) {
			t.Errorf("took %v, want %v", due, want)
		}
	}
	s.add(a, score(bulk("inf")))
	if wait := s.untilFirst(40*time.Millisecond, time.Hour); wait != time.Hour {
		t.Errorf("an endless score is due in %v", wait)
	}
}

func TestASmallServerIsScannedInHalfTheInterval(t *testing.T) {
	restsFor := func(keysAtStart, keysMet int) (total time.Duration) {
		p := pacer{share: 0.01}
		p.beginPass(keysAtStart, 20*time.Second)
		for range stepsPerKey * keysMet / keysPerSlice {
			p.work = time.Millisecond
			total += p.nextRest(keysPerSlice)
		}
		return total
	}
	if total := restsFor(smallServer, smallServer); total > 10*time.Second {
		t.Errorf("a small server's pass rests for %v", total)
	}
	const slicesOfMillion = stepsPerKey * 1_000_000 / keysPerSlice
	for _, keysAtStart := range []int{1_000_000, 10} {
		if perSlice := restsFor(keysAtStart, 1_000_000) / slicesOfMillion; perSlice < 120*time.Millisecond {
			t.Errorf("on a server that had %d keys and has a million, 1 ms of work earns %v of rest", keysAtStart, perSlice)
		}
	}
}

func TestKeyQueueCopiesKeysAndIsBounded(t *testing.T) {
	q, buffer := newKeyQueue(), []byte("one")
	q.add(0, buffer)
	copy(buffer, "two")
	q.add(5, buffer)
	q.add(0, nil)
	if got := q.take(); fmt.Sprintf("%q %q", got[0], got[5]) != `["one" ""] ["two"]` || len(q.take()) != 0 {
		t.Errorf("took %v", got)
	}
	for range 2 * maxQueuedKeys {
		q.add(0, buffer)
	}
	if !q.gather(t.Context(), time.Hour) || len(q.take()[0]) != maxQueuedKeys {
		t.Error("a full queue must be handed over at once, and hold no more than its limit")
	}
}

func TestTargetsTakeTurns(t *testing.T) {
	var set targetSet
	for slot := range format.Shard(10) {
		set.add(target{0, slot})
	}
	met := slices.Concat(set.next(4)[0], set.next(4)[0], set.next(4)[0])
	slices.Sort(met)
	if len(met) != 10 || len(slices.Compact(met)) != 10 {
		t.Errorf("one round gave %v", met)
	}
}

func TestAChecksIdleTimeMustReachBackToIt(t *testing.T) {
	c := newCheckedHashes(25 * time.Second)
	ago := func(age time.Duration) check { return check{readAt: c.now() - age} }
	for _, row := range []struct {
		age, idle time.Duration
		untouched bool
	}{
		{25 * time.Second, 25 * time.Second, true},
		{25 * time.Second, 24 * time.Second, true},
		{25 * time.Second, time.Hour, true},
		{25 * time.Second, 23 * time.Second, false},
		{time.Hour, 2 * time.Hour, false},
	} {
		if c.untouched(ago(row.age), row.idle) != row.untouched {
			t.Errorf("%+v is not so", row)
		}
	}
}

func TestChecksOfHashesThatAreGoneAreForgotten(t *testing.T) {
	c, key := newCheckedHashes(time.Second), []byte("k")
	c.beginPass(true)
	c.keep(0, key, check{era: c.era})
	c.keep(1, key, check{era: c.era})
	c.endPass()
	c.beginPass(false)
	last, _ := c.get(1, key)
	c.keep(1, key, last)
	c.endPass()
	if _, kept := c.get(0, key); kept || !c.noneWritten(last) {
		t.Errorf("kept is %v, and noneWritten %v", kept, c.noneWritten(last))
	}
	if c.beginPass(true); c.noneWritten(last) {
		t.Error("a write went unnoticed")
	}
}
