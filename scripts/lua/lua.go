// Package lua embeds the Lua sources of the atomic operations.
//
// The files are fragments. Each names on a "-- needs:" line the files of lib/
// whose top-level locals it uses. A script is those helpers, then some files
// of ops/, which each add to the table ops, then one entry point from run/.
// A file of fast/ stands in front of the operation of the same name when that
// has a script to itself.
package lua

import "embed"

// Files holds fast/, lib/, ops/ and run/. Their contents are not a stable interface.
//
//go:embed fast lib ops run
var Files embed.FS
