package plan

import (
	"bytes"

	"github.com/tairproxy/tairproxy/internal/catalog"
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
)

// Settings is what the flags decide about translation.
type Settings struct {
	Module    bool // the module dialect, not the documented one
	HashGuard bool
	Sweeping  bool
	Stream    script.Stream
	// UnifiedHashes matches the keys for which native hashes and TairHashes are one type.
	UnifiedHashes Patterns
	// Embedded says that the store is in this process, where users' scripts are not safe.
	Embedded bool
	Metrics  *metrics.Set
}

// Command is a row of the command table in package translate: all that the proxy knows of one command.
// The zero value describes a command that it does not know.
type Command struct {
	Name string
	// Extended says that the command is TairHash's or TairString's, so Redis does not have it.
	Extended bool
	// Arity is in Redis's notation. It is 0 where Redis or Translate checks the arguments.
	Arity int

	Kind Kind
	// KindFor takes the place of Kind for a command whose options decide.
	KindFor func(args [][]byte) Kind
	// KeysOf finds keys that stand at no fixed place. Without it, Server says where they are.
	KeysOf func(args [][]byte) [][]byte

	// Translate rewrites a plan that so far passes the command through.
	Translate func(*Plan)
	// Handler names the part of package proxy that takes the command, if it concerns the connection.
	Handler Handler
	// InMulti is what becomes of a command with a handler after MULTI.
	InMulti MultiRule
	// InCluster is how the command covers a cluster's masters.
	InCluster ClusterRule

	NoAuth           bool // allowed before login
	InSubscriberMode bool // allowed to a RESP2 subscriber
	// ChangesContext says that the commands behind it mean something else if it has not run.
	ChangesContext bool
	// RunsUserCode says that its errors can hold a script's own words.
	RunsUserCode bool

	// Wakes says that it can end another client's wait for one of its keys.
	Wakes bool
	// NativeHash marks a command that the hash guard applies to, and Target the position of a key that
	// the command puts in place. The stand-in for redis.call in users' scripts follows both.
	NativeHash bool
	Target     int

	// UnifiedKeys is Settings.UnifiedHashes. Emulated marks a command that is served for those keys even if the server lacks it.
	UnifiedKeys Patterns
	Emulated    bool

	// Subcommands take precedence, by lower-case name.
	Subcommands map[string]*Command

	// Server is the server's own entry for the command, or for a subcommand's parent; nil if it lists none.
	Server *catalog.Entry
	// Catalog is all the server's entries.
	Catalog *catalog.Catalog
}

// Kind says which connections to Redis a command may travel on.
type Kind uint8

// The kinds of command.
const (
	// Unknown may block, or keep state in its connection. Its client keeps that connection for good.
	Unknown Kind = iota
	// Read changes nothing, so it can be sent again. Its reply may be of any size.
	Read
	// Write has a short reply.
	Write
	// Unshared neither blocks nor keeps state, but cannot be sent again, and may take long or have a large reply.
	Unshared
	// Blocking may wait for ever.
	Blocking
	// Slow is Unshared, except that Redis may serve other clients while it takes its time.
	Slow
)

// Handler names a part of package proxy. proxy/handlers.go says which.
type Handler uint8

// The handlers.
const (
	NoHandler Handler = iota
	Auth
	Hello
	Reset
	Quit
	HTTP
	Select
	NoTouch
	Multi
	Exec
	Discard
	Watch
	Unwatch
	Subscription
	Ping
	Monitor
	Wait
	Info
	ClientQuery // a CLIENT subcommand that speaks of the proxy's own clients
	ClientReply
	NoEvict
	Tracking
	Caching
	TrackingInfo
	// Urgent has to get through while a script or a pause holds Redis up.
	Urgent
	// Throwaway may change its connection, so it gets one that is then closed.
	Throwaway
)

// MultiRule says what becomes of a command with a handler inside a transaction.
type MultiRule uint8

// The rules.
const (
	RefuseInMulti MultiRule = iota
	QueueInMulti
	RunInMulti
)

// ClusterRule names a way to make a cluster look like one server. internal/cluster/rules.go has them.
type ClusterRule uint8

// The rules.
const (
	OneNode      ClusterRule = iota // the owner of its keys' slot, or any master
	SplitValues                     // by slot; the replies are arrays of one item for each key
	SplitPairs                      // by slot; a value follows each key, and the replies are alike
	SplitCounts                     // by slot; the replies are added up
	AllAlike                        // every master; the replies are alike
	AllLists                        // every master; the arrays are joined
	AllRandom                       // every master; any reply that is not null will do
	AllAgree                        // every master; the arrays of 0 and 1 are and-ed
	AllScan                         // one master after another, by cursor
	AllSize                         // DBSIZE
	AllInfo                         // INFO; the memory and the keyspace are added up
	SingleNode                      // a CLUSTER subcommand; the proxy is shown as the only node
	Acknowledged                    // means nothing through the proxy
)

// For returns the row of the subcommand that args name, or else c.
func (c *Command) For(args [][]byte) *Command {
	if c.Subcommands == nil || len(args) < 2 {
		return c
	}
	var buffer [32]byte
	if word := Keyword(args[1]); len(word) <= len(buffer) {
		if sub := c.Subcommands[string(resp.AppendLower(buffer[:0], word))]; sub != nil {
			return sub
		}
	}
	return c
}

// Keyword returns as much of a word as Redis compares, which is up to a NUL.
func Keyword(word []byte) []byte {
	if end := bytes.IndexByte(word, 0); end >= 0 {
		return word[:end]
	}
	return word
}
