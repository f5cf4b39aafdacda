package faults

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// ledger writes at random to a few hashes, and knows the live fields of each.
type ledger struct {
	t         *testing.T
	c, direct *harness.Client
	random    *rand.Rand
	live      map[string]map[string]register
	writes    int64
}

// The number of field names that each hash draws on. "edge" hovers about the limit of a small hash.
var ledgerKeys = map[string]int{"small": 12, "edge": 60, "large": 150, "{large}2": 150}

func newLedger(t *testing.T, redis *harness.Redis, flags ...string) *ledger {
	l := &ledger{t: t, c: proxyFor(t, redis.Addr, flags...).Dial(t), direct: redis.Dial(t), random: random(t, 0)}
	l.live = map[string]map[string]register{}
	for key := range ledgerKeys {
		l.live[key] = map[string]register{}
	}
	l.direct.Script(`
		HSET native f1 "\xf8\x00\x00\x00\x00\x00\x01\x00\x00\x00\x01looks expired" -> :1
		SET plain text -> +OK`)
	l.write(600)
	l.verify()
	return l
}

func (l *ledger) keys() []string { return slices.Sorted(maps.Keys(ledgerKeys)) }

func (l *ledger) write(n int) {
	l.t.Helper()
	for range n {
		key := pick(l.random, l.keys()...)
		field := fmt.Sprint("f", l.random.IntN(ledgerKeys[key]))
		was := l.live[key][field]
		l.writes++
		switch expiry := pick(l.random, "delete", "PXAT 1", "", "EX 9000", "EX 5000"); expiry {
		case "delete":
			l.c.Expect(fmt.Sprintf("EXHDEL %s %s", key, field), fmt.Sprint(":", min(was.version, 1)))
			delete(l.live[key], field)
		default:
			l.c.Expect(fmt.Sprintf("EXHSET %s %s %d %s", key, field, l.writes, expiry), fmt.Sprint(":", 1-min(was.version, 1)))
			l.live[key][field] = was.holding(l.writes)
			if expiry == "PXAT 1" {
				delete(l.live[key], field)
			}
		}
	}
}

// verify compares every way of reading the hashes with what was written.
func (l *ledger) verify() {
	l.t.Helper()
	for _, key := range l.keys() {
		var all, pairs []string
		for _, field := range slices.Sorted(maps.Keys(l.live[key])) {
			r := l.live[key][field]
			all = append(all, fmt.Sprintf("$%s $%d :%d", field, r.value, r.version))
			pairs = append(pairs, fmt.Sprint(field, "=", r.value))
		}
		harness.Match(l.t, "EXHGETALLWITHVER "+key, l.c.Do("EXHGETALLWITHVER", key).Sorted(3), "["+strings.Join(all, " ")+"]")
		l.c.Expect("EXHLEN "+key+" NOEXP", fmt.Sprint(":", len(all)))
		l.expectScan(key, "^", ">=", "right", pairs)
		slices.Reverse(pairs)
		l.expectScan(key, "$", "<=", "left", pairs)
	}
	l.direct.Script(`
		HGETALL native -> [$f1 $"...looks expired"]
		GET plain -> $text`)
}

func (l *ledger) expectScan(key, first, next, direction string, want []string) {
	l.t.Helper()
	var got []string
	for op, from := first, ""; op == first || from != ""; op = next {
		page := l.c.Must("EXHSCAN", key, op, from, "COUNT", "25", "DIR", direction)
		for pair := range slices.Chunk(page.Items[1].Strings(), 2) {
			got = append(got, pair[0]+"="+pair[1])
		}
		from = page.Items[0].Text
	}
	if !slices.Equal(got, want) {
		l.t.Fatalf("the scan of %s to the %s\n  got  %v\n  want %v", key, direction, got, want)
	}
}

// expectFreed lets a proxy repair and sweep, and waits until Redis holds only what is live: first
// with fields that no command will touch again, and then with the keys gone.
func (l *ledger) expectFreed(redis *harness.Redis, tamper func()) {
	l.t.Helper()
	l.write(100)
	tamper()
	proxyFor(l.t, redis.Addr, eagerRepair...)
	for key, fields := range l.live {
		l.direct.Await("HLEN "+key, fmt.Sprint(":", len(fields)+min(len(fields), 1)))
	}
	l.verify()
	l.direct.Must(append([]string{"DEL"}, l.keys()...)...)
	l.direct.Await("KEYS __tairproxy:*", "[]")
}

// dump returns a function that puts the keys back as they are now.
func (l *ledger) dump(keys []string, options ...string) (restore func()) {
	var commands [][]string
	for _, key := range keys {
		if payload := l.direct.Must("DUMP", key); !payload.Null {
			commands = append(commands, append([]string{"RESTORE", key, "0", payload.Text, "REPLACE"}, options...))
		}
	}
	return func() {
		for _, command := range commands {
			l.direct.Must(command...)
		}
	}
}

// indexes lists the bookkeeping keys whose name contains part.
func (l *ledger) indexes(part string) []string {
	return slices.DeleteFunc(bookkeeping(l.direct), func(name string) bool { return !strings.Contains(name, part) })
}

func (l *ledger) deadlineIndexes() []string { return append(l.indexes(":due"), l.indexes("}:d:")...) }

