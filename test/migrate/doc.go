// Package migrate tests the import and convert subcommands of the built binary.
package migrate
