package main

import (
	"fmt"
	"strings"
)

// repeatedCommand is a load of redis-benchmark, and the most Redis CPU that it may take against the
// same sent directly.
type repeatedCommand struct {
	title, command string
	busy           target // with 50 clients at depth 16
	alone          target // with one client and no pipeline; noTarget leaves that load out
}

var fiveFields = strings.ReplaceAll(" a V b V c V d V e V", "V", value)

var repeatedCommands = []repeatedCommand{
	{"EXHSET PX", exhset("x:"+random, "f"), atMost(1), atMost(1.5)},
	{"EXHINCRBY", "EXHINCRBY c:" + random + " f 1", atMost(2), atMost(1.5)},
	{"EXSET", "EXSET v:" + random + " " + value, atMost(2), atMost(1.5)},
	{"EXINCRBY", "EXINCRBY i:" + random + " 1", atMost(2), atMost(1.5)},
	{"EXHMSET of 5 fields", "EXHMSET m:" + random + fiveFields, atMost(2), atMost(1.5)},
	{"HSET", "HSET h:" + random + " f " + value, atMost(2), noTarget},
	{"HGET", "HGET h:" + random + " f", atMost(1.5), noTarget},
	{"HGET of a missing field", "HGET h:" + random + " none", atMost(1.5), noTarget},
	{"TYPE of a native hash", "TYPE h:" + random, atMost(1.5), noTarget},
	{"DEL of a missing key", "DEL none:" + random, atMost(1.5), noTarget},
}

func (b *bench) repeated() {
	b = b.brief()
	keys := b.scaled(10_000)
	b.heading("One command repeated", fmt.Sprintf("Redis's CPU for one command, on %s keys, in runs of about %v. "+
		"The hash guard is on. Lower is better.", count(keys), b.RunTime))
	proxy, direct := b.tairproxy(), b.direct()
	var loads []*load
	b.ratios(proxy.name, direct.name)
	for _, c := range repeatedCommands {
		if !direct.takesRow(c.title, c.command) {
			continue
		}
		for _, s := range []*subject{proxy, direct} {
			s.flush()
			b.send(s.client, keys, func(i int) []string { return []string{"HSET", "h:" + name(i), "f", value} })
			b.send(s.client, keys, func(i int) []string { return strings.Fields(strings.ReplaceAll(c.command, random, name(i))) })
		}
		compare := func(setting string, clients, depth int, want target) {
			ours, theirs := proxy.load(c.command, keys, depth), direct.load(c.command, keys, depth)
			ours.clients, theirs.clients = clients, clients
			b.interleave(ours, theirs)
			b.ratio(c.title+", "+setting+": Redis CPU", ours.redisCPU, theirs.redisCPU, " µs", want)
			loads = append(loads, ours, theirs)
		}
		compare("50 clients at depth 16", loadClients, 16, c.busy)
		if c.alone != noTarget {
			compare("one client", 1, 1, c.alone)
		}
	}
	b.leftOut(direct.rowsLeftOut)
	b.details(loads...)
}