func (l *ledger) rescore(score string) {
	for _, index := range l.deadlineIndexes() {
		for _, member := range l.direct.Must("ZRANGE", index, "0", "-1").Strings() {
			l.direct.Must("ZADD", index, score, member)
		}
	}
}

var tamperings = map[string]func(l *ledger){
	"all deleted": func(l *ledger) { l.direct.Must(append([]string{"DEL", "none"}, l.indexes("")...)...) },
	"one deleted": func(l *ledger) { l.direct.Must("DEL", pick(l.random, append(l.indexes(""), "none")...)) },
	"older than the data": func(l *ledger) {
		restore := l.dump(l.indexes(""))
		l.write(60)
		restore()
	},
	"newer than the data": func(l *ledger) {
		restore, then := l.dump(l.keys()), map[string]map[string]register{}
		for key, fields := range l.live {
			then[key] = maps.Clone(fields)
		}
		l.write(60)
		l.direct.Must(append([]string{"DEL"}, l.keys()...)...)
		restore()
		l.live = then
	},
	"as long as the data, with other fields": func(l *ledger) {
		restore := l.dump(l.indexes("}:o:"))
		field := slices.Min(slices.Collect(maps.Keys(l.live["large"])))
		l.writes++
		l.c.Script(fmt.Sprintf("EXHDEL large %s -> :1\nEXHSET large z%d 0 -> :1", field, l.writes))
		delete(l.live["large"], field)
		l.live["large"][fmt.Sprint("z", l.writes)] = register{0, 1}
		restore()
		l.c.Expect(`EXHSCAN large >= z`+fmt.Sprint(l.writes)+` COUNT 1`, fmt.Sprintf("[... [$z%d $0]]", l.writes))
	},
	"left by another hash": func(l *ledger) {
		l.direct.Script("RENAME large spare -> +OK\nRENAME {large}2 large -> +OK\nRENAME spare {large}2 -> +OK")
		l.live["large"], l.live["{large}2"] = l.live["{large}2"], l.live["large"]
	},
	"missing members": func(l *ledger) {
		for _, index := range append(l.deadlineIndexes(), l.indexes("}:o:")...) {
			l.direct.Must("ZREMRANGEBYRANK", index, "0", "2")
		}
	},
	"scores too early": func(l *ledger) { l.rescore("1") },
	"scores too late":  func(l *ledger) { l.rescore("9000000000000") },
	"members that are not theirs": func(l *ledger) {
		for _, index := range l.deadlineIndexes() {
			l.direct.Must("ZADD", index, "1", "native", "1", "plain", "1", "absent", "1", "f1", "1", "f2", "1", marker)
		}
		for _, index := range l.indexes("}:o:") {
			l.direct.Must("ZADD", index, "0", "absent")
		}
	},
}

func TestAnswersStayRightAndMemoryIsFreedWhateverTheIndexesSay(t *testing.T) {
	t.Parallel()
	for name, tamper := range tamperings {
		t.Run(name, func(t *testing.T) {
			redis := harness.StartRedis(t)
			l := newLedger(t, redis, noBackground...)
			if len(l.indexes("}:o:")) < 2 || len(l.indexes("}:d:")) < 2 || len(l.indexes(":due")) != 1 {
				t.Fatalf("some kind of index is not in use: %q", l.indexes(""))
			}
			for round := range max(rounds(t)/5, 2) {
				// In every other round a sweeper acts on the false indexes.
				var sweeper *harness.Proxy
				tamper(l)
				if round%2 == 1 {
					sweeper = proxyFor(t, redis.Addr, "--repair-interval", "0", "--sweep-interval", "1ms")
					l.direct.Await(fmt.Sprint("ZCOUNT __tairproxy:due -inf ", serverTime(t, l.direct)), ":0")
				}
				l.write(l.random.IntN(2) * 30)
				l.verify()
				if sweeper != nil {
					sweeper.Kill()
				}
			}
			l.expectFreed(redis, func() { tamper(l) })
		})
	}
}

func TestEvictionOfIndexesOrHashesLeavesTheRestWhole(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t, "--maxmemory", "8mb", "--maxmemory-policy", "allkeys-lru", "--maxmemory-samples", "10")
	l := newLedger(t, redis, noBackground...)
	noise := make([]byte, 16<<10)
	for i := range noise {
		noise[i] = byte(l.random.Uint32())
	}
	l.direct.Must("SET", "ballast", string(noise))
	ballast, count := l.direct.Must("DUMP", "ballast").Text, 0
	// Redis evicts the keys that have been idle longest: the victims, and then the ballast.
	evict := func(victims ...string) {
		l.dump(victims, "IDLETIME", "900000")()
		harness.Eventually(t, "Redis to evict the victims", func() bool {
			for range 100 {
				count++
				l.direct.Must("RESTORE", fmt.Sprint("ballast", count), "0", ballast, "IDLETIME", "9000")
			}
			return !slices.ContainsFunc(victims, func(key string) bool {
				return !l.direct.Must("OBJECT", "IDLETIME", key).Null
			})
		})
	}
	for _, part := range []string{":due", ":keys", "}:d:", "}:o:", ""} {
		evict(l.indexes(part)...)
		l.write(50)
		l.verify()
	}
	evict("large", "small")
	clear(l.live["large"])
	clear(l.live["small"])
	l.verify()
	l.write(400)
	l.verify()
	l.expectFreed(redis, func() { evict(l.indexes("")...) })
}
