package format

import (
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

const (
	refusal = "-ERR the key is in a stored format that this version of tairproxy does not know..."
	// Version 1 would read this as an expired entry.
	expiredEntry = "\xf8\x00\x00\x00\x00\x00\x01\x00\x00\x00\x01v"
)

var everyCommand = strings.Split(`EXHSET k v 1; EXHSETNX k new 1; EXHMSET k v 1; EXHMSETWITHOPTS k v 1 0 5; EXHINCRBY k v 1;
	EXHINCRBYFLOAT k v 1; EXHEXPIRE k v 5; EXHPEXPIRE k v 5; EXHEXPIREAT k v 5; EXHPEXPIREAT k v 5; EXHPERSIST k v;
	EXHTTL k v; EXHPTTL k v; EXHVER k v; EXHSETVER k v 5; EXHGET k v; EXHMGET k v; EXHGETWITHVER k v; EXHMGETWITHVER k v;
	EXHEXISTS k v; EXHSTRLEN k v; EXHLEN k; EXHLEN k NOEXP; EXHKEYS k; EXHVALS k; EXHGETALL k; EXHGETALLWITHVER k;
	EXHDEL k v; EXHDELWITHVER k v 0; EXHSCAN k 0; EXHSCANUNORDER k 0; EXHSCAN k ^ ""; EXSET k 1; EXGET k; EXSETVER k 5;
	EXINCRBY k 1; EXINCRBYFLOAT k 1; EXCAS k 1 1; EXCAD k 1; EXAPPEND k 1; EXPREPEND k 1; EXGAE k EX 5`, ";")

func TestUnknownVersionIsRefusedAndLeftUntouched(t *testing.T) {
	t.Parallel()
	for _, marker := range []string{"H2", "H2stamp", "S2", "X1", "H", ""} {
		t.Run("marker "+marker, func(t *testing.T) {
			redis := harness.StartRedis(t)
			direct := redis.Dial(t)
			// The key "large" of the fixture turns into one that a later release wrote, indexes and all.
			load(t, direct, "v1.redis", "v1-standalone.redis")
			direct.Must("HSET", "large", "\xfftairproxy", marker, "v", expiredEntry)
			keys := append(direct.Must("KEYS", "__tairproxy:*:large").Strings(), "large")
			watcher := redis.Dial(t)
			watcher.Must(append([]string{"WATCH"}, keys...)...)

			c := proxyFor(t, redis, "--repair-interval", "20ms", "--repair-share", "0.5").Dial(t)
			for _, line := range everyCommand {
				command := harness.Words(line)
				command[1] = "large"
				harness.Match(t, line, c.Do(command...), refusal)
				harness.Match(t, line+" in a script", c.Do(harness.AsScript(command)...), refusal)
			}
			c.Expect("HSET large v 1", "-...")

			// The sweeper gets past the key, and the repair scan goes round more than once.
			direct.Await("HEXISTS user:{7} due", ":0")
			for range 3 {
				direct.Must("HSET", "unfiled", "\xfftairproxy", "H1", "f", expiredEntry)
				direct.Await("EXISTS unfiled", ":0")
			}
			watcher.Script("MULTI -> +OK\nEXEC -> []")
			direct.Expect("ZSCORE __tairproxy:due large", "$...")
		})
	}
}
