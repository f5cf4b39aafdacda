package commands

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// quietSpell is how long a test watches for something that must not happen: several rounds of a sweeper.
const quietSpell = 400 * time.Millisecond

// listener hears the announcements of expired fields.
type listener struct {
	t                   *testing.T
	subscriber, speaker *harness.Client
}

func listen(t *testing.T, addr string) listener {
	t.Helper()
	l := listener{t, harness.Dial(t, addr), harness.Dial(t, addr)}
	l.subscriber.Expect("PSUBSCRIBE tairhash@*", "[$psubscribe $tairhash@* :1]")
	return l
}

func announcement(db int, key, field string) string {
	return fmt.Sprintf("tairhash@%d@%s__:expired %s", db, key, field)
}

// expect waits for these announcements, in any order, and checks that there has been no other.
func (l listener) expect(want ...string) {
	l.t.Helper()
	var got []string
	for range want {
		got = append(got, strings.Join(l.subscriber.Read().Strings()[2:], " "))
	}
	slices.Sort(got)
	if want = slices.Sorted(slices.Values(want)); !slices.Equal(got, want) {
		l.t.Fatalf("announced\n  %.1000s\nwant\n  %.1000s", harness.Line(got...), harness.Line(want...))
	}
	l.speaker.Must("PUBLISH", "tairhash@end", "end")
	l.subscriber.ExpectRead("[$pmessage $tairhash@* $tairhash@end $end]")
}

func TestNamingAnExpiredFieldDeletesAndAnnouncesIt(t *testing.T) {
	t.Parallel()
	onBothStores(t, noBackground, func(t *testing.T, proxy *harness.Proxy, embedded bool) {
		heard := listen(t, proxy.Addr)
		routes := map[string]route{"direct": directly, "multi": inTransaction, "lua": throughLua}
		if embedded {
			delete(routes, "lua")
		}
		for name, send := range routes {
			for command := range strings.SplitSeq(`EXHGET k f|EXHMGET k f f|EXHGETWITHVER k f|EXHMGETWITHVER k f|
				EXHEXISTS k f|EXHSTRLEN k f|EXHVER k f|EXHTTL k f|EXHPTTL k f|EXHSETVER k f 2|EXHPERSIST k f|
				EXHEXPIRE k f 9|EXHDEL k f|EXHDELWITHVER k f 7|EXHSET k f v XX|EXHSCAN k 0|EXHSCAN k ^ x`, "|") {
				t.Run(name+"/"+strings.TrimSpace(command), func(t *testing.T) {
					heard.t = t
					c := fresh(t, proxy)
					run(t, c, "SELECT 5 -> +OK\nEXHSET k f v PXAT 1 -> :1")
					heard.expect()
					if reply := send(c, harness.Words(command)); reply.IsError() {
						t.Fatal(reply)
					}
					c.Expect("EXISTS k", ":0")
					heard.expect(announcement(5, "k", "f"))
				})
			}
		}
	})
}

func TestOnlyExpiryIsAnnounced(t *testing.T) {
	t.Parallel()
	onBothStores(t, noBackground, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		heard := listen(t, proxy.Addr)
		run(t, proxy.Dial(t), `
			EXHSET live f v EX 100 -> :1
			EXHDEL live f -> :1
			EXHSET deleted f v PXAT 1 -> :1
			DEL deleted -> :1
			EXHSET lapsed f v PXAT 1 -> :1
			PEXPIRE lapsed 1 -> :1
			await EXISTS lapsed -> :0
			EXHSET "a\x00b" "\xfftairproxy" v PXAT 1 -> :1
			EXHSET "a\x00b" "\xfftairproxy" w -> :1`)
		heard.expect(announcement(0, "a\x00b", marker))
	})
}

func TestSweeperFreesUntouchedFieldsInEveryDatabase(t *testing.T) {
	t.Parallel()
	onBothStores(t, noRepair, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		forEachShape(t, func(t *testing.T, s shape) {
			c, heard := fresh(t, proxy), listen(t, proxy.Addr)
			var want []string
			for _, db := range []int{0, 7, 15} {
				c.Must("SELECT", strconv.Itoa(db))
				s.apply(c, "k")
				run(t, c, `
					EXHSET k later v EX 500 -> :1
					EXHSET k set v PX 30 -> :1
					EXHINCRBY k counter 1 PX 40 -> :1
					EXHINCRBYFLOAT k float 1 PXAT 1 -> $1
					EXHSET k shortened v EX 500 -> :1
					EXHPEXPIRE k shortened 50 -> :1
					EXHSET k "\xfftairproxy" v PX 20 -> :1`)
				for _, field := range []string{"set", "counter", "float", "shortened", marker} {
					want = append(want, announcement(db, "k", field))
				}
			}
			heard.expect(want...)
			c.Expect("EXHLEN k", integer(s.fields+1))
			expectOrder(t, c, "k", s.fields+1)
		})
	})
}

