package main

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/test/internal/harness"
)

var floorMixes = []mix{
	writeAndReadMix, sessionMix, widestMix,
	{title: "One EXHSET EX", pattern: exhsetWithTTL, repeats: 1},
	{title: "One EXINCRBY", pattern: "EXINCRBY i:# 1", repeats: 1},
	{title: "One EXHMSET of 5 fields", pattern: "EXHMSET m:#" + fiveFields, repeats: 1},
	{title: "(EXHMSET of 5 fields) × 64", pattern: "EXHMSET m:#" + fiveFields, repeats: 64},
}

// floor shows how much of a mix's cost no script could avoid.
func (b *bench) floor() {
	b = b.brief()
	b.heading("The floor of a script", "A bare script is sent the arguments of the proxy's script call for one pipeline, makes the same "+
		"native calls, and returns as many results. Before it stores entries, it gives one header the next version. It is written for "+
		"that one pipeline, reads no argument and decides nothing. One client sends it through the proxy.")
	proxy, direct := b.tairproxy(), b.direct()
	b.ratios("The bare script", direct.name)
	for _, m := range floorMixes {
		if !direct.takesRow(m.title, m.pattern) {
			continue
		}
		proxy.flush()
		direct.flush()
		ours := b.newPipelineLoad(proxy, 1, m.pattern, m.repeats).senders[0]
		call := b.recordCall(proxy.nodes[0], ours)
		bare, theirs := b.bareScript(proxy, call), b.newPipelineLoad(direct, 1, m.pattern, m.repeats)
		b.interleavePipelines(bare, theirs)
		b.ratio(fmt.Sprintf("%s, in %d native calls: Redis CPU", m.title, len(call.natives)),
			bare.redisCPU.times(1/float64(ours.commands)), theirs.redisCPU, " µs", noTarget)
	}
	b.leftOut(direct.rowsLeftOut)
}

// monitoredWord is one word of a line of MONITOR, which quotes as Go does.
var monitoredWord = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// scriptCall is what a script is sent, and what it does.
type scriptCall struct {
	arguments []string // those of EVALSHA, from the number of keys on
	natives   [][]string
	results   int
}

// recordCall returns the script call that one pipeline becomes, once its keys exist. It closes the sender.
func (b *bench) recordCall(redis *harness.Client, s *sender) scriptCall {
	defer s.client.Close()
	for range s.pipelines {
		b.check(s.roundTrip())
	}
	monitor := harness.Dial(b.t, redis.Conn.RemoteAddr().String())
	defer monitor.Close()
	monitor.Must("MONITOR")
	b.check(s.roundTrip())
	redis.Must("ECHO", "the end")
	call := scriptCall{results: s.commands}
	for line := monitor.Read().Text; !strings.HasSuffix(line, `"the end"`); line = monitor.Read().Text {
		words := b.unquoteAll(monitoredWord.FindAllString(line, -1))
		if strings.Contains(line, " lua] ") {
			call.natives = append(call.natives, words)
		} else if words[0] == "EVALSHA" {
			// The proxy refuses reserved names from a client.
			for _, word := range words[2:] {
				call.arguments = append(call.arguments, strings.Replace(word, format.Prefix, strings.ToUpper(format.Prefix), 1))
			}
		}
	}
	return call
}

func (b *bench) unquoteAll(quoted []string) (words []string) {
	for _, text := range quoted {
		word, err := strconv.Unquote(text)
		b.check(err)
		words = append(words, word)
	}
	return words
}

// bareScript returns the load of one client that sends the subject a script of nothing but calls, headers and results.
func (b *bench) bareScript(s *subject, call scriptCall) *pipelineLoad {
	var source strings.Builder
	source.WriteString("local call, pack, unpack = redis.call, struct.pack, struct.unpack\n")
	source.WriteString("local reply, header, tag, high, low, version\n")
	for _, words := range call.natives {
		if first := slices.IndexFunc(words, isEntry); first >= 0 {
			fmt.Fprintf(&source, "tag, high, low, version = unpack('>BHII', reply[2] or %s)\n", luaString(words[first]))
			source.WriteString("header = pack('>BHII', tag, high, low, version + 1)\n")
		}
		if words[0] == "HMGET" {
			source.WriteString("reply = ")
		}
		fmt.Fprintf(&source, "call(%s)\n", luaArguments(words))
	}
	fmt.Fprintf(&source, "return {%s}", strings.Repeat("1,", call.results))
	redis := s.nodes[0]
	command := append([]string{"EVALSHA", redis.Must("SCRIPT", "LOAD", source.String()).Text}, call.arguments...)
	client := harness.Dial(b.t, s.addr)
	return &pipelineLoad{subject: s, senders: []*sender{{client: client, pipelines: []string{harness.Encode(command)}, commands: 1}}}
}

const (
	entryTag    = "\xf8"
	entryHeader = 11 // bytes
)

func isEntry(word string) bool { return strings.HasPrefix(word, entryTag) && len(word) >= entryHeader }

// luaArguments returns words as literals, but an entry as its value behind the variable header.
func luaArguments(words []string) string {
	var arguments []string
	for _, word := range words {
		if isEntry(word) {
			arguments = append(arguments, "header .. "+luaString(word[entryHeader:]))
		} else {
			arguments = append(arguments, luaString(word))
		}
	}
	return strings.Join(arguments, ",")
}

func luaString(text string) string {
	var literal strings.Builder
	for _, c := range []byte(text) {
		fmt.Fprintf(&literal, `\%03d`, c)
	}
	return "'" + literal.String() + "'"
}
