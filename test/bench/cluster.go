package main

import (
	"fmt"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func (b *bench) cluster() {
	d := dataset{keys: b.scaled(100_000), fields: 1}
	b.heading("Cluster", fmt.Sprintf("Three masters on this machine, with %v. Redis CPU is their sum.", d))
	masters := harness.StartCluster(b.t, 3, 0).Masters
	standard, pipelined := b.proxyOn(masters), b.proxyOn(masters, "--cluster-pipeline")
	standard.name, pipelined.name = "Default", "`--cluster-pipeline`"
	b.fillStrings(pipelined, d.keys)
	b.fill(pipelined, d, "EXHSET", "PX", hour)
	b.expectHits(standard.load(exhget(random, name(0)), d.keys, 1))
	b.contrast(pipelined, standard, d.keys, getCommand, exhget(random, name(0)), exhset(random, name(0)))
	pipelined.process.Kill()

	due := dataset{prefix: "due:", keys: b.scaled(10_000), fields: 1}
	var freeing sample
	for range b.slowRounds() {
		writer := b.proxyOn(masters, "--cluster-pipeline")
		deadline := b.fillDueAtOnce(writer, due)
		writer.process.Kill()
		freeing = append(freeing, b.timeToFree(standard.client, due, deadline).Seconds())
	}
	b.figures()
	b.figure(fmt.Sprintf("Freeing %v written by a proxy that was killed", due), freeing, " s", atMost(5))
}
