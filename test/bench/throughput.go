package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// loadID names a load of the throughput section by its subject and its command.
type loadID struct{ subject, verb string }

// comparison is a row of the throughput table, with its targets by pipeline depth.
type comparison struct {
	verb    string
	against loadID
	targets map[int]target
}

var (
	rateComparisons = []comparison{
		{"GET", loadID{"twemproxy", "GET"}, map[int]target{1: atLeast(1), 16: atLeast(1.5)}},
		{"SET", loadID{"twemproxy", "SET"}, map[int]target{1: atLeast(1), 16: atLeast(1.5)}},
		{"EXHGET", loadID{"twemproxy", "HGET"}, map[int]target{1: atLeast(1), 16: atLeast(1)}},
		{"EXHGET", loadID{"the module", "EXHGET"}, map[int]target{1: atLeast(0.8), 16: atLeast(0.5)}},
		{"EXHSET", loadID{"twemproxy", "HSET"}, map[int]target{1: atLeast(0.8), 16: atLeast(0.7)}},
		{"EXHSET", loadID{"the module", "EXHSET"}, map[int]target{1: atLeast(0.7), 16: atLeast(0.6)}},
	}
	cpuComparisons = []comparison{
		{"EXHGET", loadID{"the module", "EXHGET"}, map[int]target{1: atMost(0.5)}},
		{"EXHSET", loadID{"the module", "EXHSET"}, map[int]target{1: atMost(0.7)}},
	}
	colors = map[string]string{"tairproxy": "#2b7bba", "twemproxy": "#b0b0b0", "the module": "#e8a33d"}
)

// peers are the subjects of the throughput section. module may be nil.
type peers struct{ tairproxy, twemproxy, module *subject }

func (b *bench) throughput() {
	p := peers{b.tairproxy(), b.twemproxy(), b.module()}
	var chart []barGroup
	for _, shape := range b.Shapes {
		d := dataset{keys: b.scaled(100_000), fields: 1}
		if shape == "wide" {
			d = dataset{keys: b.scaled(300), fields: b.scaled(300)}
		}
		b.heading("Throughput: "+d.String(), fmt.Sprintf("Keys and fields are picked at random and all exist. GET and SET use %s "+
			"string keys. EXHSET has `PX %s`, so it moves a deadline later. The module is reached directly.", count(d.keys), hour))
		b.fillPeers(p, d)
		for _, depth := range b.Depths {
			loads := b.peerLoads(p, d, depth)
			b.interleave(loads...)
			b.compare(loads, fmt.Sprintf("%s, depth %d", shape, depth))
			b.details(loads...)
			chart = append(chart, barsOf(loads, fmt.Sprintf("%v, pipeline depth %d", d, depth)))
		}
	}
	b.check(os.WriteFile(filepath.Join(b.Out, "throughput.svg"),
		[]byte(drawChart("Commands a second: median and range; longer is better", chart)), 0o600))

	b.heading("One client", "![Throughput of the loads above](throughput.svg)\n\nOne client waits for each reply, so nothing is batched.")
	ours, theirs := p.tairproxy.load(getCommand, 1, 1), p.twemproxy.load(getCommand, 1, 1)
	ours.clients, theirs.clients = 1, 1
	read, write := p.tairproxy.load(exhget(name(0), name(0)), 1, 1), p.tairproxy.load(exhset(name(0), name(0)), 1, 1)
	read.clients, write.clients = 1, 1
	b.interleave(ours, theirs, read, write)
	b.ratios("tairproxy", "twemproxy")
	b.ratio("p50 latency of GET, one client", ours.p50, theirs.p50, " ms", atMost(1.2))
	b.ratio("Mean latency (percentiles come in steps of 8 µs)", ours.micros(), theirs.micros(), " µs", noTarget)
	b.ratio("Peak resident memory over all these loads",
		b.residentMB(p.tairproxy.process, "VmHWM"), b.residentMB(p.twemproxy.process, "VmHWM"), " MB", noTarget)
	b.details(ours, theirs, read, write)
}

func (b *bench) fillStrings(s *subject, keys int) {
	b.send(s.client, keys, func(i int) []string { return []string{"SET", "s:" + name(i), value} })
}

