package batch

import "testing"

type countedFlusher struct{ flushes int }

func (c *countedFlusher) Flush() { c.flushes++ }

func TestAReusedJointFlusherHasOnlyItsOwnMembers(t *testing.T) {
	var all flushers
	members := make([]countedFlusher, 30)
	for i := 0; i < len(members); i += 6 {
		// Two are out at once, as when one read brings the replies to two calls.
		for j := range 3 {
			all.add(&members[i+j])
		}
		first := all.takeAsOne()
		for j := range 3 {
			all.add(&members[i+3+j])
		}
		second := all.takeAsOne()
		first.Flush()
		if members[i+3].flushes != 0 {
			t.Fatal("one call's flusher flushed a member of another's")
		}
		second.Flush()
	}
	for i, member := range members {
		if member.flushes != 1 {
			t.Errorf("member %d was flushed %d times", i, member.flushes)
		}
	}
	if all.takeAsOne() != nil {
		t.Error("some were left")
	}
}
