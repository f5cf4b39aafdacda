package upstream

import (
	"strings"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// Catalog is the server's own table of commands.
type Catalog struct {
	Commands map[string]*CommandInfo
	// Complete says that the server has no other commands, unless a module is loaded later.
	Complete bool
}

// CommandInfo is an entry of the reply to COMMAND.
type CommandInfo struct {
	Arity int
	// The keys are at First, First+Step and so on up to Last, which counts from the end if negative.
	First, Last, Step int
	// Movable says that there may be keys elsewhere, which only the server can find.
	Movable     bool
	Blocking    bool
	Subcommands map[string]*CommandInfo
}

// Catalog returns the latest table. It is empty until Redis has been reached.
func (u *Upstream) Catalog() *Catalog { return u.catalog.Load() }

func parseCatalog(reply resp.Value, complete bool) *Catalog {
	commands := parseEntries(reply)
	return &Catalog{Commands: commands, Complete: complete && len(commands) > 0}
}

func parseEntries(list resp.Value) map[string]*CommandInfo {
	if list.Len() == 0 {
		return nil
	}
	commands := map[string]*CommandInfo{}
	for entry := range list.Items().All {
		info := &CommandInfo{
			Arity: int(entry.At(1).Int()), First: int(entry.At(3).Int()), Last: int(entry.At(4).Int()),
			Step: max(int(entry.At(5).Int()), 1), Subcommands: parseEntries(entry.At(9)),
		}
		for flag := range entry.At(2).Items().All {
			info.Movable = info.Movable || flag.Text() == "movablekeys"
			info.Blocking = info.Blocking || flag.Text() == "blocking"
		}
		name := strings.ToLower(entry.At(0).Text())
		commands[name[strings.LastIndexByte(name, '|')+1:]] = info
	}
	return commands
}

// For returns the entry of the subcommand that args name, if there is one, and otherwise c.
func (c *CommandInfo) For(args [][]byte) *CommandInfo {
	if c != nil && c.Subcommands != nil && len(args) > 1 {
		if sub := c.Subcommands[string(resp.AppendLower(nil, args[1]))]; sub != nil {
			return sub
		}
	}
	return c
}

// Accepts reports whether the command takes so many words, its name included.
func (c *CommandInfo) Accepts(words int) bool {
	return words == c.Arity || c.Arity < 0 && words >= -c.Arity
}

// Keys returns the keys that stand at fixed places in args.
func (c *CommandInfo) Keys(args [][]byte) (keys [][]byte) {
	last := c.Last
	if last < 0 {
		last += len(args)
	}
	for i := c.First; i > 0 && i <= last && i < len(args); i += c.Step {
		keys = append(keys, args[i])
	}
	return keys
}
