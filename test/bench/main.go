// Command bench measures tairproxy beside twemproxy and the TairHash module, and prints a Markdown
// report with each figure next to its target. It needs Linux, redis-server, redis-benchmark and
// nutcracker, and starts its own servers on loopback.
//
//	go run ./test/bench --help
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

type options struct {
	Sections   []string       `default:"${sections}" enum:"${sections}" help:"What to measure, of: ${sections}."`
	Module     netip.AddrPort `placeholder:"127.0.0.1:PORT" help:"A Redis with the TairHash and TairString modules, to compare with. Loopback only. ALL ITS DATA IS FLUSHED."`
	Hexpire    netip.AddrPort `placeholder:"127.0.0.1:PORT" help:"A Redis 7.4 or later, to compare with its HEXPIRE. Loopback only. ALL ITS DATA IS FLUSHED."`
	SlabModule netip.AddrPort `placeholder:"127.0.0.1:PORT" help:"A Redis with TairHash built in slab mode, for the slabs section. Loopback only. ALL ITS DATA IS FLUSHED."`
	Release    string         `type:"existingfile" placeholder:"PATH" help:"The last release's binary, for the slabs and scripts sections to compare with."`
	Proxy      string         `type:"existingfile" placeholder:"PATH" help:"The tairproxy binary. Default: a build of this checkout."`
	ProxyFlags string         `placeholder:"FLAGS" help:"More flags for every proxy, as in --proxy-flags='--threads 2'."`
	Out        string         `default:"dist/bench" help:"The directory for report.md and throughput.svg."`

	Rounds  int           `default:"5" help:"Interleaved rounds of each load. Expiry times get at most three."`
	RunTime time.Duration `default:"600ms" help:"How long one run of redis-benchmark should take."`
	Depths  []int         `default:"1,16" help:"Pipeline depths."`
	Shapes  []string      `default:"wide,small" enum:"wide,small" help:"Shapes of the throughput section: wide is 300 keys of 300 fields, small is 100,000 keys of one."`
	Growth  []int         `default:"100000,1000000,10000000" help:"Fields in the databases of the growth sections."`
	Steady  time.Duration `default:"1m" help:"How long the steady section writes."`
	Idle    time.Duration `default:"25s" help:"How long the idle section watches. It should cover a whole --repair-interval."`
	Scale   float64       `default:"1" help:"Multiplies the numbers of keys, fields and idle clients. The targets are meant for 1."`
}

// Validate is called by kong.
func (o *options) Validate() error {
	if o.Module.IsValid() && !o.Module.Addr().IsLoopback() {
		return errors.New("--module must be a loopback address: the benchmark floods and flushes it")
	}
	if o.Hexpire.IsValid() && !o.Hexpire.Addr().IsLoopback() {
		return errors.New("--hexpire must be a loopback address: the benchmark floods and flushes it")
	}
	if o.SlabModule.IsValid() && !o.SlabModule.Addr().IsLoopback() {
		return errors.New("--slab-module must be a loopback address: the benchmark floods and flushes it")
	}
	notPositive := func(n int) bool { return n <= 0 }
	if o.Rounds <= 0 || o.Scale <= 0 || min(o.RunTime, o.Steady, o.Idle) <= 0 ||
		slices.ContainsFunc(slices.Concat(o.Depths, o.Growth), notPositive) {
		return errors.New("rounds, depths, sizes and durations must be above zero")
	}
	return nil
}

type section struct {
	name    string
	measure func(*bench)
}

var sections = []section{
	{"throughput", (*bench).throughput},
	{"mixes", (*bench).mixes},
	{"floor", (*bench).floor},
	{"repeated", (*bench).repeated},
	{"lone", (*bench).lone},
	{"delay", (*bench).delay},
	{"hexpire", (*bench).hexpire},
	{"guard", (*bench).guard},
	{"unified", (*bench).unified},
	{"memory", (*bench).memory},
	{"scripts", (*bench).scripts},
	{"buffers", (*bench).buffers},
	{"expiry", (*bench).expiry},
	{"steady", (*bench).steady},
	{"large", (*bench).largeHash},
	{"slabs", (*bench).slabs},
	{"growth", func(b *bench) { b.growth(100) }},      // Redis holds each hash as a table,
	{"growth-small", func(b *bench) { b.growth(10) }}, // and here as one block.
	{"idle", (*bench).idle},
	{"repair", (*bench).repair},
	{"cluster", (*bench).cluster},
	{"fleet", (*bench).fleet},
	{"fleet-data", (*bench).fleetData},
	{"stream", (*bench).stream},
	{"cluster-pipeline", (*bench).clusterPipeline},
}

// bench is what a section works with. Servers started on t stop when the section ends.
type bench struct {
	options
	*report
	t harness.TB
}

func parseOptions(args []string) (options, error) {
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	var o options
	_, err := kong.Must(&o, kong.Name("go run ./test/bench"), kong.Vars{"sections": strings.Join(names, ",")},
		kong.Description("Measures tairproxy beside its peers. Run it on a quiet machine.")).Parse(args)
	return o, err
}

func main() {
	log.SetFlags(log.Ltime)
	o, err := parseOptions(os.Args[1:])
	if err == nil {
		err = run(o)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(o options) error {
	if o.Proxy != "" {
		if err := os.Setenv("TAIRPROXY_TEST_BINARY", o.Proxy); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(o.Out, 0o750); err != nil {
		return err
	}
	file, err := os.Create(filepath.Join(o.Out, "report.md"))
	if err != nil {
		return err
	}
	defer file.Close()

	scope := &harness.Scope{}
	b := &bench{options: o, report: &report{out: io.MultiWriter(os.Stdout, file)}, t: scope}
	b.describeRun()
	for _, s := range sections {
		if slices.Contains(o.Sections, s.name) {
			start := time.Now()
			s.measure(b)
			scope.Close()
			log.Printf("%s took %.0f s", s.name, time.Since(start).Seconds())
		}
	}
	b.summarize()
	if scope.Failed() {
		return errors.New("a proxy crashed during the run")
	}
	return nil
}

func (b *bench) describeRun() {
	harness.Binary(b.t) // Builds it now, not during a measurement.
	fmt.Fprintf(b.out, "# Benchmark\n\n`%s`\n\n", strings.Join(append([]string{"go run ./test/bench"}, os.Args[1:]...), " "))
	fmt.Fprintf(b.out, "%s, %d cores shared by the load, the proxies and Redis. %v, %s.\n",
		b.procField("/proc/cpuinfo", "model name"), runtime.NumCPU(), harness.ServerVersion(b.t), runtime.Version())
	fmt.Fprintf(b.out, "Loads come from redis-benchmark: %d clients, %d-byte values, %d interleaved rounds of about %v.\n",
		loadClients, len(value), b.Rounds, b.RunTime)
	fmt.Fprintln(b.out, "A figure is a median, ± half the range of its rounds. A ratio is the median of each round's ratio.")
	if b.Module.IsValid() {
		fmt.Fprintln(b.out, "The module ran as it was configured; its active expiry can be tuned.")
	} else {
		fmt.Fprintln(b.out, "No `--module` was given, so the comparisons with the TairHash module are left out.")
	}
}

// scaled applies --scale to a size.
func (b *bench) scaled(n int) int { return max(1, int(float64(n)*b.Scale)) }

// slowRounds is the number of rounds for a measurement that takes seconds.
func (b *bench) slowRounds() int { return min(b.Rounds, 3) }

func (b *bench) check(err error) {
	if err != nil {
		b.t.Fatalf("%v", err)
	}
}
