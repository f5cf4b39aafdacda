package proxy

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/tairproxy/tairproxy/internal/batch"
	"github.com/tairproxy/tairproxy/internal/catalog"
	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// command is a row of translate's table, completed with what the server says of the command.
type command struct {
	plan.Command
	lookupName string // in lower case
	series     atomic.Pointer[metrics.Command]
}

// stats makes a command's series on first use, so that /metrics lists only those in use.
func (c *command) stats(set *metrics.Set) *metrics.Command {
	stats := c.series.Load()
	if stats == nil {
		stats = set.Command(c.Name)
		c.series.Store(stats)
	}
	return stats
}

// commandSet is the commands of one catalog. Its names bound the metrics' labels.
type commandSet struct {
	catalog *catalog.Catalog
	// buckets stand in for a map, which would need a lower-case copy of each name that is looked up.
	buckets [commandBuckets][]*command
	other   *command
}

const commandBuckets = 512

// bucketOf is the same for a name in any case.
func bucketOf(name []byte) uint {
	const lowerCaseBit = 'a' - 'A'
	var hash uint
	for _, c := range name {
		hash = 31*hash + uint(c|lowerCaseBit)
	}
	return hash % commandBuckets
}

func newCommandSet(rows map[string]*plan.Command, server *catalog.Catalog) *commandSet {
	set := &commandSet{catalog: server, other: &command{Command: plan.Command{Name: "other"}}}
	for name, entry := range server.Commands {
		if rows[name] == nil {
			set.add(name, plan.Command{Name: name, Server: entry})
		}
	}
	for name, row := range rows {
		set.add(name, forServer(*row, name, server))
	}
	return set
}

func (s *commandSet) add(name string, row plan.Command) {
	bucket := &s.buckets[bucketOf([]byte(name))]
	*bucket = append(*bucket, &command{Command: row, lookupName: name})
}

func forServer(row plan.Command, name string, server *catalog.Catalog) plan.Command {
	row.Catalog = server
	if row.Extended {
		return row
	}
	row.Server = server.Commands[name]
	if server.Lacks(name) && row.Handler == plan.NoHandler && !row.Emulated {
		// The command is left to get the server's own error.
		row.Translate = nil
	}
	subcommands := row.Subcommands
	if subcommands != nil {
		row.Subcommands = map[string]*plan.Command{}
	}
	for subname, sub := range subcommands {
		completed := forServer(*sub, name, server)
		row.Subcommands[subname] = &completed
	}
	return row
}

func (s *commandSet) find(name []byte) *command {
	const longestName = 32
	if len(name) > longestName {
		return s.other
	}
	for _, c := range s.buckets[bucketOf(name)] {
		if resp.Is(name, c.lookupName) {
			return c
		}
	}
	return s.other
}

// A longer command could exceed a limit of Redis's, which would then close the connection that carried it.
const maxSharedCommand = 1 << 20

// appendKeys appends the keys that a request names. It may have to ask Redis.
func appendKeys(keys [][]byte, up *upstream.Upstream, r *plan.Request) [][]byte {
	row, entry := r.Command, r.Command.Server.For(r.Args)
	switch {
	case row.KeysOf != nil:
		return append(keys, row.KeysOf(r.Args)...)
	case entry == nil && !up.Catalog().Complete && row.Handler == plan.NoHandler && row.Subcommands == nil:
		return append(keys, r.Args[1:min(2, len(r.Args))]...)
	case entry == nil:
		return keys
	case entry.Movable && len(r.Raw) <= maxSharedCommand:
		question := resp.AppendCommand(nil, slices.Concat([][]byte{[]byte("COMMAND"), []byte("GETKEYS")}, r.Args)...)
		reply := resp.Value(up.Own(0).Ask(context.Background(), upstream.NewRequest(nil, question, 1)))
		if !reply.IsError() {
			for key := range reply.Items().All {
				keys = append(keys, key.Bytes())
			}
			return keys
		}
	}
	return entry.AppendKeys(keys, r.Args)
}

func namesReservedKey(up *upstream.Upstream, r *plan.Request) bool {
	return slices.ContainsFunc(r.Args[1:], format.Reserved) && slices.ContainsFunc(appendKeys(nil, up, r), format.Reserved)
}

// build works out a job's first step, and where and how it is sent.
func build(up *upstream.Upstream, job *batch.Job, place plan.Place) {
	p := &job.Plan
	p.Build(place)
	if p.Reply != nil {
		return
	}
	if p.Request.Sharded && p.Slot == plan.NoSlot {
		var buffer [4][]byte
		if keys := appendKeys(buffer[:0], up, &p.Request); len(keys) > 0 {
			p.RouteBy(keys[0])
		}
	}
	if kind := p.Request.Kind(); kind == plan.Blocking || kind == plan.Slow || kind == plan.Unknown {
		job.Flags |= upstream.Blocking
	}
	if needsFence(up, &p.Request) {
		job.Flags |= upstream.Fenced
		// An urgent command must not wait for the probe.
		if p.Request.Command.Handler == plan.Urgent || !p.Rights().Echo {
			job.Flags |= upstream.NoEcho
		}
	}
}

// needsFence reports whether the request's error may hold raw line breaks. Servers before Redis 7 clean those.
func needsFence(up *upstream.Upstream, r *plan.Request) bool {
	return r.Command.RunsUserCode && !up.IsEmbedded() && (!up.Catalog().Complete || up.Catalog().HasRedis7Scripts())
}
