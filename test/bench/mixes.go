package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// mix is a pipeline, and the most that it may cost Redis against the same sent directly.
type mix struct {
	title      string
	pattern    string // see newPipelineLoad
	repeats    int
	cpu, bytes target
}

const (
	hsetWithExpire = "HSET h:# f " + value + " ; EXPIRE h:# 3600"
	exhsetWithTTL  = "EXHSET x:# f " + value + " EX 3600"
	counterInMulti = "MULTI ; EXHINCRBY c:# f 1 ; EXHGET c:# f ; EXEC"
	sessionWrites  = exhsetWithTTL + " ; EXHINCRBY x:# n 1 ; EXSET v:# " + value + " ; EXHGET x:# f"
)

var (
	writeAndReadMix = mix{"(EXHSET EX, EXHGET) × 8", exhsetWithTTL + " ; EXHGET x:# f", 8, atMost(2), atMost(4)}
	sessionMix      = mix{"(EXHSET EX, EXHINCRBY, EXSET, EXHGET) × 4", sessionWrites, 4, atMost(2), atMost(4)}
)

var widestMix = mix{
	"(EXHSET EX, SET, EXINCRBY, HSET, EXHEXPIRE, EXHDEL, GET, DEL) × 2",
	exhsetWithTTL + " ; SET s:# " + value + " ; EXINCRBY i:# 1 ; HSET h:# f " + value +
		" ; EXHEXPIRE x:# f 7200 ; EXHDEL x:# f ; GET s:# ; DEL s:#", 2, atMost(2), atMost(4),
}

var everydayMixes = []mix{
	// Redis gets the very same bytes, so this row shows what the extra hop alone does to the measurement.
	{"(SET, GET) × 8, which passes through", "SET s:# " + value + " ; GET s:#", 8, noTarget, noTarget},
	{"(SET, DEL) × 8", "SET s:# " + value + " ; DEL s:#", 8, atMost(1.3), atMost(2)},
	{"(HSET, EXPIRE) × 8", hsetWithExpire, 8, atMost(2), atMost(4)},
	{"MULTI, HSET, EXPIRE, DEL, EXEC", "MULTI ; " + hsetWithExpire + " ; DEL h:# ; EXEC", 1, atMost(1.6), atMost(4)},
	writeAndReadMix,
	{"(EXHSET EX, EXPIRE) × 8", exhsetWithTTL + " ; EXPIRE x:# 3600", 8, atMost(2), atMost(4)},
	{"MULTI, EXHINCRBY, EXHGET, EXEC", counterInMulti, 1, atMost(2), atMost(6)},
	{"A user's script that calls EXHINCRBY", "EVALSHA " + counterScriptName + " 1 c:#", 1, atMost(2), noTarget},
	sessionMix,
	{
		"(SET, INCR, HSET, LPUSH, LTRIM, ZADD, GET, DEL) × 2",
		"SET s:# " + value + " ; INCR n:# ; HSET h:# f " + value + " ; LPUSH l:# " + value +
			" ; LTRIM l:# 0 9 ; ZADD z:# 1 member ; GET s:# ; DEL s:#", 2, atMost(2), atMost(4),
	},
	widestMix,
	{
		"MULTI, EXHSET EX, EXINCRBY, HSET, SET, EXEC",
		"MULTI ; " + exhsetWithTTL + " ; EXINCRBY i:# 1 ; HSET h:# f " + value + " ; SET s:# " + value + " ; EXEC",
		1, atMost(2), atMost(6),
	},
}

const (
	counterScript = "return redis.call('EXHINCRBY', KEYS[1], 'f', 1)"
	// counterScriptName stands in a pattern for the script's SHA-1.
	counterScriptName = "<counter>"
)

// brief returns the bench with runs of half the length, for sections that have many loads.
func (b *bench) brief() *bench {
	short := *b
	short.RunTime /= 2
	return &short
}

// direct returns what the proxy is compared with: the Redis of --module, or else a stock one.
func (b *bench) direct() *subject {
	s := b.module()
	if s == nil {
		redis := harness.StartRedis(b.t)
		s = b.newSubject("", redis.Addr, nil, redis)
	}
	s.name = "Direct"
	return s
}

