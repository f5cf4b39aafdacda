package proxy

import (
	"bytes"
	"sync/atomic"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// action is how the proxy takes part in a command that concerns the connection.
type action struct {
	arity int // in Redis's notation; 0 for any

	// plan changes the request's plan. It works inside a transaction too.
	plan func(*client, *request)
	// run answers the command once all earlier ones have been answered. Nil means no reply.
	run func(*client, *request) resp.Value
	// when, if set, says whether run applies.
	when func(*client, *request) bool
	// inTransaction is what becomes of a command with a run function after MULTI.
	inTransaction transactionRule

	// subcommands take precedence.
	subcommands map[string]*action

	// governs says that the commands behind it mean something else if it has not run.
	governs bool

	forStrangers   bool // allowed before login
	forSubscribers bool // allowed to a RESP2 subscriber
}

type transactionRule int

const (
	refused transactionRule = iota
	queued
	immediate
	crossSlot
)

func actions() map[string]*action {
	subscription := func(arity int) *action {
		return &action{arity: arity, run: (*client).subscription, forSubscribers: true}
	}
	apart := &action{run: (*client).runApart, inTransaction: queued}
	all := map[string]*action{
		"auth":   {arity: -2, run: (*client).auth, forStrangers: true},
		"hello":  {run: (*client).hello, forStrangers: true},
		"reset":  {arity: 1, run: (*client).reset, inTransaction: immediate, forStrangers: true, forSubscribers: true},
		"quit":   {run: (*client).quit, inTransaction: immediate, forStrangers: true, forSubscribers: true},
		"post":   {run: (*client).dropHTTP, inTransaction: immediate, forStrangers: true, forSubscribers: true},
		"host:":  {run: (*client).dropHTTP, inTransaction: immediate, forStrangers: true, forSubscribers: true},
		"select": {arity: 2, run: (*client).selectDB, inTransaction: queued, plan: (*client).planSelect, governs: true},
		"ping":   {run: (*client).subscriberPing, when: (*client).isConfined, inTransaction: queued, forSubscribers: true},
		"info":   {plan: (*client).planInfo},
		"client": {arity: -2, run: (*client).runThrowaway, subcommands: clientActions()},

		"multi":   {arity: 1, run: (*client).multi, inTransaction: queued, governs: true},
		"exec":    {run: (*client).exec, inTransaction: immediate},
		"discard": {arity: 1, run: (*client).discard, inTransaction: immediate},
		"watch":   {arity: -2, run: (*client).watchKeys, inTransaction: queued, governs: true},
		"unwatch": {arity: 1, run: (*client).unwatch, inTransaction: queued},

		"subscribe": subscription(-2), "psubscribe": subscription(-2), "ssubscribe": subscription(-2),
		"unsubscribe": subscription(0), "punsubscribe": subscription(0), "sunsubscribe": subscription(0),
		"monitor": {arity: 1, run: (*client).monitor},

		"xread":      {run: (*client).block, when: (*client).hasBlockOption, inTransaction: queued},
		"xreadgroup": {run: (*client).block, when: (*client).hasBlockOption, inTransaction: queued},
		"wait":       {arity: 3, run: (*client).wait, inTransaction: queued},
		"waitaof":    {arity: 4, run: (*client).wait, inTransaction: queued},

		// These have to get through while a script, or a pause, holds up the shared connections.
		"shutdown": apart,
		"script":   {subcommands: map[string]*action{"kill": apart, "debug": {plan: (*client).cannotCarry}}},
		"function": {subcommands: map[string]*action{"kill": apart, "stats": apart}},

		"readonly": {run: (*client).runThrowaway}, "readwrite": {run: (*client).runThrowaway}, "asking": {run: (*client).runThrowaway},
		"sync": {plan: (*client).cannotCarry}, "psync": {plan: (*client).cannotCarry}, "replconf": {plan: (*client).cannotCarry},
	}
	for _, name := range []string{"blpop", "brpop", "brpoplpush", "blmove", "blmpop", "bzpopmin", "bzpopmax", "bzmpop"} {
		all[name] = blocking
	}
	return all
}

var blocking = &action{run: (*client).block, inTransaction: queued}

func embeddedActions() map[string]*action {
	refuse := &action{plan: func(_ *client, q *request) {
		q.Refuse("ERR tairproxy: the embedded store does not run scripts; start the proxy with --upstream")
	}}
	return map[string]*action{
		"eval": refuse, "eval_ro": refuse, "evalsha": refuse, "evalsha_ro": refuse,
		"script": {subcommands: map[string]*action{"load": refuse}},
	}
}

// verb is all that is known of one command name.
type verb struct {
	name string
	plan.Translation
	info *upstream.CommandInfo // nil if Redis does not list it
	// fenced says that its errors may hold raw line breaks.
	fenced bool
	// inCluster takes precedence over action there.
	action, inCluster *action
	metrics           atomic.Pointer[metrics.Command]
}

// stats makes a command's series on first use, so that /metrics lists only those in use.
func (v *verb) stats(set *metrics.Set) *metrics.Command {
	stats := v.metrics.Load()
	if stats == nil {
		stats = set.Command(v.name)
		v.metrics.Store(stats)
	}
	return stats
}

// verbs is the table for one catalog. Its names bound the metrics' labels.
type verbs struct {
	catalog *upstream.Catalog
	byName  map[string]*verb
	other   *verb
}

func (s *Server) currentVerbs() *verbs {
	table, catalog := s.verbs.Load(), s.up.Catalog()
	if table == nil || table.catalog != catalog {
		table = s.buildVerbs(catalog)
		s.verbs.Store(table)
	}
	return table
}

func (s *Server) buildVerbs(catalog *upstream.Catalog) *verbs {
	table := &verbs{catalog: catalog, byName: map[string]*verb{}, other: &verb{name: "other"}}
	named := func(name string) *verb {
		if table.byName[name] == nil {
			table.byName[name] = &verb{name: name}
		}
		return table.byName[name]
	}
	for name, info := range catalog.Commands {
		if named(name).info = info; info.Blocking {
			named(name).action = blocking
		}
	}
	for name, translation := range s.translations {
		// A command that this server lacks is left to get the server's own error.
		if translation.Extended || !catalog.Complete || catalog.Commands[name] != nil {
			named(name).Translation = translation
		}
	}
	for _, name := range []string{"eval", "eval_ro", "evalsha", "evalsha_ro", "fcall", "fcall_ro", "script", "function"} {
		// Servers before Redis 7, which brought EVAL_RO, clean those errors.
		named(name).fenced = !s.config.Embedded && (!catalog.Complete || catalog.Commands["eval_ro"] != nil)
	}
	for name, a := range actions() {
		named(name).action = a
	}
	for name, a := range clusterActions() {
		named(name).inCluster = a
	}
	if s.config.Embedded {
		for name, a := range embeddedActions() {
			named(name).action = a
		}
	}
	return table
}

func (t *verbs) find(name []byte) *verb {
	var buffer [32]byte
	if len(name) <= len(buffer) {
		if v := t.byName[string(resp.AppendLower(buffer[:0], name))]; v != nil {
			return v
		}
	}
	return t.other
}

// keyword returns as much of a word as Redis compares, which is up to a NUL.
func keyword(word []byte) []byte {
	before, _, _ := bytes.Cut(word, []byte{0})
	return before
}

// forCommand returns the action of the subcommand that args name, or else a.
func (a *action) forCommand(args [][]byte) *action {
	if a != nil && a.subcommands != nil && len(args) > 1 && len(keyword(args[1])) < 32 {
		var buffer [32]byte
		if sub := a.subcommands[string(resp.AppendLower(buffer[:0], keyword(args[1])))]; sub != nil {
			return sub
		}
	}
	return a
}

func (a *action) accepts(words int) bool {
	return a.arity == 0 || words == a.arity || a.arity < 0 && words >= -a.arity
}
