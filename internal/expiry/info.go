package expiry

import (
	"strconv"
	"strings"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// This file reads INFO, whose counters show in one command that there is no need to look at keys.

var (
	// These commands can bring a key of any type to a name.
	keyMovers = []string{"restore", "restore-asking", "rename", "renamenx", "move", "copy", "swapdb", "debug", "replicaof", "slaveof"}
	// indexWriters can give an index an earlier deadline.
	indexWriters = append([]string{"zadd"}, keyMovers...)
	// hashWriters can give a hash a deadline, or take one away.
	hashWriters = append([]string{"hset", "hmset", "hsetnx", "hsetex", "hdel", "hgetdel"}, keyMovers...)
)

// callWatch tells from INFO commandstats whether any of some commands has run, in a script or not.
type callWatch struct {
	commands []string
	calls    int64
	infos    int64
}

// ran compares a reply with the one before. When in doubt it reports true.
func (w *callWatch) ran(commandstats resp.Value) bool {
	var calls, infos int64
	for line := range strings.Lines(commandstats.Text()) {
		name, counts, _ := strings.Cut(strings.TrimPrefix(line, "cmdstat_"), ":calls=")
		count, _, _ := strings.Cut(counts, ",")
		n, _ := strconv.ParseInt(count, 10, 64)
		if name == "info" {
			infos = n
		}
		for _, command := range w.commands {
			if name == command {
				calls += n
			}
		}
	}
	// The last reading was itself a call of INFO. If that does not show, the counters were reset or are not kept.
	counting := w.infos > 0 && infos > w.infos
	same := counting && calls == w.calls
	w.calls, w.infos = calls, infos
	return !same
}

// keysLost returns how many keys have expired or been evicted, from INFO stats. It reports false if that does not say.
func keysLost(stats resp.Value) (int64, bool) {
	expired, err := strconv.ParseInt(stats.InfoField("expired_keys"), 10, 64)
	evicted, _ := strconv.ParseInt(stats.InfoField("evicted_keys"), 10, 64)
	return expired + evicted, err == nil
}

// dataVersion returns a text that differs after any change to the data, or "" if INFO does not tell.
func dataVersion(persistence, stats resp.Value) string {
	changes := persistence.InfoField("rdb_changes_since_last_save")
	lost, known := keysLost(stats)
	if changes == "" || !known {
		return ""
	}
	return changes + " " + persistence.InfoField("rdb_last_save_time") + " " + strconv.FormatInt(lost, 10)
}

const (
	// Servers that do not list their databases are taken to have Redis's default number.
	defaultDatabases = 16
	unknownSize      = -1
)

// databases returns the number of keys in each database that has any, from INFO keyspace.
func databases(keyspace resp.Value, onlyFirst bool) map[int]int {
	sizes := map[int]int{}
	if !strings.Contains(keyspace.Text(), "# Keyspace") {
		for db := range defaultDatabases {
			if db == 0 || !onlyFirst {
				sizes[db] = unknownSize
			}
		}
	}
	for line := range strings.Lines(keyspace.Text()) {
		if name, counts, ok := strings.Cut(strings.TrimPrefix(line, "db"), ":keys="); ok {
			keys, _, _ := strings.Cut(counts, ",")
			db, _ := strconv.Atoi(name)
			sizes[db], _ = strconv.Atoi(keys)
		}
	}
	return sizes
}
