package plan

import (
	"bytes"
	"crypto/rand"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
)

// Op is a call of one operation in scripts/lua/ops.
type Op struct {
	Name    string
	Options []byte // " name=value" for each
	Keys    [][]byte
	Args    [][]byte
	// Frees marks an operation that is allowed when Redis is out of memory.
	Frees bool
}

// Set adds an option. The value holds no white space.
func (o *Op) Set(name string, value []byte) {
	o.Options = append(append(append(append(o.Options, ' '), name...), '='), value...)
}

// Sweeps reports whether the operation is active expiry.
func (o *Op) Sweeps() bool { return o.Name == "sweep" }

// Size returns about how many bytes the operation adds to a batch.
func (o *Op) Size() (n int) {
	for _, key := range o.Keys {
		n += 3*len(key) + 64
	}
	for _, arg := range o.Args {
		n += len(arg) + 8
	}
	return n
}

// Kinds is a set of operations that one script can hold.
type Kinds struct {
	names [script.MaxOps]string
	count int
}

// Add reports whether the set, with name in it, still fits one script.
func (k *Kinds) Add(name string) bool {
	if slices.Contains(k.names[:k.count], name) {
		return true
	}
	if k.count == len(k.names) {
		return false
	}
	k.names[k.count] = name
	k.count++
	return true
}

// Compatible reports whether two operations can share a script call. Redis
// checks a call's slot and its keys' ACL as a whole, so where either could
// differ between keys, a batch keeps to one key.
func Compatible(a, b *Plan, anyKey bool) bool {
	if a.DB != b.DB || a.Slot != b.Slot || a.Bare != b.Bare {
		return false
	}
	// A call has one count of expired fields, and a bare one has no key with which to test for maxmemory.
	if a.Op.Sweeps() != b.Op.Sweeps() || a.Bare && a.Op.Frees != b.Op.Frees {
		return false
	}
	return anyKey && (!a.Bare || !a.Clustered) || slices.EqualFunc(a.Op.Keys, b.Op.Keys, bytes.Equal)
}

// AppendBatch appends the script call that runs the plans' operations, in the
// form that run/batch.lua describes. The first plan speaks for all.
func AppendBatch(dst []byte, plans ...*Plan) []byte {
	var kinds Kinds
	first, keys, args, mode := plans[0], 0, 3, ""
	for _, p := range plans {
		kinds.Add(p.Op.Name)
		keys += len(p.Op.Keys)
		args += 1 + len(p.Op.Args)
		if p.Op.Frees != first.Op.Frees {
			mode = "mixed"
		}
	}
	if first.Bare {
		mode = "bare"
	} else {
		keys = 2 + 3*keys
	}

	dst = resp.AppendLength(dst, '*', 3+keys+args)
	program := script.For(kinds.names[:kinds.count]...)
	if first.Declared {
		program = program.Declared()
	}
	if first.Quick {
		dst = resp.AppendBulk(resp.AppendBulk(dst, "EVALSHA"), program.SHA)
	} else {
		dst = resp.AppendBulk(resp.AppendBulk(dst, "EVAL"), program.Source)
	}
	dst = AppendNumber(dst, keys)
	if !first.Bare {
		dst = AppendShardKeys(dst, first.Shard())
	}
	for _, p := range plans {
		for _, key := range p.Op.Keys {
			if dst = resp.AppendBulk(dst, key); !first.Bare {
				dst = AppendSideKeys(dst, key)
			}
		}
	}
	dst = resp.AppendBulk(AppendNonce(AppendNumber(dst, first.DB)), mode)
	for _, p := range plans {
		dst = p.Op.append(dst)
	}
	return dst
}

func (o *Op) append(dst []byte) []byte {
	var buffer [96]byte
	spec := append(append(buffer[:0], o.Name...), ' ')
	spec = append(strconv.AppendInt(spec, int64(len(o.Keys)), 10), ' ')
	spec = append(strconv.AppendInt(spec, int64(len(o.Args)), 10), o.Options...)
	if o.Frees {
		spec = append(spec, " frees="...)
	}
	dst = resp.AppendBulk(dst, spec)
	for _, arg := range o.Args {
		dst = resp.AppendBulk(dst, arg)
	}
	return dst
}

// AppendNumber appends n as a bulk string.
func AppendNumber(dst []byte, n int) []byte {
	var buffer [20]byte
	return resp.AppendBulk(dst, strconv.AppendInt(buffer[:0], int64(n), 10))
}

// AppendShardKeys appends the names of level one and the registry.
func AppendShardKeys(dst []byte, shard format.Shard) []byte {
	return resp.AppendBulk(resp.AppendBulk(dst, shard.DueKey()), shard.RegistryKey())
}

// AppendSideKeys appends the names of the two side keys of key.
func AppendSideKeys(dst, key []byte) []byte {
	slot := format.Slot(key)
	for _, side := range [...]format.Side{format.Deadlines, format.Order} {
		dst = resp.AppendLength(dst, '$', format.SideKeyLen(slot, key))
		dst = append(format.AppendSideKey(dst, side, slot, key), '\r', '\n')
	}
	return dst
}

var (
	noncePrefix = rand.Text()[:10]
	nonceCount  atomic.Uint64
)

// AppendNonce appends a bulk string that no other script call, of any proxy, is given.
func AppendNonce(dst []byte) []byte {
	var buffer [32]byte
	nonce := strconv.AppendUint(append(buffer[:0], noncePrefix...), nonceCount.Add(1), 36)
	return resp.AppendBulk(dst, append(nonce, '.'))
}

// Trailer is what a batch reports beside its operations' results.
type Trailer struct {
	// Earliest is the first deadline that the batch filed, or in a bare batch
	// would have filed; 0 for none.
	Earliest int64
	Expired  int64
	// Unannounced holds [key, field] for each expiry that the caller's ACL kept from being published.
	Unannounced resp.Values
}

// ParseTrailer reads the last item of a batch's reply.
func ParseTrailer(v resp.Value) Trailer {
	items := v.Items()
	return Trailer{Earliest: items.Next().Int(), Expired: items.Next().Int(), Unannounced: items.Next().Items()}
}

// LostScript reports whether v is Redis's refusal of an EVALSHA.
func LostScript(v resp.Value) bool { return v.Fails("NOSCRIPT No matching script") }
