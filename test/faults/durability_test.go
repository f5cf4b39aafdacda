package faults

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// estate is data of every kind, written with relative times: a server that replayed the commands
// instead of their effects would arrive at other deadlines.
type estate struct {
	stored         map[string]string // each key's native contents
	stringDeadline [2]int64          // the earliest and the latest that it can be
}

var estateHashes = []string{"small", "large"}

func writeEstate(t *testing.T, c, direct *harness.Client) estate {
	t.Helper()
	pad(c, "large", largePadding)
	for _, key := range estateHashes {
		c.Script(strings.ReplaceAll(`
			EXHSET KEY text "\x00\xff\r\n" EX 9000 -> :1
			EXHSET KEY wide v ABS 9223372036854775806 -> :1
			EXHINCRBY KEY count 5 -> :5
			EXHINCRBYFLOAT KEY count 0.25 PX 7000000 -> $5.25
			EXHSET KEY deleted v -> :1
			EXHDEL KEY deleted -> :1
			EXHSET KEY retired v PXAT 1 -> :1
			EXHDEL KEY retired -> :0
			EXHSCAN KEY ^ "" COUNT 1 -> [$text [$count $5.25]]
			EXHSET KEY due v PX 1 -> :1`, "KEY", key))
	}
	e := estate{stored: map[string]string{}}
	e.stringDeadline[0] = serverTime(t, direct) + 9_000_000
	c.Expect("EXSET string v ABS 7 FLAGS 3 EX 9000", "+OK")
	e.stringDeadline[1] = serverTime(t, direct) + 9_000_000
	for _, key := range append([]string{"string"}, estateHashes...) {
		e.stored[key] = direct.Must("HGETALL", key).Sorted(2).String()
	}
	return e
}

// verify checks the estate on redis, through a client of a proxy in front of it.
func (e estate) verify(t *testing.T, c *harness.Client, redis *harness.Redis, sweeperFlags []string) {
	t.Helper()
	direct, heard := redis.Dial(t), listen(t, redis)
	c.Await("EXGET string WITHFLAGS", "[$v :7 :3]")
	for key, want := range e.stored {
		harness.Match(t, "the stored "+key, direct.Do("HGETALL", key).Sorted(2), want)
	}
	before := serverTime(t, direct)
	left := c.Must("PTTL", "string")
	harness.Match(t, "PTTL", left, fmt.Sprintf(":%d..%d", e.stringDeadline[0]-serverTime(t, direct), e.stringDeadline[1]-before))

	proxyFor(t, redis.Addr, sweeperFlags...)
	heard.expect("small due", "large due")
	for _, key := range estateHashes {
		c.Script(strings.ReplaceAll(`
			EXHMGETWITHVER KEY text count deleted retired due -> [[$"\x00\xff\r\n" :1] [$5.25 :2] nil nil nil]
			EXHTTL KEY text -> :8900..9000
			EXHTTL KEY count -> :6900..7000
			EXHSET KEY wide w VER 9223372036854775806 -> :0
			EXHVER KEY wide -> :9223372036854775807
			EXHSCAN KEY > count COUNT 2 -> [... [$text $"\x00\xff\r\n" $wide $w]]`, "KEY", key))
	}
}

var alwaysSync = []string{"--appendonly", "yes", "--appendfsync", "always"}

func TestDataIsWholeAfterRedisIsKilled(t *testing.T) {
	t.Parallel()
	for name, way := range map[string]struct {
		args []string
		save func(direct *harness.Client)
	}{
		"AOF": {alwaysSync, func(*harness.Client) {}},
		"rewritten AOF": {alwaysSync, func(direct *harness.Client) {
			direct.Must("BGREWRITEAOF")
			direct.Await("INFO persistence", `...aof_rewrite_in_progress:0\r\naof_rewrite_scheduled:0...`)
		}},
		"RDB": {nil, func(direct *harness.Client) { direct.Must("SAVE") }},
	} {
		t.Run(name, func(t *testing.T) {
			redis := harness.StartRedis(t, way.args...)
			c, direct := proxyFor(t, redis.Addr, noBackground...).Dial(t), redis.Dial(t)
			e := writeEstate(t, c, direct)
			way.save(direct)
			redis.Restart(t)
			e.verify(t, c, redis, noRepair)
		})
	}
}

func TestDataIsWholeOnAPromotedReplica(t *testing.T) {
	t.Parallel()
	master := harness.StartRedis(t)
	replica, relay := harness.StartReplica(t, master), harness.StartRelay(t, master.Addr)
	c := proxyFor(t, relay.Addr, noBackground...).Dial(t)
	e := writeEstate(t, c, master.Dial(t))
	harness.AwaitSync(t, master, replica)
	master.Kill()
	replica.Dial(t).Must("REPLICAOF", "NO", "ONE")
	relay.Retarget(replica.Addr)
	e.verify(t, c, replica, noRepair)
}

func TestCrashInMidPipelineKeepsEveryAcknowledgedWriteAndNoHalfOfOne(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, alwaysSync...)
	proxy := proxyFor(t, redis.Addr)
	for round := range 3 {
		c, key := proxy.Dial(t), fmt.Sprint("k", round)
		c.Await("EXHLEN "+key, ":0")
		const depth = 2000
		commands := make([][]string, depth)
		for i := range commands {
			commands[i] = words("EXHMSETWITHOPTS %s a %d 0 9000 b %[2]d 0 9000", key, i+1)
		}
		c.Write(harness.Encode(commands...))
		c.ExpectRead("+OK")
		redis.Kill()
		acknowledged, uncertain := 1, 0
		for range depth - 1 {
			switch reply := c.Read(); {
			case reply.Matches("+OK"):
				acknowledged++
			case reply.Matches(fateUnknown):
				uncertain++
			default:
				harness.Match(t, "a write to a dead server", reply, notSent)
			}
		}
		redis.Restart(t)
		c.Await("EXHVER "+key+" a", fmt.Sprintf(":%d..%d", acknowledged, acknowledged+uncertain))
		n := c.Must("EXHVER", key, "a").Int
		c.Expect("EXHMGETWITHVER "+key+" a b", fmt.Sprintf("[[$%d :%[1]d] [$%[1]d :%[1]d]]", n))
	}
}

// MIGRATE runs between the two servers, so nothing arrives but the users' keys.
func TestOneNativeKeyCarriesValuesVersionsAndDeadlines(t *testing.T) {
	t.Parallel()
	from, to := harness.StartRedis(t), harness.StartRedis(t)
	direct := from.Dial(t)
	e := writeEstate(t, proxyFor(t, from.Addr, noBackground...).Dial(t), direct)
	direct.Expect(fmt.Sprintf(`MIGRATE 127.0.0.1 %d "" 0 30000 KEYS small large string`, to.Port), "+OK")
	// MIGRATE sends the time that a key has left, and so adds its own duration to the key's deadline.
	e.stringDeadline[1] = serverTime(t, direct) + 9_000_000
	e.verify(t, proxyFor(t, to.Addr, noBackground...).Dial(t), to, eagerRepair)
}