func (b *bench) fillPeers(p peers, d dataset) {
	for _, s := range []*subject{p.tairproxy, p.twemproxy} {
		s.flush()
		b.fillStrings(s, d.keys)
	}
	b.fill(p.tairproxy, d, "EXHSET", "PX", hour)
	b.fill(p.twemproxy, d, "HSET")
	if p.module != nil {
		p.module.flush()
		b.fill(p.module, d, "EXHSET", "PX", hour)
	}
}

// Commands on the strings of fillStrings and on the fields of a dataset.
const (
	getCommand = "GET s:" + random
	setCommand = "SET s:" + random + " " + value
)

func exhget(key, field string) string { return "EXHGET " + key + " " + field }
func exhset(key, field string) string {
	return "EXHSET " + key + " " + field + " " + value + " PX " + hour
}

// peerLoads puts loads that are compared next to each other, so that they run close in time.
func (b *bench) peerLoads(p peers, d dataset, depth int) (loads []*load) {
	field := name(0)
	if d.fields > 1 {
		field = random
	}
	add := func(s *subject, command string) {
		if s != nil {
			loads = append(loads, s.load(command, d.keys, depth))
		}
	}
	add(p.tairproxy, getCommand)
	add(p.twemproxy, getCommand)
	add(p.twemproxy, "HGET "+random+" "+field)
	add(p.tairproxy, exhget(random, field))
	add(p.module, exhget(random, field))
	for _, l := range loads {
		b.expectHits(l)
	}
	add(p.tairproxy, setCommand)
	add(p.twemproxy, setCommand)
	add(p.twemproxy, "HSET "+random+" "+field+" "+value)
	add(p.tairproxy, exhset(random, field))
	add(p.module, exhset(random, field))
	return loads
}

func (b *bench) compare(loads []*load, setting string) {
	byID := map[loadID]*load{}
	for _, l := range loads {
		byID[loadID{l.name, l.verb()}] = l
	}
	b.ratios("tairproxy", "Peer")
	for i, c := range slices.Concat(rateComparisons, cpuComparisons) {
		ours, theirs := byID[loadID{"tairproxy", c.verb}], byID[c.against]
		if theirs == nil {
			continue
		}
		title := fmt.Sprintf("%s against %s's %s (%s)", c.verb, theirs.name, theirs.verb(), setting)
		if i < len(rateComparisons) {
			b.ratio(title, ours.rate, theirs.rate, "/s", c.targets[ours.depth])
		} else {
			b.ratio("Redis CPU per "+title, ours.redisCPU, theirs.redisCPU, " µs", c.targets[ours.depth])
		}
	}
}

func barsOf(loads []*load, title string) barGroup {
	group := barGroup{title: title}
	for _, l := range loads {
		group.bars = append(group.bars, bar{l.verb() + ", " + l.name, colors[l.name], l.rate})
	}
	return group
}

// contrast runs the same commands through two subjects, at every depth, and writes the ratios.
func (b *bench) contrast(s, base *subject, keyspace int, commands ...string) {
	var loads []*load
	for _, depth := range b.Depths {
		for _, command := range commands {
			loads = append(loads, s.load(command, keyspace, depth), base.load(command, keyspace, depth))
		}
	}
	b.interleave(loads...)
	b.ratios(s.name, base.name)
	for pair := range slices.Chunk(loads, 2) {
		b.ratio(fmt.Sprintf("%s, depth %d", pair[0].verb(), pair[0].depth), pair[0].rate, pair[1].rate, "/s", noTarget)
	}
	b.details(loads...)
}

func (b *bench) guard() {
	d := dataset{keys: b.scaled(10_000), fields: 10}
	b.heading("The hash guard", fmt.Sprintf("Native hash commands on %v, through two proxies of one Redis.", d))
	redis := b.standalone()
	with, without := b.proxyOn(redis, "--hash-guard"), b.proxyOn(redis, "--no-hash-guard")
	with.name, without.name = "`--hash-guard`", "`--no-hash-guard`"
	b.fill(with, d, "HSET")
	field := random + " " + name(d.fields/2)
	b.expectHits(with.load("HGET "+field, d.keys, 1))
	b.contrast(with, without, d.keys, "HGET "+field, "HSET "+field+" "+value, "HGETALL "+random)
}
