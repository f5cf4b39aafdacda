package main

import (
	"fmt"
	"slices"
)

// sameCost is how much dearer an operation may get as the data grows.
var sameCost = atMost(1.5)

func (b *bench) largeHash() {
	large, small := dataset{"large:", 1, b.scaled(1_000_000)}, dataset{"small:", 1, min(100, b.scaled(1_000_000))}
	b.heading("A large hash", fmt.Sprintf("%v, each with a TTL, against %v. Times are wall time per command at depth 1, "+
		"on random fields. An ordered page has 10 fields.", large, small))
	proxy := b.tairproxy()
	proxy.client.Timeout = freeingLimit
	b.fillInBulk(proxy, large)
	b.fillInBulk(proxy, small)
	b.figures()
	b.pingDuring(proxy, "The first ordered scan", func() {
		proxy.client.Expect("EXHSCAN "+large.key(0)+" ^ x COUNT 1", fmt.Sprintf("[$%s [$%s $%s]]", name(1), name(0), value))
	})

	loadsOn := func(d dataset) (loads []*load) {
		key := d.key(0)
		for _, command := range []string{exhget(key, random), "EXHSCAN " + key + " >= " + random + " COUNT 10", exhset(key, random), "EXHLEN " + key} {
			loads = append(loads, proxy.load(command, d.fields, 1))
		}
		b.expectHits(loads[0])
		b.expectHits(loads[1])
		return loads
	}
	onLarge, onSmall := loadsOn(large), loadsOn(small)
	var loads []*load
	for i := range onLarge {
		loads = append(loads, onLarge[i], onSmall[i])
	}
	b.interleave(loads...)
	b.ratios("Large", "Small")
	for pair := range slices.Chunk(loads, 2) {
		b.ratio(pair[0].verb()+" on a large hash", pair[0].micros(), pair[1].micros(), " µs", sameCost)
	}
}

// growthStep is what is measured at one size.
type growthStep struct {
	dataset
	ours       []*load // these have a target
	others     []*load
	perExpired sample
}

func (b *bench) growth(fieldsPerKey int) {
	due := dataset{prefix: "due:", keys: b.scaled(5000), fields: 10}
	b.heading(fmt.Sprintf("Growth, with keys of %d fields", fieldsPerKey), fmt.Sprintf("One Redis for each size, or one database of the "+
		"module's. Every field has a TTL. Times are wall time: per command at depth 16 on random keys, and per field when a "+
		"further %v expire at once.", due))

	module, field := b.module(), name(fieldsPerKey/2)
	var steps []*growthStep
	var loads []*load
	for i, size := range b.Growth {
		d, redis := dataset{keys: max(1, b.scaled(size)/fieldsPerKey), fields: fieldsPerKey}, b.standalone()
		readAndWrite := func(s *subject) []*load {
			b.fillInBulk(s, d)
			read := s.load(exhget(random, field), d.keys, 16)
			b.expectHits(read)
			return []*load{read, s.load(exhset(random, field), d.keys, 16)}
		}
		step := &growthStep{dataset: d, ours: readAndWrite(b.proxyOn(redis))}
		// This is what the proxy makes of EXHGET.
		native := b.newSubject("Redis alone", redis[0].Addr, nil, redis...).load("HMGET "+random+" \xfftairproxy "+field, d.keys, 16)
		b.expectHits(native)
		step.others = []*load{native}
		if module != nil {
			step.others = append(step.others, readAndWrite(b.inDatabase(module, i))...)
		}
		steps, loads = append(steps, step), slices.Concat(loads, step.ours, step.others)
	}
	b.interleave(loads...)
	for range b.slowRounds() {
		for _, step := range steps {
			proxy := step.ours[0].subject
			took := b.timeToFree(proxy.nodes[0], due, b.fillDueAtOnce(proxy, due))
			step.perExpired = append(step.perExpired, took.Seconds()*1e6/float64(due.size()))
		}
	}
	b.reportGrowth(steps[0], steps[1:])
}

func (b *bench) reportGrowth(base *growthStep, steps []*growthStep) {
	b.ratios("At that size", "At "+base.String())
	for _, step := range steps {
		at := " at " + step.String()
		for i, l := range step.ours {
			b.ratio(l.verb()+at, l.micros(), base.ours[i].micros(), " µs", sameCost)
		}
		b.ratio("An expired field"+at, step.perExpired, base.perExpired, " µs", sameCost)
		for i, l := range step.others {
			b.ratio(l.verb()+" on "+l.name+at, l.micros(), base.others[i].micros(), " µs", noTarget)
		}
	}
}
