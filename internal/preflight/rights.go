package preflight

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/tairproxy/tairproxy/internal/format"
)

// ownCommands has a sample of each command that the sweeper and the repair scan run, in scripts or
// not. KEY stands for a bookkeeping key.
var ownCommands = []string{
	"PING", "INFO", "TIME", "SELECT 0", "SCAN 0", "TYPE KEY", "EXISTS KEY", "UNLINK KEY",
	"HGET KEY f", "HMGET KEY f", "HGETALL KEY", "HLEN KEY", "HSCAN KEY 0", "HSET KEY f v", "HDEL KEY f",
	"SADD KEY m", "SREM KEY m", "SSCAN KEY 0",
	"ZADD KEY 0 m", "ZREM KEY m", "ZSCORE KEY m", "ZCARD KEY", "ZCOUNT KEY 0 0", "ZRANGE KEY 0 0", "ZRANGEBYSCORE KEY 0 0",
	"PUBLISH tairhash@0@key__:expired f",
}

var errNoTransactions = errors.New("MULTI or DISCARD is refused")

func rights(ctx context.Context, server *redis.Client) Finding {
	const topic = "Rights"
	setUser := "ACL SETUSER " + userName(server) + " "
	var missing, disabled []string
	for _, command := range ownCommands {
		name := strings.Fields(command)[0]
		switch err := dryRun(ctx, server, strings.ReplaceAll(command, "KEY", format.Prefix+"check")); {
		case errors.Is(err, errNoTransactions):
			return Finding{Warning, topic, "Not checked: trying commands without running them takes MULTI and DISCARD.", setUser + "+multi +discard"}
		case denied(err):
			missing = append(missing, grant(name, err))
		case hasText(err, "unknown command"):
			disabled = append(disabled, name)
		case err != nil && !answered(err):
			return Unreachable(err)
		}
	}
	switch {
	case len(disabled) > 0:
		return Finding{Problem, topic, "The server has disabled " + strings.Join(disabled, ", ") + ".",
			"Remove the rename-command lines for them from redis.conf."}
	case len(missing) > 0:
		slices.Sort(missing)
		return Finding{Problem, topic, "This user lacks rights that the proxy needs to free and announce expired fields.",
			setUser + strings.Join(slices.Compact(missing), " ")}
	case denied(dryRun(ctx, server, "HDEL any-key-at-all f")):
		return Finding{Warning, topic, "This user may write only some keys. Expired fields are freed only in those.",
			"If its key patterns miss any TairHash key: " + setUser + "~*"}
	}
	return Finding{OK, topic, "This user may do all of the proxy's own work.", ""}
}

// grant returns the ACL rule that lifts a refusal. Redis names only the first obstacle: the command
// comes before its key or channel.
func grant(command string, refusal error) string {
	switch {
	case hasText(refusal, "to run"):
		return "+" + strings.ToLower(command)
	case command == "PUBLISH":
		return "&tairhash@*"
	}
	return "~" + format.Prefix + "*"
}

// dryRun queues a command in a transaction and discards it. Redis checks the ACL on queueing, before
// it looks at slots, memory or its role, so any other error reply means that the command is allowed.
func dryRun(ctx context.Context, server *redis.Client, command string) error {
	// A Conn never reconnects, so the command cannot arrive outside the transaction.
	conn := server.Conn()
	defer conn.Close()
	// Only a user who may discard gets this answer outside a transaction.
	if err := conn.Do(ctx, "DISCARD").Err(); !hasText(err, "without MULTI") {
		return transactionError(err)
	}
	if err := conn.Do(ctx, "MULTI").Err(); err != nil {
		return transactionError(err)
	}
	defer conn.Do(ctx, "DISCARD")
	var args []any // go-redis's type for arguments
	for word := range strings.FieldsSeq(command) {
		args = append(args, word)
	}
	return conn.Do(ctx, args...).Err()
}

func transactionError(err error) error {
	if err == nil || answered(err) {
		return errNoTransactions
	}
	return err
}

func userName(server *redis.Client) string { return cmp.Or(server.Options().Username, "default") }
