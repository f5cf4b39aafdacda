package embedded

import (
	"bufio"
	"bytes"
	"runtime/debug"

	"github.com/alicebob/miniredis/v2/server"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// standIn names the peers that ask makes. No client can take a name with a space.
const standIn = "stand in"

// needsItsConnection holds the commands that cannot go through ask: they change the connection, or
// watch for its end.
var needsItsConnection = map[string]bool{
	"HELLO": true, "CLIENT": true, "QUIT": true,
	"SUBSCRIBE": true, "PSUBSCRIBE": true, "UNSUBSCRIBE": true, "PUNSUBSCRIBE": true,
	"BLPOP": true, "BRPOP": true, "BRPOPLPUSH": true, "BLMOVE": true,
	"BZPOPMIN": true, "BZPOPMAX": true, "BZMPOP": true, "XREAD": true, "XREADGROUP": true,
}

// ask runs a command in the state of peer, and returns the reply instead of sending it. Some
// arguments make miniredis panic; the reply is then an error, and the store lives on.
func (s *Store) ask(peer *server.Peer, args ...string) (reply resp.Value) {
	var written bytes.Buffer
	silent := server.NewPeer(bufio.NewWriterSize(&written, 256))
	silent.Ctx, silent.Resp3, silent.ClientName = peer.Ctx, peer.Resp3, standIn
	defer func() {
		peer.Ctx = silent.Ctx
		if recover() == nil {
			return
		}
		if panickedWithLock() {
			s.redis.Unlock()
		}
		if args[0] == "EXEC" {
			s.ask(peer, "DISCARD")
		} else {
			s.spoilTransaction(peer)
		}
		reply = resp.Error("ERR the embedded store failed on " + args[0] + "; check the arguments")
	}()
	s.redis.Server().Dispatch(silent, args)
	silent.Flush()
	return written.Bytes()
}

// panickedWithLock is for a deferred call. miniredis's withTx takes the store's lock, unless a script
// already holds it, and is the one place that does not release it in a panic.
func panickedWithLock() bool {
	stack := debug.Stack()
	return bytes.Contains(stack, []byte("miniredis/v2.withTx(")) && !bytes.Contains(stack, []byte("gopher-lua"))
}
