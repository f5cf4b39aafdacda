package traffic

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// mix is a pipeline in which # stands for a number and V for a value, and how many times its size
// may reach Redis.
type mix struct {
	pattern string
	repeats int
	most    float64
}

var mixes = []mix{
	{"SET s:# V ; DEL s:#", 8, 2},
	{"SET s:# V ; UNLINK s:#", 8, 2},
	{"HSET h:# f V ; EXPIRE h:# 3600", 8, 4},
	{"HSET h:# f V ; HGET h:# f ; HINCRBY h:# n 1 ; HDEL h:# f", 4, 4},
	{"MULTI ; HSET h:# f V ; EXPIRE h:# 3600 ; DEL h:# ; EXEC", 1, 4},
	{"EXHSET x:# f V EX 3600 ; EXHGET x:# f", 8, 4},
	{"EXHSET x:# f V EX 3600 ; EXPIRE x:# 3600", 8, 4},
	{"EXHSET x:# f V EX 3600 ; DEL x:#", 8, 4},
	{"MULTI ; EXHINCRBY c:# f 1 ; EXHGET c:# f ; EXEC", 1, 6},
	{"MULTI ; EXHINCRBY c:# f 1 ; EXHGET c:# f ; EXEC", 4, 6},
	{"MULTI ; EXHSET x:# f V EX 3600 ; EXINCRBY i:# 1 ; HSET h:# f V ; SET s:# V ; EXEC", 1, 6},
	{"EXHSET x:# f V EX 3600 ; EXHINCRBY x:# n 1 ; EXSET v:# V ; EXHGET x:# f", 4, 4},
	{"SET s:# V ; INCR n:# ; HSET h:# f V ; LPUSH l:# V ; LTRIM l:# 0 9 ; ZADD z:# 1 m ; GET s:# ; DEL s:#", 2, 4},
	{"EXHSET x:# f V EX 3600 ; SET s:# V ; EXINCRBY i:# 1 ; HSET h:# f V ; EXHEXPIRE x:# f 7200 ; EXHDEL x:# f ; GET s:# ; DEL s:#", 2, 4},
	{"EXHMSET x:# a V b V ; EXHGETALL x:# ; EXSET v:# V ; EXGET v:# ; EXAPPEND v:# V ; EXHLEN x:#", 2, 4},
	// The replies of these native commands would not survive a script.
	{"EXHSET x:# f V ; ZADD z:# 1.5 m ; ZSCORE z:# m ; INCRBY big:# 9007199254740993 ; DEL big:#", 3, 4},
	{"SET s:# V ; RENAME s:# t:# ; TYPE t:# ; EXHSET x:# f V ; PUBLISH news V", 3, 4},
}

// carriesScripts reports whether the server is sent the text of scripts for this mix. On Redis 6 that
// is so for a transaction of both extended and native commands.
func (m mix) carriesScripts(t *testing.T) bool {
	version := harness.ServerVersion(t)
	isMixed := strings.HasPrefix(m.pattern, "MULTI ; EXH") && strings.Contains(m.pattern, "; SET")
	return isMixed && version.AtLeast(6, 0) && !version.AtLeast(7, 0)
}

func (m mix) commands() (all [][]string) {
	for n := range m.repeats {
		all = append(all, harness.Commands(strings.NewReplacer("#", fmt.Sprintf("%06d", n), " V", " "+strings.Repeat("v", 32)).Replace(m.pattern))...)
	}
	return all
}

// sender delivers commands and returns their replies.
type sender func(c *harness.Client, commands ...[]string) []harness.Reply

func oneAtATime(c *harness.Client, commands ...[]string) (replies []harness.Reply) {
	for _, args := range commands {
		replies = append(replies, c.Do(args...))
	}
	return replies
}

// bytesIntoRedis returns what one sending of commands brings to Redis, once its scripts are there.
func bytesIntoRedis(t *testing.T, direct, c *harness.Client, send sender, commands [][]string) float64 {
	t.Helper()
	const warmUps, rounds = 3, 3
	repeat := func(n int) {
		for range n {
			for i, reply := range send(c, commands...) {
				if reply.IsError() || slices.ContainsFunc(reply.Items, harness.Reply.IsError) {
					t.Fatalf("%s: %v", harness.Line(commands[i]...), reply)
				}
			}
		}
	}
	repeat(warmUps)
	// The health check sends a little now and then, so the least of a few tries is taken.
	var tries []float64
	for range 3 {
		before := direct.Counter("total_net_input_bytes")
		repeat(rounds)
		own := len(harness.Encode([]string{"INFO"}))
		tries = append(tries, float64(direct.Counter("total_net_input_bytes")-before-int64(own))/rounds)
	}
	return slices.Min(tries)
}