func TestSweeperTakesOverFromAnotherProxy(t *testing.T) {
	t.Parallel()
	redis, sweeper := onRedis(t, noRepair...)
	heard := listen(t, redis.Addr)
	writer := proxyFor(t, redis, noBackground...)
	c := writer.Dial(t)
	run(t, c, "SELECT 9 -> +OK\nEXHSET running f v PX 30 -> :1")
	heard.expect(announcement(9, "running", "f"))

	sweeper.Kill()
	run(t, c, "SELECT 4 -> +OK\nEXHSET restarted f v PX 30 -> :1")
	writer.Kill()
	proxyFor(t, redis, noRepair...)
	heard.expect(announcement(4, "restarted", "f"))
	redis.Dial(t).Await("INFO keyspace", `$"# Keyspace\r\n"`)
}

func TestSweeperFollowsTheLatestDeadline(t *testing.T) {
	t.Parallel()
	forEachShape(t, func(t *testing.T, s shape) {
		redis, writer := onRedis(t, noBackground...)
		c, heard := writer.Dial(t), listen(t, redis.Addr)
		s.apply(c, "k")
		run(t, c, `
			MULTI -> +OK
			EXHSET k cleared v PX 200 -> +QUEUED
			EXHSET k cleared v -> +QUEUED
			EXHSET k persisted v PX 200 -> +QUEUED
			EXHPERSIST k persisted -> +QUEUED
			EXHSET k extended v PX 200 -> +QUEUED
			EXHEXPIRE k extended 500 -> +QUEUED
			EXHSET k passive v PX 200 -> +QUEUED
			EXHPEXPIRE k passive 250 NOACTIVE -> +QUEUED
			EXHSET k active v PX 200 NOACTIVE -> +QUEUED
			EXHPEXPIRE k active 250 -> +QUEUED
			EXHSET k delayed v PX 200 -> +QUEUED
			EXHPEXPIRE k delayed 450 -> +QUEUED
			EXEC -> [:1 :0 :1 :1 :1 :1 :1 :1 :1 :1 :1 :1]`)
		proxyFor(t, redis, noRepair...)
		heard.expect(announcement(0, "k", "active"), announcement(0, "k", "delayed"))
		c.Expect("EXHLEN k", integer(s.fields+4))
		c.Expect("EXHMGET k cleared persisted extended passive", "[$v $v $v nil]")
	})
}

func TestDeadlinesSurviveGrowingAndShrinking(t *testing.T) {
	t.Parallel()
	redis, writer := onRedis(t, noBackground...)
	c, heard := writer.Dial(t), listen(t, redis.Addr)
	for _, key := range []string{"grown", "shrunk"} {
		c.Must("EXHSET", key, "f", "v", "PX", "50")
		pad(c, key, largePadding)
	}
	c.Must(append([]string{"EXHDEL", "shrunk"}, slices.DeleteFunc(c.Must("EXHKEYS", "shrunk").Strings(),
		func(field string) bool { return field == "f" })...)...)
	proxyFor(t, redis, noRepair...)
	heard.expect(announcement(0, "grown", "f"), announcement(0, "shrunk", "f"))
	c.Expect("DEL grown shrunk", ":1")
	redis.Dial(t).Expect("KEYS *", "[]")
}

func TestEachFieldIsAnnouncedOnceBySeveralProxies(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	proxies := []*harness.Proxy{proxyFor(t, redis), proxyFor(t, redis), proxyFor(t, redis)}
	heard := listen(t, redis.Addr)
	var writes, reads [][]string
	var want []string
	for i := range 1200 {
		key, field := fmt.Sprint("small", i%200), strconv.Itoa(i)
		if i%2 == 0 {
			key = "large"
		}
		writes = append(writes, []string{"EXHSET", key, field, "v", "PX", strconv.Itoa(100 + i%50)})
		if i%3 == 0 {
			reads = append(reads, []string{"EXHGET", key, field})
		}
		want = append(want, announcement(0, key, field))
	}
	proxies[0].Dial(t).Pipeline(writes...)

	// Readers race the three sweepers for the same fields.
	var readers sync.WaitGroup
	for _, proxy := range proxies {
		c := proxy.Dial(t)
		readers.Go(func() {
			for live := true; live; {
				live = false
				for _, read := range reads {
					reply, err := c.TryDo(read...)
					if err != nil || reply.IsError() {
						t.Errorf("%v: %v %v", read, reply, err)
						return
					}
					live = live || !reply.Null
				}
			}
		})
	}
	readers.Wait()
	redis.Dial(t).Await("KEYS *", "[]")
	heard.expect(want...)
}

