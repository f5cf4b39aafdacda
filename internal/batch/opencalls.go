package batch

import "github.com/tairproxy/tairproxy/internal/upstream"

// callKey is what the operations of one script call have in common.
type callKey struct {
	session        *upstream.Session
	slot           int
	withoutIndexes bool
}

// openCalls finds a group by its key. In a cluster nearly every write is added and removed,
// so the slot chooses a list in place of a map's hashing. The zero value is empty.
type openCalls struct {
	lists [4096]*group
}

func (o *openCalls) listOf(key callKey) **group { return &o.lists[uint(key.slot)%uint(len(o.lists))] }

// find returns the group that was added last with that key, or nil.
func (o *openCalls) find(key callKey) *group {
	g := *o.listOf(key)
	for g != nil && g.key != key {
		g = g.nextOpen
	}
	return g
}

func (o *openCalls) add(g *group) {
	list := o.listOf(g.key)
	g.nextOpen = *list
	*list = g
}

// remove does nothing if g is not there.
func (o *openCalls) remove(g *group) {
	for link := o.listOf(g.key); *link != nil; link = &(*link).nextOpen {
		if *link == g {
			*link = g.nextOpen
			g.nextOpen = nil
			return
		}
	}
}
