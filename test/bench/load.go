package main

import (
	"context"
	"encoding/csv"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

const (
	loadClients = 50
	value       = "0123456789abcdefghijklmnopqrstuv"
	// random is where redis-benchmark puts a number, written as name writes it.
	random = "__rand_int__"
	// hour, in milliseconds, is a TTL that outlasts the run.
	hour = "3600000"
)

// load is one redis-benchmark command against one subject, and its results by round.
type load struct {
	*subject
	command  string // split at spaces
	keyspace int    // each random is below it
	depth    int
	clients  int
	requests int // of the next run

	rate               sample // commands a second
	p50, p99           sample // ms
	redisCPU, proxyCPU sample // µs a command
}

func (s *subject) load(command string, keyspace, depth int) *load {
	return &load{subject: s, command: command, keyspace: keyspace, depth: depth, clients: loadClients}
}

func (l *load) verb() string { return strings.Fields(l.command)[0] }

// micros returns the wall time per command.
func (l *load) micros() sample { return slices.Repeat(sample{1e6}, len(l.rate)).over(l.rate) }

// interleave runs every load once a round, in alternating order, so that drift favours none.
func (b *bench) interleave(loads ...*load) {
	loads = slices.Clone(loads)
	for _, l := range loads {
		b.warmUp(l)
	}
	for range b.Rounds {
		for _, l := range loads {
			b.runTimed(l)
		}
		slices.Reverse(loads)
	}
}

// warmUp makes a short run, which is not recorded, to learn how many requests fill --run-time.
func (b *bench) warmUp(l *load) {
	trial := *l
	trial.requests = max(b.scaled(5000), 8*l.clients*l.depth)
	b.runTimed(&trial)
	l.requests = trial.requests
}

// runTimed runs a load and sizes its next run to --run-time.
func (b *bench) runTimed(l *load) {
	b.runOnce(l)
	l.requests = max(int(l.rate[len(l.rate)-1]*b.RunTime.Seconds()), 8*l.clients*l.depth)
}

// runOnce relies on redis-benchmark to exit with a failure at the first error reply.
func (b *bench) runOnce(l *load) {
	host, port, err := net.SplitHostPort(l.addr)
	b.check(err)
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute+10*b.RunTime)
	defer cancel()
	cmd := exec.CommandContext(ctx, harness.Tool(b.t, "redis-benchmark"), append([]string{
		"--csv", "-h", host, "-p", port, "-c", strconv.Itoa(l.clients), "-P", strconv.Itoa(l.depth),
		"-n", strconv.Itoa(l.requests), "-r", strconv.Itoa(l.keyspace), "--dbnum", strconv.Itoa(l.db),
	}, strings.Fields(l.command)...)...)
	var stderr strings.Builder
	cmd.Stderr = &stderr

	redisBefore, proxyBefore := b.redisCPU(l.nodes...), b.proxyCPU(l.subject)
	output, err := cmd.Output()
	if err != nil {
		b.t.Fatalf("%s against %s: %v\n%s", cmd, l.name, err, &stderr)
	}
	perCommand := 1e6 / float64(l.requests)
	l.redisCPU = append(l.redisCPU, (b.redisCPU(l.nodes...)-redisBefore)*perCommand)
	l.proxyCPU = append(l.proxyCPU, (b.proxyCPU(l.subject)-proxyBefore)*perCommand)

	rows, err := csv.NewReader(strings.NewReader(string(output))).ReadAll()
	if err != nil || len(rows) != 2 || !slices.Contains(rows[0], "p99_latency_ms") {
		b.t.Fatalf("cannot read this output; redis-benchmark must be 6.2 or later:\n%s", output)
	}
	column := func(name string) float64 { return b.float(rows[1][slices.Index(rows[0], name)]) }
	l.rate = append(l.rate, column("rps"))
	l.p50 = append(l.p50, column("p50_latency_ms"))
	l.p99 = append(l.p99, column("p99_latency_ms"))
}

// details writes all that was measured of each load.
func (b *bench) details(loads ...*load) {
	b.table("Command", "Through", "Clients", "Depth", "Commands a second", "p50 ms", "p99 ms", "Redis CPU µs", "Proxy CPU µs")
	for _, l := range loads {
		proxyCPU := ""
		if l.process != nil {
			proxyCPU = l.proxyCPU.format("")
		}
		b.row(l.verb(), l.name, count(l.clients), count(l.depth),
			l.rate.format(""), l.p50.format(""), l.p99.format(""), l.redisCPU.format(""), proxyCPU)
	}
}

// name is the 12-byte name of a key or a field.
func name(n int) string { return fmt.Sprintf("%012d", n) }

// dataset is a number of keys, named prefix + name(i), with the same fields in each.
type dataset struct {
	prefix       string
	keys, fields int
}

func (d dataset) key(i int) string { return d.prefix + name(i) }
func (d dataset) size() int        { return d.keys * d.fields }

func (d dataset) String() string {
	if d.keys == 1 {
		return count(d.fields) + " fields in one key"
	}
	return count(d.size()) + " fields in " + count(d.keys) + " keys"
}

// send runs n commands in pipelines and fails on an error reply.
func (b *bench) send(c *harness.Client, n int, command func(i int) []string) {
	const argumentsInFlight = 20_000
	for i := 0; i < n; {
		var batch [][]string
		for arguments := 0; i < n && arguments < argumentsInFlight; i++ {
			args := command(i)
			batch, arguments = append(batch, args), arguments+len(args)
		}
		for j, reply := range c.Pipeline(batch...) {
			if reply.IsError() {
				b.t.Fatalf("%.200s: %v", harness.Line(batch[j]...), reply)
			}
		}
	}
}

// fill writes each field with a command of its own: verb key field value options.
func (b *bench) fill(s *subject, d dataset, verb string, options ...string) {
	b.send(s.client, d.size(), func(i int) []string {
		return append([]string{verb, d.key(i / d.fields), name(i % d.fields), value}, options...)
	})
}

// fillInBulk writes many TairHash fields a command, each with a TTL of an hour.
func (b *bench) fillInBulk(s *subject, d dataset) {
	const perCommand = 500
	parts := (d.fields + perCommand - 1) / perCommand
	b.send(s.client, d.keys*parts, func(i int) []string {
		args, first := []string{"EXHMSETWITHOPTS", d.key(i / parts)}, i%parts*perCommand
		for field := first; field < min(first+perCommand, d.fields); field++ {
			args = append(args, name(field), value, "0", "3600")
		}
		return args
	})
	s.client.Expect("EXHLEN "+d.key(d.keys-1), ":"+strconv.Itoa(d.fields))
}

// expectHits makes sure that a read load finds data, since a miss costs less.
func (b *bench) expectHits(l *load) {
	line := strings.ReplaceAll(l.command, random, name(l.keyspace-1))
	if reply := l.client.Must(strings.Fields(line)...); !strings.Contains(reply.Raw, value) {
		b.t.Fatalf("%s through %s gave %v, not the stored value", line, l.name, reply)
	}
}
