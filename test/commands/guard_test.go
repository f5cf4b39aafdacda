package commands

import (
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// hashCommands has a valid call of every native hash command, those of newer servers included.
var hashCommands = strings.Split(`HGET @ f|HMGET @ f none|HGETALL @|HKEYS @|HVALS @|HLEN @|HEXISTS @ f|HSTRLEN @ f|
	HSCAN @ 0|HSCAN @ 0 MATCH none|HRANDFIELD @|HRANDFIELD @ -2 WITHVALUES|HRANDFIELD @ 0|HSET @ f 2|HSETNX @ f 3|
	HINCRBY @ f 9007199254740993|HINCRBYFLOAT @ f 0.1|HMSET @ g 1|HTTL @ FIELDS 2 f none|HPTTL @ FIELDS 1 f|
	HEXPIRE @ 500 FIELDS 1 f|HPEXPIRE @ 500000 NX FIELDS 1 f|HEXPIREAT @ 9999999999 FIELDS 1 f|
	HPEXPIREAT @ 9999999999001 FIELDS 2 f none|HEXPIRETIME @ FIELDS 1 f|HPEXPIRETIME @ FIELDS 1 f|HPERSIST @ FIELDS 1 f|
	HGETEX @ FIELDS 1 f|HSETEX @ FIELDS 1 f 1|HGETDEL @ FIELDS 1 g|HDEL @ f g none`, "|")

var oddHashCommands = strings.Split(`HSET @ "" "" "a\x00" "\xff\r\n" text x|HGET @ ""|HGETALL @|HINCRBY @ text 1|
	HINCRBY @ n x|HINCRBY @ n 9223372036854775807|HINCRBY @ n 1|HINCRBY @ m -9223372036854775808|HINCRBYFLOAT @ text 1|
	HINCRBYFLOAT @ x nan|HINCRBYFLOAT @ x inf|HSET @ f|HSET @ f v g|HMSET @ f v g|HGET @|HGET @ f g|HLEN|HSCAN @ x|
	HSCAN @ 0 COUNT 0|HSCAN @ 0 BOGUS|HSCAN @ 0 NOVALUES|HRANDFIELD @ x|HRANDFIELD @ 1 BOGUS|HEXPIRE @ x FIELDS 1 f|
	HEXPIRE @ 5 FIELDS 2 f|hlen @`, "|")

func withKey(key string, lines ...string) [][]string {
	var commands [][]string
	for _, line := range lines {
		commands = append(commands, harness.Words(strings.ReplaceAll(line, "@", key)))
	}
	return commands
}

func TestNativeHashCommandsRefuseExtendedKeys(t *testing.T) {
	t.Parallel()
	redis, proxy := onRedis(t, noBackground...)
	c, direct := proxy.Dial(t), redis.Dial(t)
	run(t, c, keysOfEveryType)
	indexed(c, "large")
	for _, key := range []string{"tairhash", "tairstring", "large"} {
		for _, args := range withKey(key, hashCommands...) {
			if direct.Must("COMMAND", "INFO", args[0]).Items[0].Null {
				continue // this server lacks the command
			}
			harness.Match(t, harness.Line(args...), c.Do(args...), wrongType)
			harness.Match(t, "in MULTI: "+harness.Line(args...), inTransaction(c, args), wrongType)
		}
	}
	run(t, c, `
		EXHGETALLWITHVER tairhash -> [$f $1 :1]
		EXGET tairstring -> [$1 :1]
		EXHLEN large -> :41`)
}

func TestTheGuardTestsNameEveryHashCommand(t *testing.T) {
	t.Parallel()
	harness.NeedVersion(t, 6, 0, "ACL CAT")
	for _, name := range harness.StartRedis(t).Dial(t).Must("ACL", "CAT", "hash").Strings() {
		if !slices.ContainsFunc(withKey("k", hashCommands...), func(args []string) bool { return strings.EqualFold(args[0], name) }) {
			t.Errorf("hashCommands lacks %s", name)
		}
	}
}

func TestGuardedCommandsAnswerByteForByteAsRedis(t *testing.T) {
	t.Parallel()
	wide := []string{"HSET", "wide"}
	for i := range 10_000 { // more arguments than Lua can unpack
		wide = append(wide, integer(i), "v")
	}
	calls := slices.Concat(hashCommands, oddHashCommands)
	commands := slices.Concat(
		withKey("hash", "HSET @ f 1", "SET string v"), withKey("hash", calls...), withKey("string", calls...),
		withKey("none", hashCommands[:13]...),
		[][]string{wide, append([]string{"HMGET"}, wide[1:]...), append([]string{"HDEL"}, wide[1:]...)},
	)
	for _, protocol := range []string{"2", "3"} {
		t.Run("RESP"+protocol, func(t *testing.T) {
			if protocol == "3" {
				harness.NeedVersion(t, 6, 0, "RESP3")
			}
			redis, proxy := onRedis(t, noBackground...)
			for name, send := range map[string]route{"direct": directly, "multi": inTransaction} {
				record := func(c *harness.Client) (replies []harness.Reply) {
					if protocol == "3" {
						c.Must("HELLO", "3")
					}
					c.Must("FLUSHALL")
					for _, args := range commands {
						replies = append(replies, send(c, args))
					}
					return replies
				}
				want, got := record(redis.Dial(t)), record(proxy.Dial(t))
				for i, args := range commands {
					if got[i].Raw != want[i].Raw || got[i].String() != want[i].String() {
						t.Errorf("%s: %.80s\n  got  %.200v\n  want %.200v", name, harness.Line(args...), got[i], want[i])
					}
				}
			}
		})
	}
}

func TestGuardAndWriteAreOneStep(t *testing.T) {
	t.Parallel()
	redis, proxy := onRedis(t)
	native, extended := proxyFor(t, redis).Dial(t), proxy.Dial(t)
	done := make(chan struct{})
	var writer sync.WaitGroup
	defer writer.Wait()
	defer close(done)
	writer.Go(func() {
		for {
			select {
			case <-done:
				return
			default:
			}
			if _, err := native.TryDo("HSET", "k", "native", "v"); err != nil {
				t.Error(err)
				return
			}
		}
	})
	for range 300 {
		extended.Must("DEL", "k")
		extended.Pipeline([]string{"MULTI"}, []string{"DEL", "k"}, []string{"EXHSET", "k", "f", "v"}, []string{"EXEC"})
		extended.Expect("EXHLEN k", ":1")
	}
}

func TestGuardCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	redis, proxy := onRedis(t, append([]string{"--no-hash-guard"}, noBackground...)...)
	c := proxy.Dial(t)
	run(t, c, `
		EXHSET k f v -> :1
		HLEN k -> :2
		HSET native f v -> :1
		EXHGET native f -> WRONGTYPE
		EXHSET native f v -> WRONGTYPE
		TYPE k -> +tairhash-`)
	redis.Dial(t).Must("CONFIG", "RESETSTAT")
	run(t, c, "HSET native g v -> :1\nHGET native g -> $v")
	for _, extra := range []string{"eval", "evalsha", "multi", "hexists", "hmget"} {
		if calls := redis.Info(t, "cmdstat_"+extra); calls != "" {
			t.Errorf("native commands still cost a call of %s: %s", extra, calls)
		}
	}
}
