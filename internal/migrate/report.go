package migrate

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
)

// wording is what differs between the reports of the commands.
type wording struct {
	done    string // what happened to a key, as a past participle
	skipped string // why a key was skipped
	advice  string // what to do about skipped keys; only if there is any are they listed
	lossy   bool   // versions and deadlines are dropped
}

type tally struct{ hashes, fields, strings, deadlinesDropped int64 }

// Summary is the outcome of a run. The zero value is that of one that did not start.
type Summary struct {
	words   wording
	dryRun  bool
	elapsed time.Duration

	tally
	skipped, gone, failed int64
	leftAlone             map[string]int64 // by type
}

// Started reports whether the run got as far as looking at keys.
func (s Summary) Started() bool { return s.words.done != "" }

// Failed returns the number of keys that failed.
func (s Summary) Failed() int64 { return s.failed }

// Done returns the number of keys that were copied or converted, or in a dry run would be.
func (s Summary) Done() int64 { return s.hashes + s.strings }

// Print writes the summary for a person to read.
func (s Summary) Print(out io.Writer) {
	if !s.Started() {
		return
	}
	line := func(label string, n int64, detail string) {
		if n > 0 && detail != "" {
			detail = " (" + detail + ")"
		} else {
			detail = ""
		}
		fmt.Fprintf(out, "%-19s %d%s\n", label+":", n, detail)
	}
	if s.dryRun {
		fmt.Fprintln(out, "Nothing was written. A real run would give:")
	}
	made := fmt.Sprintf("hashes %d, their fields %d", s.hashes, s.fields)
	if s.strings > 0 {
		made += fmt.Sprintf(", strings %d", s.strings)
	}
	line("keys "+s.words.done, s.Done(), made)
	if s.words.lossy {
		line("versions dropped", s.fields, "")
		line("deadlines dropped", s.deadlinesDropped, "")
	}
	line("keys skipped", s.skipped, strings.TrimSuffix(s.words.skipped+"; "+s.words.advice, "; "))
	var types []string
	var others int64
	for _, name := range slices.Sorted(maps.Keys(s.leftAlone)) {
		types, others = append(types, fmt.Sprintf("%s %d", name, s.leftAlone[name])), others+s.leftAlone[name]
	}
	line("keys left alone", others, strings.Join(types, ", "))
	line("keys gone", s.gone, "expired or deleted during the run")
	line("keys failed", s.failed, "")
	fmt.Fprintf(out, "%-19s %v\n", "time:", s.elapsed.Round(time.Millisecond))
}

// mostSkipsListed keeps a repeated run from listing every key.
const mostSkipsListed = 20

// report collects what a run's workers did, and shows it as they go.
type report struct {
	log     io.Writer
	verbose bool
	began   time.Time

	mu      sync.Mutex
	summary Summary
	bar     *progressbar.ProgressBar // nil unless log is a terminal
	seen    int64
	handled int64
}

// newReport starts a report on a walk over about total keys.
func newReport(options Options, words wording, total int64) *report {
	r := &report{
		log: options.Log, verbose: options.Verbose, began: time.Now(),
		summary: Summary{words: words, dryRun: options.DryRun, leftAlone: map[string]int64{}},
	}
	if options.ProgressBar && total > 0 {
		r.bar = progressbar.NewOptions64(total,
			progressbar.OptionSetWriter(options.Log), progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionSetWidth(25), progressbar.OptionShowCount(), progressbar.OptionSetRenderBlankState(true))
	}
	return r
}

func (r *report) update(change func(s *Summary)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.summary)
}

// note writes a line about a key. It needs r.mu. The bar's own errors are those of a closed
// terminal, which is no reason to stop.
func (r *report) note(what string, db int, key, detail string) {
	if r.bar != nil {
		_ = r.bar.Clear()
	}
	fmt.Fprintf(r.log, "%s: db %d key %q%s\n", what, db, key, detail)
}

// advance counts keys that the walk has passed.
func (r *report) advance(keys int) {
	r.update(func(*Summary) {
		r.seen += int64(keys)
		if r.bar != nil {
			// The total is an estimate, and a bar that is full stops drawing.
			_ = r.bar.Set64(min(r.seen, r.bar.GetMax64()-1))
		}
	})
}

// moved counts fields, which shows life while the walk stays on one large key.
func (r *report) moved(fields int) {
	r.update(func(*Summary) {
		r.handled += int64(fields)
		if r.bar != nil {
			r.bar.Describe(fmt.Sprintf("%d fields", r.handled))
		}
	})
}

func (r *report) done(db int, key string, t tally) {
	r.update(func(s *Summary) {
		s.tally = tally{s.hashes + t.hashes, s.fields + t.fields, s.strings + t.strings, s.deadlinesDropped + t.deadlinesDropped}
		if r.verbose && s.dryRun {
			r.note("would be "+s.words.done, db, key, "")
		} else if r.verbose {
			r.note(s.words.done, db, key, "")
		}
	})
}

func (r *report) skipped(db int, key string) {
	r.update(func(s *Summary) {
		s.skipped++
		switch listed := s.words.advice != ""; {
		case r.verbose, listed && s.skipped <= mostSkipsListed:
			r.note("skipped", db, key, ": "+s.words.skipped)
		case listed && s.skipped == mostSkipsListed+1:
			r.note("skipped", db, key, ": "+s.words.skipped+" (--verbose lists any more)")
		}
	})
}

func (r *report) gone(db int, key string) {
	r.update(func(s *Summary) {
		if s.gone++; r.verbose {
			r.note("gone", db, key, "")
		}
	})
}

func (r *report) failed(db int, key string, err error) {
	r.update(func(s *Summary) {
		s.failed++
		r.note("failed", db, key, ": "+err.Error())
	})
}

func (r *report) leftAlone(kind string) { r.update(func(s *Summary) { s.leftAlone[kind]++ }) }

// close removes the bar and returns the summary. The workers have ended.
func (r *report) close() Summary {
	if r.bar != nil {
		_ = r.bar.Clear()
	}
	r.summary.elapsed = time.Since(r.began)
	return r.summary
}
