package preflight

import (
	"fmt"
	"io"
	"strings"
)

// Verdict says how much a finding matters.
type Verdict string

// The verdicts, as printed.
const (
	OK      Verdict = "ok"
	Warning Verdict = "warning" // the proxy works, with a catch
	Problem Verdict = "PROBLEM" // the proxy will not work properly
)

// Finding is the outcome of one check.
type Finding struct {
	Verdict Verdict
	Topic   string
	Detail  string
	Fix     string // empty when there is nothing to do
}

// Section holds the findings about one server.
type Section struct {
	Server   string
	Findings []Finding
}

// Report has a section for each server.
type Report []Section

// Has reports whether any finding has that verdict.
func (r Report) Has(verdict Verdict) bool {
	for _, section := range r {
		for _, f := range section.Findings {
			if f.Verdict == verdict {
				return true
			}
		}
	}
	return false
}

// Print writes the findings, and a conclusion unless there is a Problem.
func (r Report) Print(out io.Writer) {
	for _, section := range r {
		fmt.Fprintln(out, section.Server)
		for _, f := range section.Findings {
			fmt.Fprintf(out, "  %-8s %-11s %s\n", f.Verdict, f.Topic, f.Detail)
			if f.Fix != "" {
				fmt.Fprintf(out, "  %20s Fix: %s\n", "", f.Fix)
			}
		}
		fmt.Fprintln(out)
	}
	switch {
	case r.Has(Problem):
	case r.Has(Warning):
		fmt.Fprintln(out, "tairproxy can use this Redis, but mind each warning.")
	default:
		fmt.Fprintln(out, "tairproxy can use this Redis.")
	}
}

func sentence(text string) string { return strings.TrimRight(text, ". ,:") + "." }
