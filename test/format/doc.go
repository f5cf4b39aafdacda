// Package format pins what tairproxy stores. testdata holds each format version as commands for stock
// Redis, and every build must read all of it. A new version adds files and changes none.
package format
