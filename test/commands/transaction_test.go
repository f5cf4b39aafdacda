package commands

import (
	"slices"
	"sync"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestTransactionsFollowRedisRules(t *testing.T) {
	t.Parallel()
	const aborted = "-EXECABORT Transaction discarded because of previous errors."
	checkDirect(t,
		example{"native and extended commands mix", `
			MULTI -> +OK
			EXHSET k f 1 EX 500 -> +QUEUED
			SET n 1 -> +QUEUED
			CAS n 1 2 -> +QUEUED
			INCR n -> +QUEUED
			RENAME k j -> +QUEUED
			EXHINCRBY j f 1 -> +QUEUED
			EXHSCAN j ^ "" -> +QUEUED
			HSET h f v -> +QUEUED
			TYPE j -> +QUEUED
			DBSIZE -> +QUEUED
			PING -> +QUEUED
			EXEC -> [:1 +OK :1 :3 +OK :2 [+"" [$f $2]] :1 +tairhash- :3 +PONG]`},
		example{"an error at run time fails one command", `
			MULTI -> +OK
			EXHSET k f v -> +QUEUED
			EXHSET k f w VER 9 -> +QUEUED
			EXHSET k f w BOGUS -> +QUEUED
			EXHMSET k f w g -> +QUEUED
			EXGET k -> +QUEUED
			EXHGET k f -> +QUEUED
			EXEC -> [:1 STALE SYNTAX -ERR wrong number of arguments for 'exhmset' command WRONGTYPE $v]`},
		example{"an error while queueing fails them all", `
			MULTI -> +OK
			EXHSET k f v -> +QUEUED
			NOSUCHCOMMAND -> -ERR unknown command...
			EXSET s v -> +QUEUED
			EXEC -> ` + aborted + `
			MULTI -> +OK
			EXHSET k f v -> +QUEUED
			GET -> -ERR wrong number of arguments for 'get' command
			EXEC -> ` + aborted + `
			MULTI -> +OK
			SET n v -> +QUEUED
			EXHGET k -> -ERR wrong number of arguments for 'exhget' command
			EXEC -> ` + aborted + `
			DBSIZE -> :0`},
		example{"DISCARD and an empty EXEC", `
			MULTI -> +OK
			EXHSET k f v -> +QUEUED
			DISCARD -> +OK
			MULTI -> +OK
			EXEC -> []
			EXISTS k -> :0
			EXEC -> -ERR EXEC without MULTI
			DISCARD -> -ERR DISCARD without MULTI`},
		example{"SELECT inside takes effect at EXEC", `
			MULTI -> +OK
			EXHSET k f zero -> +QUEUED
			SELECT 2 -> +QUEUED
			EXHSET k f two -> +QUEUED
			EXEC -> [:1 +OK :1]
			EXHGET k f -> $two
			MULTI -> +OK
			SELECT 0 -> +QUEUED
			DISCARD -> +OK
			EXHGET k f -> $two
			SELECT 0 -> +OK
			EXHGET k f -> $zero`},
		example{"MULTI and WATCH do not nest", `
			MULTI -> +OK
			MULTI -> -ERR ...
			WATCH k -> -ERR ...
			DISCARD -> +OK`},
	)
}

func TestWATCHSeesEveryChangeAndNothingElse(t *testing.T) {
	t.Parallel()
	onBothStores(t, noBackground, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		const broken, kept = "nil-array", "[:1]"
		for change, want := range map[string]string{
			"EXHSET h f 2": broken, "EXHSET h g 1": broken, "EXHINCRBY h f 1": broken, "EXHSETVER h f 9": broken,
			"EXHEXPIRE h f 900": broken, "EXHPERSIST h f": broken, "EXHDEL h f": broken, "DEL h": broken,
			"RENAME h j": broken, "EXSET s 2": broken, "EXSETVER s 9": broken, "EXGAE s EX 900": broken,
			"EXCAD s 1": broken, "CAS n 1 2": broken,

			"EXHGET h f": kept, "EXHGETALL h": kept, "EXHSCAN h ^ x": kept, "EXHSET other f 1 EX 9": kept,
			"EXHSET h f 2 NX": kept, "EXHSET h f 2 VER 9": kept, "EXHINCRBY h f 5 MAX 2": kept,
			"EXHINCRBYFLOAT h f 5 MAX 2": kept, "EXHDEL h none": kept, "EXGET s": kept, "EXCAS s 2 9": kept,
			"EXINCRBY s 5 MAX 2": kept, "EXINCRBYFLOAT s 5 MAX 2": kept, "CAS n 9 2": kept, "HSET h f 2": kept,
		} {
			t.Run(change, func(t *testing.T) {
				c := fresh(t, proxy)
				run(t, c, `
					EXHSET h f 1 EX 500 -> :1
					EXSET s 1 -> +OK
					SET n 1 -> +OK
					WATCH h s n -> +OK
					EXHGET h f -> $1`)
				proxy.Dial(t).Do(harness.Words(change)...)
				run(t, c, "MULTI -> +OK\nEXHSET mine f v -> +QUEUED\nEXEC -> "+want)
				c.Expect("EXISTS mine", map[string]string{broken: ":0", kept: ":1"}[want])
			})
		}
	})
}

func TestWATCHEndsWithUNWATCHOrDISCARDOrEXEC(t *testing.T) {
	t.Parallel()
	var examples []example
	for name, ending := range map[string]string{
		"UNWATCH": "UNWATCH -> +OK", "DISCARD": "MULTI -> +OK\nDISCARD -> +OK", "EXEC": "MULTI -> +OK\nEXEC -> []",
	} {
		examples = append(examples, example{name, "WATCH k -> +OK\n" + ending + `
			EXHSET k f v -> :1
			MULTI -> +OK
			EXHGET k f -> +QUEUED
			EXEC -> [$v]`})
	}
	checkDirect(t, examples...)
}

func TestTransactionsAreAtomicAcrossProxies(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	frames := harness.Encode([]string{"MULTI"}, []string{"EXHINCRBY", "h", "f", "1"}, []string{"INCR", "n"},
		[]string{"EXINCRBY", "s", "1"}, []string{"HINCRBY", "native", "f", "1"}, []string{"EXHVER", "h", "f"}, []string{"EXEC"})
	var clients sync.WaitGroup
	for _, proxy := range []*harness.Proxy{proxyFor(t, redis), proxyFor(t, redis)} {
		for range 3 {
			c := proxy.Dial(t)
			clients.Go(func() {
				for range 50 {
					var reply harness.Reply
					err := c.TryWrite(frames)
					for read := 0; read < 7 && err == nil; read++ {
						reply, err = c.TryRead()
					}
					counts := reply.Strings()
					if err != nil || len(counts) != 5 || len(slices.Compact(counts)) != 1 {
						t.Errorf("the counters of one transaction differ: %v %v", reply, err)
						return
					}
				}
			})
		}
	}
	clients.Wait()
	redis.Dial(t).Expect("GET n", "$300")
}
