// Package operations tests what an operator relies on, through the built binary: probes, shutdown,
// metrics, logs, flags and the preflight check.
package operations
