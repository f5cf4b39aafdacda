// Package preflight asks a Redis server whether tairproxy can work with it, and words the answer for
// an operator. It writes no key and changes no setting.
package preflight

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Verdict says how much a finding matters.
type Verdict string

// The verdicts, as printed.
const (
	OK      Verdict = "ok"
	Warning Verdict = "warning" // the proxy works, with a catch
	Problem Verdict = "PROBLEM" // the proxy will not work properly
)

// Finding is the outcome of one check.
type Finding struct {
	Verdict Verdict
	Topic   string
	Detail  string
	Fix     string // empty when there is nothing to do
}

const oldestMajorVersion = 5

// Check examines one server with the credentials of its client.
func Check(ctx context.Context, server *redis.Client) []Finding {
	if err := server.Ping(ctx).Err(); err != nil && !denied(err) {
		return []Finding{Unreachable(err)}
	}
	findings := []Finding{{OK, "Connection", "The server answers.", ""}}
	if text, err := server.Info(ctx).Result(); err != nil {
		findings = append(findings, Finding{Warning, "Version", "INFO failed, so the version and the eviction policy are unknown: " + sentence(err),
			"Allow INFO for this user, or make sure yourself that this is Redis 5.0 or later."})
	} else {
		about := parseInfo(text)
		findings = append(findings, about.version(), about.role(), about.eviction())
	}
	return append(findings, scripting(ctx, server), rights(ctx, server))
}

// Unreachable explains a failure to connect or to sign in.
func Unreachable(err error) Finding {
	fix := "Check the address in --upstream, that Redis is running, and that the scheme is rediss:// if and only if it uses TLS."
	if hasText(err, "NOAUTH", "WRONGPASS", "password") {
		fix = "Put the right user and password in --upstream (redis://user:password@host:port), or use --upstream-password-file."
	} else if hasText(err, "certificate") {
		fix = "Name the server's CA with --upstream-tls-ca, and give --upstream-tls-cert and --upstream-tls-key if it asks clients for one."
	}
	return Finding{Problem, "Connection", "Cannot use the server: " + sentence(err), fix}
}

// Print writes the findings about one server and reports whether it will do.
func Print(out io.Writer, server string, findings []Finding) (usable bool) {
	usable = true
	fmt.Fprintln(out, server)
	for _, f := range findings {
		fmt.Fprintf(out, "  %-8s %-11s %s\n", f.Verdict, f.Topic, f.Detail)
		if f.Fix != "" {
			fmt.Fprintf(out, "  %20s Fix: %s\n", "", f.Fix)
		}
		usable = usable && f.Verdict != Problem
	}
	return usable
}

// info holds the fields of INFO.
type info map[string]string

func parseInfo(text string) info {
	fields := info{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields
}

func (i info) version() Finding {
	if version := i["valkey_version"]; version != "" {
		return Finding{OK, "Version", "Valkey " + version + ".", ""}
	}
	version := i["redis_version"]
	major, err := strconv.Atoi(strings.Split(version, ".")[0])
	switch {
	case err != nil:
		return Finding{Warning, "Version", "The server does not tell its version.", "Make sure that it is Redis 5.0 or later, or Valkey."}
	case major < oldestMajorVersion:
		return Finding{Problem, "Version", "Redis " + version + " is too old.", "Upgrade to Redis 5.0 or later, or to Valkey."}
	}
	return Finding{OK, "Version", "Redis " + version + ".", ""}
}

func (i info) role() Finding {
	if i["role"] == "slave" {
		return Finding{Warning, "Role", "This is a replica: reads work, but writes fail and expired fields are not freed from here.",
			"Point --upstream at the master, unless this proxy is meant only for reads."}
	}
	return Finding{OK, "Role", "A master.", ""}
}

func (i info) eviction() Finding {
	const topic, fix = "Eviction", "Set maxmemory-policy to noeviction, unless this Redis is a cache."
	policy := i["maxmemory_policy"]
	switch {
	case i["maxmemory"] == "0":
		return Finding{OK, topic, "No memory limit is set, so nothing is evicted.", ""}
	case policy == "noeviction":
		return Finding{OK, topic, "noeviction: at the memory limit writes fail, while reads, deletes and expiry go on.", ""}
	case strings.HasPrefix(policy, "volatile-"):
		return Finding{Warning, topic, policy + " evicts whole keys that have a TTL. A field's deadline is no such TTL, " +
			"so those hashes stay and can fill the memory.", fix}
	case strings.HasPrefix(policy, "allkeys-"):
		return Finding{Warning, topic, policy + " evicts whole keys, and can evict the expiry index. Replies stay right, " +
			"but expired fields are then freed and announced late, by the repair scan.", fix}
	}
	return Finding{Warning, topic, "The server does not tell its eviction policy.", fix}
}

// scripting runs a script by both routes that the proxy takes.
func scripting(ctx context.Context, server *redis.Client) Finding {
	script := redis.NewScript("return 1")
	err := script.Eval(ctx, server, nil).Err()
	if err == nil {
		err = script.EvalSha(ctx, server, nil).Err()
	}
	switch {
	case err == nil:
		return Finding{OK, "Scripting", "Lua scripts run.", ""}
	case denied(err):
		return Finding{Problem, "Scripting", "This user may not run Lua scripts, and every extended write is one.",
			"ACL SETUSER " + userName(server) + " +eval +evalsha"}
	}
	return Finding{Problem, "Scripting", "Lua scripts do not run, and every extended write is one: " + sentence(err),
		"Enable EVAL and EVALSHA: look for rename-command in redis.conf, or for your provider's scripting setting."}
}

func denied(err error) bool { return hasText(err, "NOPERM") }

// answered tells an error reply from a broken connection.
func answered(err error) bool {
	var reply redis.Error
	return errors.As(err, &reply)
}

func hasText(err error, texts ...string) bool {
	for _, text := range texts {
		if err != nil && strings.Contains(err.Error(), text) {
			return true
		}
	}
	return false
}

func sentence(err error) string { return strings.TrimRight(err.Error(), ". ,:") + "." }
