//go:build race

package harness

// Race reports whether the tests, and so the binary that they build, run under the race detector.
const Race = true