func TestNOACTIVELeavesAFieldUntilItIsTouched(t *testing.T) {
	t.Parallel()
	onBothStores(t, []string{"--repair-interval", "20ms"}, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		forEachShape(t, func(t *testing.T, s shape) {
			c, heard := fresh(t, proxy), listen(t, proxy.Addr)
			s.apply(c, "k")
			run(t, c, `
				EXHSET k a v PX 1 NOACTIVE -> :1
				EXHINCRBY k b 1 PX 1 NOACTIVE -> :1
				EXHINCRBYFLOAT k c 1 NOACTIVE PX 1 -> $1
				EXHSET k d v -> :1
				EXHPEXPIREAT k d 1 NOACTIVE -> :1
				EXHSET k swept v PX 100 -> :1`)
			heard.expect(announcement(0, "k", "swept"))
			c.Expect("EXHLEN k", integer(s.fields+4))
			c.Expect("EXHLEN k NOEXP", integer(s.fields))
			c.Expect("EXHGET k a", "nil")
			heard.expect(announcement(0, "k", "a"))
		})
	})
}

func TestWITHPEDeletesUpToThreeOtherExpiredFields(t *testing.T) {
	t.Parallel()
	onBothStores(t, noBackground, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		forEachShape(t, func(t *testing.T, s shape) {
			c, heard := fresh(t, proxy), listen(t, proxy.Addr)
			s.apply(c, "k")
			var want []string
			for _, field := range strings.Fields("a b c d e") {
				c.Must("EXHSET", "k", field, "v", "PXAT", "1")
				want = append(want, announcement(0, "k", field))
			}
			c.Expect("EXHSET k live v EX 500", ":1")
			for _, expired := range []int{5, 2, 0} {
				c.Expect("EXHLEN k", integer(s.fields+1+expired))
				c.Expect("EXHSET k live v KEEPTTL WITHPE", ":0")
			}
			heard.expect(want...)
		})
	})
}

func TestEXHEXPIREINFOCountsByDatabase(t *testing.T) {
	t.Parallel()
	onBothStores(t, noRepair, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		run(t, proxy.Dial(t), `
			EXHSET k a v PX 1 -> :1
			EXHSET j b v PX 1 -> :1
			SELECT 3 -> +OK
			EXHSET k a v PX 1 -> :1
			EXHSET k read v PXAT 1 NOACTIVE -> :1
			EXHGET k read -> nil
			EXHSET k written v PXAT 1 NOACTIVE -> :1
			EXHSET k written v -> :1
			await EXHEXPIREINFO -> $"...db: 0, active_expired_fields: 2, passive_expired_fields: 0..."
			await EXHEXPIREINFO -> $"...db: 3, active_expired_fields: 1, passive_expired_fields: 2..."`)
	})
}

func TestSweeperCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	_, proxy := onRedis(t, "--sweep-interval", "0")
	c := proxy.Dial(t)
	c.Expect("EXHSET k f v PX 1", ":1")
	harness.Never(t, quietSpell, "a sweep", func() bool { return c.Must("EXHLEN", "k").Int == 0 })
	run(t, c, "EXHGET k f -> nil\nEXISTS k -> :0")
}

func TestReplicaHidesExpiredFieldsAndIsSweptOncePromoted(t *testing.T) {
	t.Parallel()
	master, writer := onRedis(t, noBackground...)
	replica := harness.StartReplica(t, master)
	w := writer.Dial(t)
	run(t, w, `
		EXHSET k live v EX 500 -> :1
		EXHSET k gone v PXAT 1 -> :1
		EXHSET large gone v PXAT 1 -> :1
		EXSET s v -> +OK`)
	pad(w, "large", largePadding)
	harness.AwaitSync(t, master, replica)

	reader := proxyFor(t, replica)
	c := reader.Dial(t)
	run(t, c, `
		EXHGET k gone -> nil
		EXHMGET k live gone -> [$v nil]
		EXHTTL k live -> :450..500
		EXHGETALL k -> [$live $v]
		EXHLEN k NOEXP -> :1
		EXHSCAN k 0 -> [$0 [$live $v]]
		EXHSCAN k ^ "" -> [+"" [$live $v]]
		EXHSCAN large ^ "" COUNT 2 -> [$~000001 [$~000000 $padding]]
		EXGET s -> [$v :1]
		TYPE k -> +tairhash-
		DBSIZE -> :3
		EXHSET k f v -> -...READONLY...
		EXHDEL k live -> -...READONLY...
		EXSET s w -> -...READONLY...`)
	harness.Never(t, quietSpell, "a deletion on the replica, or an error in the log", func() bool {
		return c.Must("EXHLEN", "k").Int != 2 || strings.Contains(reader.Log(), `"level":"error"`)
	})

	replica.Dial(t).Expect("REPLICAOF NO ONE", "+OK")
	c.Await("EXHLEN k", ":1")
	c.Await("EXHLEN large", integer(largePadding))
}
