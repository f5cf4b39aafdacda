package main

import (
	"fmt"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

const (
	scriptWithTTL = "return redis.call('EXHSET', KEYS[1], 'f', 'v', 'EX', 60)"
	widestScript  = "return redis.call(ARGV[1], KEYS[1]) -- EXHSET EXHMSET EXHINCRBYFLOAT EXHDEL EXINCRBY EXHMSETWITHOPTS"
)

// userScript is a script, and how a client gives it to Redis.
type userScript struct {
	title, source string
	command       func(source string) []string
}

func loadScript(source string) []string { return []string{"SCRIPT", "LOAD", source} }

func runScriptOnce(source string) []string { return []string{"EVAL", source, "1", "k", "EXHLEN"} }

var userScripts = []userScript{
	{"EXHSET EX, run once", scriptWithTTL, runScriptOnce},
	{"Six kinds of write and a command named at run time, run once", widestScript, runScriptOnce},
	{"EXGET", "return redis.call('EXGET', KEYS[1])", loadScript},
	{"EXHGET", "return redis.call('EXHGET', KEYS[1], 'f')", loadScript},
	{"EXSET", "return redis.call('EXSET', KEYS[1], 'v')", loadScript},
	{"EXHINCRBY", counterScript, loadScript},
	{"EXHSET", "return redis.call('EXHSET', KEYS[1], 'f', 'v')", loadScript},
	{"EXHSET EX", scriptWithTTL, loadScript},
	{"EXHINCRBY EX", "return redis.call('EXHINCRBY', KEYS[1], 'f', 1, 'EX', 60)", loadScript},
	{"EXHSET with options given at run time", "return redis.call('EXHSET', KEYS[1], unpack(ARGV))", loadScript},
	{"EXHSET and a command named at run time", "redis.call('EXHSET', KEYS[1], 'f', 'v') return redis.call(ARGV[1], KEYS[1])", loadScript},
	{"Six kinds of write and a command named at run time", widestScript, loadScript},
}

func (b *bench) scripts() {
	const copies = 400
	b.heading("Users' scripts", fmt.Sprintf("Redis's memory, Lua's included, for each of %d distinct scripts that call these commands. "+
		"They are loaded, unless it says otherwise. `--release` adds the comparison. Lower is better.", copies))
	ours := b.tairproxy()
	if b.Release == "" {
		b.table("Measure", "tairproxy", "Target")
		for _, s := range userScripts {
			b.figure(s.title, b.kilobytesPerScript(ours, s, copies), " KB", noTarget)
		}
		return
	}
	redis := harness.StartRedis(b.t)
	proxy := harness.StartProxyFrom(b.t, b.Release, "--upstream", redis.Addr)
	release := b.newSubject("the release", proxy.Addr, proxy.Process, redis)
	release.client.Await("EXISTS none", ":0")
	b.ratios(ours.name, release.name)
	for _, s := range userScripts {
		b.ratio("Memory of a script with "+s.title,
			b.kilobytesPerScript(ours, s, copies), b.kilobytesPerScript(release, s, copies), " KB", atMost(0.5))
	}
}

func (b *bench) kilobytesPerScript(s *subject, script userScript, copies int) sample {
	used := func() float64 {
		// Each collection halves the buffers that Lua no longer needs.
		s.nodes[0].Must("EVAL", "for i = 1, 16 do collectgarbage() end", "0")
		info := s.nodes[0].Must("INFO", "memory")
		return b.float(info.Field("used_memory")) + b.float(info.Field("used_memory_lua"))
	}
	s.client.Must("SCRIPT", "FLUSH")
	// The first one also makes the strings that all of them share.
	s.client.Must(script.command(script.source)...)
	before := used()
	for i := range copies {
		s.client.Must(script.command(fmt.Sprintf("local copy = %d %s", i, script.source))...)
	}
	return sample{(used() - before) / float64(copies) / 1000}
}
