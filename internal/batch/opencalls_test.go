package batch

import (
	"testing"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

func TestOpenCallsThatShareAListAreKeptApart(t *testing.T) {
	var open openCalls
	groups := []*group{
		{key: callKey{slot: 1}},
		{key: callKey{slot: 1 + len(open.lists)}},
		{key: callKey{slot: 1, withoutIndexes: true}},
		{key: callKey{slot: 1, session: new(upstream.Session)}},
		{key: callKey{slot: upstream.NoSlot}},
	}
	for _, g := range groups {
		open.add(g)
	}
	for _, i := range []int{1, 3, 0, 4, 2} {
		g := groups[i]
		if open.find(g.key) != g {
			t.Fatalf("group %d was not found", i)
		}
		open.remove(g)
		open.remove(g)
		if open.find(g.key) != nil {
			t.Fatalf("group %d was found after its removal", i)
		}
	}
}
