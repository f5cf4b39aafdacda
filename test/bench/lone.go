package main

import (
	"fmt"
	"strings"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// loneWrite is what a quiet client does over and over, a command at a time. Patterns are those of newPipelineLoad.
type loneWrite struct {
	title, setUp, pattern string
}

var loneWrites = []loneWrite{
	// Redis gets the very same bytes, so this row shows what the extra hop alone does to the measurement.
	{"SET, which passes through", "", "SET s:# " + value},
	{"EXHSET EX of a new key, then EXHDEL", "", exhsetWithTTL + " ; EXHDEL x:# f"},
	{"EXHSET EX of a new field, then EXHDEL", "EXHSET x:# g v EX 1800", exhsetWithTTL + " ; EXHDEL x:# f"},
	{"EXHSET with a version", "", "EXHSET x:# f " + value + " ABS 5"},
	{"EXHEXPIRE", exhsetWithTTL, "EXHEXPIRE x:# f 3600"},
	{"EXHINCRBY with a bound", "", "EXHINCRBY x:# f 1 MAX 1000000"},
	{"EXHINCRBYFLOAT", "", "EXHINCRBYFLOAT x:# f 0.5"},
	{"EXSET EX", "", "EXSET v:# " + value + " EX 3600"},
	{"EXSET NX EX, then EXCAD", "", "EXSET v:# " + value + " NX EX 3600 ; EXCAD v:# 1"},
	{"CAS", "SET s:# " + value, "CAS s:# " + value + " " + value},
	{"SET NX EX, then CAD", "", "SET s:# " + value + " NX EX 3600 ; CAD s:# " + value},
}

func (b *bench) lone() {
	b = b.brief()
	b.heading("Other writes of one quiet client", fmt.Sprintf("One client waits for each reply, over %d keys, in runs of %v. "+
		"CPU is for one command. Lower is better.", pipelineKeys, b.RunTime))
	proxy, direct := b.tairproxy(), b.direct()
	b.ratios(proxy.name, direct.name)
	for _, w := range loneWrites {
		if !direct.takesRow(w.title, w.pattern) {
			continue
		}
		ours, theirs := b.newLoneLoad(proxy, w), b.newLoneLoad(direct, w)
		b.interleavePipelines(ours, theirs)
		b.ratio(w.title+": Redis CPU", ours.redisCPU, theirs.redisCPU, " µs", atMost(1.5))
	}
	b.leftOut(direct.rowsLeftOut)
}

// newLoneLoad sets an empty database up, and returns a load whose pipelines have one command each.
func (b *bench) newLoneLoad(s *subject, w loneWrite) *pipelineLoad {
	s.flush()
	client := &sender{client: harness.Dial(b.t, s.addr), commands: 1}
	for n := range pipelineKeys {
		if w.setUp != "" {
			s.client.Must(strings.Fields(strings.ReplaceAll(w.setUp, "#", name(n)))...)
		}
		for _, command := range harness.Commands(strings.ReplaceAll(w.pattern, "#", name(n))) {
			client.pipelines = append(client.pipelines, harness.Encode(command))
		}
	}
	return &pipelineLoad{subject: s, senders: []*sender{client}}
}