// knows reports whether the subject has every command of a pattern.
func (s *subject) knows(pattern string) bool {
	if strings.Contains(pattern, counterScriptName) {
		pattern += " ; EXHINCRBY"
	}
	for _, args := range harness.Commands(pattern) {
		if s.client.Must("COMMAND", "INFO", args[0]).Items[0].Null {
			return false
		}
	}
	return true
}

// takesRow is knows, and notes the title of a row that has to be left out.
func (s *subject) takesRow(title, pattern string) bool {
	known := s.knows(pattern)
	if !known {
		s.rowsLeftOut = append(s.rowsLeftOut, title)
	}
	return known
}

// leftOut says which rows could not be compared.
func (b *bench) leftOut(titles []string) {
	if len(titles) > 0 {
		fmt.Fprintf(b.out, "\nLeft out, for want of a `--module` with both modules: %s.\n", strings.Join(titles, "; "))
	}
}

// measureMix runs a mix from one client through both subjects, on empty databases.
func (b *bench) measureMix(m mix, proxy, direct *subject) (ours, theirs *pipelineLoad) {
	load := func(s *subject) *pipelineLoad {
		s.flush()
		sha := s.client.Must("SCRIPT", "LOAD", counterScript).Text
		return b.newPipelineLoad(s, 1, strings.ReplaceAll(m.pattern, counterScriptName, sha), m.repeats)
	}
	ours, theirs = load(proxy), load(direct)
	b.interleavePipelines(ours, theirs)
	return ours, theirs
}

func (b *bench) mixes() {
	b = b.brief()
	b.heading("Mixed traffic", fmt.Sprintf("One client sends one pipeline a round, over %d keys of each kind, in runs of %v. "+
		"CPU and bytes are for one command. Lower is better.", pipelineKeys, b.RunTime))
	proxy, direct := b.tairproxy(), b.direct()
	b.ratios(proxy.name, direct.name)
	for _, m := range everydayMixes {
		if !direct.takesRow(m.title, m.pattern) {
			continue
		}
		ours, theirs := b.measureMix(m, proxy, direct)
		b.ratio(m.title+": Redis CPU", ours.redisCPU, theirs.redisCPU, " µs", m.cpu)
		b.ratio(m.title+": bytes into Redis", ours.bytesIn, theirs.bytesIn, "", m.bytes)
		b.ratio(m.title+": time of a pipeline", ours.pipelineMillis(), theirs.pipelineMillis(), " ms", noTarget)
	}
	b.leftOut(direct.rowsLeftOut)
}

func (b *bench) delay() {
	const oneWay = time.Millisecond
	b = b.brief()
	b.heading("A distant Redis", fmt.Sprintf("A relay holds every command for %v on its way to Redis, from the proxy and from "+
		"the direct client alike. One client. The figure is the time of a pipeline, so 2× means a second round trip.", oneWay))
	distant := func(addr string) string {
		relay := harness.StartRelay(b.t, addr)
		relay.Delay(oneWay)
		return relay.Addr
	}
	redis, direct := harness.StartRedis(b.t), b.direct()
	launched := b.launchProxy(distant(redis.Addr))
	proxy := b.newSubject("tairproxy", launched.Addr, launched.Process, redis)
	direct.addr = distant(direct.addr)

	b.ratios(proxy.name, direct.name)
	for _, m := range []mix{
		{title: "EXHSET EX", pattern: exhsetWithTTL, repeats: 1},
		{title: "(HSET, EXPIRE) × 8", pattern: hsetWithExpire, repeats: 8},
		{title: "MULTI, EXHINCRBY, EXHGET, EXEC", pattern: counterInMulti, repeats: 1},
		widestMix,
	} {
		if !direct.takesRow(m.title, m.pattern) {
			continue
		}
		ours, theirs := b.measureMix(m, proxy, direct)
		b.ratio(m.title+": time with delay", ours.pipelineMillis(), theirs.pipelineMillis(), " ms", atMost(1.5))
	}
	b.leftOut(direct.rowsLeftOut)
}

// pipelineMillis returns how long a client waits for one pipeline.
func (l *pipelineLoad) pipelineMillis() (millis sample) {
	for _, rate := range l.rate {
		millis = append(millis, 1000*float64(l.senders[0].commands*len(l.senders))/rate)
	}
	return millis
}