func TestMixedTrafficSendsRedisLittleMoreThanItself(t *testing.T) {
	s := start(t)
	c, direct := s.proxy.Dial(t), s.redis.Dial(t)
	for _, m := range mixes {
		direct.ExpectAll("FLUSHALL ; SCRIPT FLUSH", "[+OK +OK]")
		commands := m.commands()
		ratio := bytesIntoRedis(t, direct, c, (*harness.Client).Pipeline, commands) / float64(len(harness.Encode(commands...)))
		if ratio > m.most && !m.carriesScripts(t) {
			t.Errorf("(%s) × %d: %.1f times its size, want at most %g", m.pattern, m.repeats, ratio, m.most)
		}
	}
}

// A client's state changes how its commands are sent. In no state do they carry a script of kilobytes.
func TestNoKindOfClientSendsScriptsWithItsCommands(t *testing.T) {
	const mostForACommand = 400
	t.Parallel()
	for name, client := range map[string]struct {
		flags     []string
		setup     string
		eachRound string
		send      sender
		// noMulti leaves transactions out. A tracking client's carry their scripts.
		noMulti bool
	}{
		"one command at a time": {send: oneAtATime},
		"RESP3 in database 3":   {setup: "HELLO 3 ; SELECT 3"},
		"a user with some keys": {setup: "ACL SETUSER app on >secret ~?:* ~big:* &* +@all ; AUTH app secret"},
		"watching":              {eachRound: "WATCH w:1"},
		"tracking":              {setup: "HELLO 3 ; CLIENT TRACKING ON NOLOOP", noMulti: true},
		"dedicated":             {flags: []string{"--connections", "dedicated"}},
	} {
		t.Run(name, func(t *testing.T) {
			if client.setup != "" {
				harness.NeedVersion(t, 6, 2, "this client's setup")
			}
			if client.send == nil {
				client.send = (*harness.Client).Pipeline
			}
			s := start(t, client.flags...)
			c, direct := s.proxy.Dial(t), s.redis.Dial(t)
			for _, args := range harness.Commands(client.setup) {
				c.Must(args...)
			}
			for _, m := range mixes {
				if client.noMulti && strings.HasPrefix(m.pattern, "MULTI") || m.carriesScripts(t) {
					continue
				}
				m.repeats = min(m.repeats, 2)
				commands := append(harness.Commands(client.eachRound), m.commands()...)
				if each := bytesIntoRedis(t, direct, c, client.send, commands) / float64(len(commands)); each > mostForACommand {
					t.Errorf("%s: %.0f bytes a command", m.pattern, each)
				}
			}
		})
	}
}

func TestALongPipelineTakesFewScriptCallsAndEachWriteHasItsResult(t *testing.T) {
	const writes = 1000
	s := start(t, "--admin-listen", harness.Loopback(0))
	c, direct := s.proxy.Dial(t), s.redis.Dial(t)
	c.Expect("EXHINCRBY k n 0", ":0")
	direct.Must("CONFIG", "RESETSTAT")
	for i, reply := range c.Pipeline(slices.Repeat([][]string{{"EXHINCRBY", "k", "n", "1"}}, writes)...) {
		if reply.Int != int64(i+1) {
			t.Fatalf("write %d got %v", i+1, reply)
		}
	}
	var calls int
	_, err := fmt.Sscanf(s.redis.Info(t, "cmdstat_evalsha"), "calls=%d", &calls)
	if err != nil || calls < 4 || calls > 20 {
		t.Errorf("%d writes took %d script calls (%v), want 4 to 20", writes, calls, err)
	}
	full, all := `tairproxy_batch_size_bucket{le="256"}`, "tairproxy_batch_size_count"
	if got, want := s.proxy.Metric(t, full), s.proxy.Metric(t, all); got != want || got == 0 {
		t.Errorf("%v of %v calls are in a bucket with a bound", got, want)
	}
}
