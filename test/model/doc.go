// Package model compares random command sequences, sent to the binary, with a small in-memory model
// of the commands.
//
// The seed is fixed, so that a failure repeats. To explore further:
//
//	go test ./test/model -rapid.seed=0 -rapid.checks=2000
package model
