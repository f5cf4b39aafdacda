// Command tairproxy gives stock Redis the TairHash and TairString commands.
package main

import (
	"fmt"
	"os"
	"runtime/debug"

	"github.com/alecthomas/kong"
	"github.com/redis/go-redis/v9/logging"
)

// version is set by the linker in a release.
var version string

const description = `A proxy that gives stock Redis the TairHash and TairString commands.

Run "tairproxy --upstream redis://host:6379" and point your clients at 127.0.0.1:6380.
Without --upstream it serves an in-memory store, for trying things out.
"tairproxy serve --help" lists the flags; each is also the environment variable shown beside it.`

type commandLine struct {
	Version kong.VersionFlag `help:"Print the version and exit." env:"-"`

	Serve  serveCommand  `cmd:"" default:"withargs" help:"Run the proxy. This is the default."`
	Check  checkCommand  `cmd:"" help:"Say whether a Redis will do, and how to fix what will not; exit 0 if so."`
	Health healthCommand `cmd:"" help:"Ask a running proxy whether it is ready; exit 0 if so."`

	Import  importCommand  `cmd:"" help:"Copy the TairHashes and TairStrings of a live server into Redis."`
	Convert convertCommand `cmd:"" help:"Turn native hashes into TairHashes, or back."`
}

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); version == "" && ok {
		return info.Main.Version
	}
	return version
}

func main() {
	// go-redis would write unstructured lines of its own; its errors are reported where they arise.
	logging.Disable()
	parser := kong.Must(new(commandLine),
		kong.Name("tairproxy"), kong.Description(description), kong.DefaultEnvars("TAIRPROXY"),
		kong.Vars{"version": "tairproxy " + buildVersion()})
	ctx, err := parser.Parse(os.Args[1:])
	if err != nil {
		fmt.Fprintf(os.Stderr, "tairproxy: %s\nRun \"tairproxy --help\" for usage.\n", hidePasswords(err.Error()))
		os.Exit(2)
	}
	if err := ctx.Run(); err != nil {
		fmt.Fprintf(os.Stderr, "tairproxy: %s\n", hidePasswords(err.Error()))
		os.Exit(1)
	}
}
