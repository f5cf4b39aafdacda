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

func (b *bench) growth() {
	const fieldsPerKey = 100
	due := dataset{prefix: "due:", keys: b.scaled(5000), fields: 10}
	b.heading("Growth", fmt.Sprintf("One Redis for each size, with keys of %d fields that all have a TTL. Times are wall time: "+
		"per command at depth 16 on random keys, and per field when a further %v expire at once.", fieldsPerKey, due))

	type database struct {
		dataset
		read, write *load
		native      *load // what EXHGET becomes, sent straight to Redis
		perExpired  sample
	}
	var databases []*database
	var loads []*load
	for _, size := range b.Growth {
		d, redis := dataset{keys: max(1, b.scaled(size)/fieldsPerKey), fields: fieldsPerKey}, b.standalone()
		proxy := b.proxyOn(redis)
		b.fillInBulk(proxy, d)
		field := name(fieldsPerKey / 2)
		db := &database{dataset: d, read: proxy.load(exhget(random, field), d.keys, 16), write: proxy.load(exhset(random, field), d.keys, 16)}
		db.native = b.newSubject("Redis", redis[0].Addr, nil, redis...).load("HMGET "+random+" \xfftairproxy "+field, d.keys, 16)
		b.expectHits(db.read)
		b.expectHits(db.native)
		databases, loads = append(databases, db), append(loads, db.read, db.write, db.native)
	}
	b.interleave(loads...)
	for range b.slowRounds() {
		for _, db := range databases {
			proxy := db.read.subject
			took := b.timeToFree(proxy.nodes[0], due, b.fillDueAtOnce(proxy, due))
			db.perExpired = append(db.perExpired, took.Seconds()*1e6/float64(due.size()))
		}
	}

	base := databases[0]
	b.ratios("At that size", "At "+count(base.size()))
	for _, db := range databases[1:] {
		at := " at " + count(db.size()) + " fields"
		b.ratio("EXHGET"+at, db.read.micros(), base.read.micros(), " µs", sameCost)
		b.ratio("EXHSET"+at, db.write.micros(), base.write.micros(), " µs", sameCost)
		b.ratio("HMGET straight to Redis"+at, db.native.micros(), base.native.micros(), " µs", noTarget)
		b.ratio("An expired field"+at, db.perExpired, base.perExpired, " µs", sameCost)
	}
}
