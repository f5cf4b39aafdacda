package migrate

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/redis/go-redis/v9"
)

// command is a command's name and arguments.
type command []string

// reply is a RESP2 value. This file keeps go-redis's untyped values from the rest of the package.
type reply struct {
	err    error
	null   bool
	text   string
	number int64
	items  []reply
}

// refusal is an error reply.
type refusal struct{ role, text string }

func (e *refusal) Error() string { return "the " + e.role + " said: " + e.text }

// outage is a failure to talk to a server.
type outage struct {
	role  string
	cause error
}

func (e *outage) Error() string {
	return "the connection to the " + e.role + " failed: " + e.cause.Error()
}
func (e *outage) Unwrap() error { return e.cause }

func (c command) args() []any {
	args := make([]any, len(c))
	for i, arg := range c {
		args[i] = arg
	}
	return args
}

func replyOf(role string, cmd *redis.Cmd) reply {
	if err := cmd.Err(); err != nil {
		return decode(role, err)
	}
	return decode(role, cmd.Val())
}

func decode(role string, value any) reply {
	switch v := value.(type) {
	case string:
		return reply{text: v}
	case int64:
		return reply{number: v}
	case []any:
		items := make([]reply, len(v))
		for i, item := range v {
			items[i] = decode(role, item)
		}
		return reply{items: items}
	case error:
		if errors.Is(v, redis.Nil) || errors.Is(v, redis.TxFailedErr) {
			return reply{null: true}
		}
		if said, ok := errors.AsType[redis.Error](v); ok {
			return reply{err: &refusal{role, said.Error()}}
		}
		return reply{err: &outage{role, v}}
	}
	return reply{null: true}
}

// expect returns the reply's error, or one of its own unless the reply is an array of at least n items.
func (r reply) expect(n int) error {
	if r.err == nil && len(r.items) < n {
		return fmt.Errorf("a reply has %d items where %d were expected", len(r.items), n)
	}
	return r.err
}

func (r reply) texts() []string {
	texts := make([]string, len(r.items))
	for i, item := range r.items {
		texts[i] = item.text
	}
	return texts
}

// says reports whether err is an error reply that contains one of the phrases.
func says(err error, phrases ...string) bool {
	if said, ok := errors.AsType[*refusal](err); ok {
		for _, phrase := range phrases {
			if strings.Contains(said.text, phrase) {
				return true
			}
		}
	}
	return false
}

// serverWide matches the error replies that have nothing to do with the key. Inside a script, older
// servers put a place and a dash in front.
var serverWide = regexp.MustCompile(
	`(^|: -)(OOM|READONLY|MISCONF|LOADING|BUSY|MASTERDOWN|CLUSTERDOWN|NOREPLICAS|NOAUTH|WRONGPASS) |^ERR tairproxy: .*Redis`)

// fatal reports whether there is no point in trying another key after err.
func fatal(err error) bool {
	if said, ok := errors.AsType[*refusal](err); ok {
		return serverWide.MatchString(said.text)
	}
	_, broken := errors.AsType[*outage](err)
	return broken
}
