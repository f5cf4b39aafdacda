package plan

import (
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// Settings is what the flags decide about translation.
type Settings struct {
	Module    bool // the module dialect, not the documented one
	HashGuard bool
	Sweeping  bool
	Metrics   *metrics.Set
}

// Translation rewrites a plan that so far passes its command through.
type Translation struct {
	Plan func(*Plan)
	// Extended says that Redis has no such command.
	Extended bool
}

// Vouched returns the step of a command that the proxy answers itself. Redis
// is sent a harmless command that needs the same right, and answer is called
// unless Redis denies it or cannot be asked.
func Vouched(answer func(*Plan, *Result), harmless ...string) Step {
	return Native(func(p *Plan, r *Result) {
		if reply := resp.Value(r.In); Denies(reply) {
			r.Reply(reply)
		} else {
			answer(p, r)
		}
	}, harmless...)
}

// Denies reports whether reply is an error about the caller or the connection, and not about the command.
func Denies(reply resp.Value) bool {
	return reply.IsError() && (reply.Fails("ERR tairproxy") || !reply.Fails("ERR ") && !reply.Fails("WRONGTYPE"))
}
