package commands

import (
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestHashWrites(t *testing.T) {
	table{alsoLarge: true, examples: []example{
		{"EXHSET creates, then overwrites", `
			EXHSET k f one -> :1
			EXHGETWITHVER k f -> [$one :1]
			ExHsEt k f two -> :0
			EXHGETWITHVER k f -> [$two :2]`},
		{"NX and XX stop a write", `
			EXHSET k f v XX -> :-1
			EXHEXISTS k f -> :0
			EXHSET k f v nx -> :1
			EXHSET k f w NX EX 100 -> :-1
			EXHTTL k f -> :-1
			EXHSET k f x xx -> :0
			EXHGETWITHVER k f -> [$x :2]`},
		{"VER must match, unless it is 0 or the field is missing", `
			EXHSET k f a VER 7 -> :1
			EXHSET k f b VER 7 -> STALE
			EXHGETWITHVER k f -> [$a :1]
			EXHSET k f c VER 1 -> :0
			EXHSET k f d VER 0 -> :0
			EXHGETWITHVER k f -> [$d :3]`},
		{"ABS sets the version and GT raises it", `
			EXHSET k f a ABS 10 -> :1
			EXHSET k f b ABS 4 -> :0
			EXHSET k f c GT 4 -> STALE
			EXHSET k f d GT 9 -> :0
			EXHGETWITHVER k f -> [$d :9]
			EXHSET k g v GT 3 -> :1
			EXHVER k g -> :3`},
		{"EXHSET takes each kind of expiry", `
			EXHSET k a v EX 100 -> :1
			EXHTTL k a -> :90..100
			EXHSET k b v px 200000 -> :1
			EXHPTTL k b -> :190000..200000
			EXHSET k c v EXAT {s+300} -> :1
			EXHTTL k c -> :290..300
			EXHSET k d v PXAT {ms+400000} -> :1
			EXHPTTL k d -> :390000..400000
			TTL k -> :-1`},
		{"EXHSET clears a deadline unless KEEPTTL", `
			EXHSET k f a EX 100 -> :1
			EXHSET k f b KEEPTTL -> :0
			EXHTTL k f -> :90..100
			EXHSET k f c -> :0
			EXHTTL k f -> :-1
			EXHSET k g v KEEPTTL -> :1
			EXHTTL k g -> :-1`},
		{"options come in any order", `
			EXHSET k f a abs 5 NX ex 100 -> :1
			EXHSET k f b WITHPE ver 5 NOACTIVE ex 200 xx -> :0
			EXHGETWITHVER k f -> [$b :6]
			EXHTTL k f -> :190..200`},
		{"EXHSETNX makes version 0", `
			EXHSETNX k f a -> :1
			EXHSETNX k f b -> :0
			EXHGETWITHVER k f -> [$a :0]
			EXHSET k f c VER 5 -> :0 || STALE
			EXHGETWITHVER k f -> [$c :1] || [$a :0]`},
		{"EXHMSET keeps deadlines and counts each write", `
			EXHSET k a old EX 100 -> :1
			EXHMSET k a 1 b 2 b 3 -> +OK
			EXHMGETWITHVER k a b -> [[$1 :2] [$3 :2]]
			EXHTTL k a -> :90..100
			EXHTTL k b -> :-1`},
		{"EXHMSETWITHOPTS is all or nothing", `
			EXHMSETWITHOPTS k a 1 0 100 b 2 9 200 -> +OK
			EXHMSETWITHOPTS k a x 1 300 c x 0 300 b x 5 300 -> STALE
			EXHMGETWITHVER k a b c -> [[$1 :1] [$2 :1] nil]
			EXHTTL k a -> :90..100
			EXHMSETWITHOPTS k a y 1 300 b z 0 400 -> +OK
			EXHMGETWITHVER k a b -> [[$y :2] [$z :2]]
			EXHTTL k b -> :390..400`},
		{"EXHSETVER changes only the version", `
			EXHSETVER k f 5 -> :0
			EXHSET k f v EX 100 -> :1
			EXHSETVER k f 5 -> :1
			EXHGETWITHVER k f -> [$v :5]
			EXHTTL k f -> :90..100`},
		{"EXHDEL counts the fields that it deletes", `
			EXHMSET k a 1 b 2 c 3 -> +OK
			EXHDEL k a a none b -> :2
			EXHMGET k a b c -> [nil nil $3]
			EXHSET k a again -> :1
			EXHVER k a -> :1`},
		{"EXHDELWITHVER deletes on a match or on 0", `
			EXHMSET k a 1 b 2 c 3 -> +OK
			EXHDELWITHVER k a 1 b 2 c 0 none 0 -> :2
			EXHMGET k a b c -> [nil $2 nil]`},
	}}.check(t)
}

func TestHashCounters(t *testing.T) {
	table{alsoLarge: true, examples: []example{
		{"EXHINCRBY starts from 0", `
			EXHINCRBY k f 5 -> :5
			EXHINCRBY k f -7 -> :-2
			EXHINCRBY k f 0 -> :-2
			EXHGETWITHVER k f -> [$-2 :3]`},
		{"DEF is where a missing field starts", `
			EXHINCRBY k f 1 DEF 10 -> :11
			EXHINCRBY k f 1 DEF 50 -> :12
			EXHINCRBYFLOAT k g 0.5 DEF 2.25 -> $2.75
			EXHINCRBY k h 1 DEF 10 MAX 10 -> OVERFLOW
			EXHEXISTS k h -> :0`},
		{"bounds are inclusive", `
			EXHINCRBY k f 10 MIN -3 MAX 10 -> :10
			EXHINCRBY k f 1 MAX 10 -> OVERFLOW
			EXHINCRBY k f -13 MIN -3 -> :-3
			EXHINCRBY k f -1 MIN -3 -> OVERFLOW
			EXHGETWITHVER k f -> [$-3 :2]`},
		{"increments check and set versions", `
			EXHINCRBY k f 1 ABS 7 -> :1
			EXHINCRBY k f 1 VER 6 -> STALE
			EXHINCRBY k f 1 VER 7 -> :2
			EXHINCRBY k f 1 GT 8 -> STALE
			EXHINCRBYFLOAT k f 1 GT 20 -> $3
			EXHINCRBYFLOAT k f 1 VER 19 -> STALE
			EXHINCRBYFLOAT k f 1 VER 20 -> $4
			EXHVER k f -> :21
			EXHINCRBYFLOAT k f 1 ABS 2 -> $5
			EXHVER k f -> :2`},
		{"increments treat deadlines as EXHSET does", `
			EXHINCRBY k f 1 EX 100 -> :1
			EXHINCRBY k f 1 KEEPTTL -> :2
			EXHINCRBYFLOAT k f 1 KEEPTTL -> $3
			EXHTTL k f -> :90..100
			EXHINCRBY k f 1 -> :4
			EXHTTL k f -> :-1
			EXHINCRBYFLOAT k f 1 PXAT {ms+200000} -> $5
			EXHTTL k f -> :190..200
			EXHINCRBY k f 1 EXAT {s+300} -> :6
			EXHTTL k f -> :290..300
			EXHINCRBYFLOAT k f 1 -> $7
			EXHTTL k f -> :-1`},
		{"only a plain decimal is an integer", `
			EXHMSET k a 007 b +5 c " 1" d 1.0 e "" f 1e3 g -0 h 9223372036854775808 -> +OK
			EXHINCRBY k a 1 -> -ERR value is not an integer
			EXHINCRBY k b 1 -> -ERR value is not an integer
			EXHINCRBY k c 1 -> -ERR value is not an integer
			EXHINCRBY k d 1 -> -ERR value is not an integer
			EXHINCRBY k e 1 -> -ERR value is not an integer
			EXHINCRBY k f 1 -> -ERR value is not an integer
			EXHINCRBY k g 1 -> -ERR value is not an integer
			EXHINCRBY k h -1 -> -ERR value is not an integer
			EXHGETWITHVER k a -> [$007 :1]`},
		{"floats print without trailing zeros or exponents", `
			EXHINCRBYFLOAT k f 1.5 -> $1.5
			EXHINCRBYFLOAT k f 1.5 -> $3
			EXHINCRBYFLOAT k f 1e3 -> $1003
			EXHINCRBYFLOAT k f -1003.25 -> $-0.25
			EXHGETWITHVER k f -> [$-0.25 :4]`},
		{"floats keep to their bounds and stay finite", `
			EXHINCRBYFLOAT k f 2.5 MIN -1.5 MAX 2.5 -> $2.5
			EXHINCRBYFLOAT k f 0.25 MAX 2.5 -> OVERFLOW
			EXHINCRBYFLOAT k f -4.25 MIN -1.5 -> OVERFLOW
			EXHINCRBYFLOAT k f inf -> OVERFLOW
			EXHGETWITHVER k f -> [$2.5 :1]
			EXHSET k g text -> :1
			EXHINCRBYFLOAT k g 1 -> -ERR value is not an float`},
	}}.check(t)
}

func TestHashDeadlines(t *testing.T) {
	table{alsoLarge: true, examples: []example{
		{"setting a deadline counts as a write", `
			EXHSET k f v -> :1
			EXHEXPIRE k f 100 -> :1
			EXHTTL k f -> :90..100
			EXHPEXPIRE k f 200000 -> :1
			EXHTTL k f -> :190..200
			EXHEXPIREAT k f {s+300} -> :1
			EXHTTL k f -> :290..300
			EXHPEXPIREAT k f {ms+50000} -> :1
			EXHPTTL k f -> :40000..50000
			EXHGETWITHVER k f -> [$v :5]`},
		{"a missing field gets no deadline", `
			EXHEXPIRE k f 100 -> :0
			EXHPEXPIRE k f 100 -> :0
			EXHEXPIREAT k f {s+100} -> :0
			EXHPEXPIREAT k f {ms+100} -> :0
			EXHPERSIST k f -> :0
			EXHEXISTS k f -> :0`},
		{"the expire commands check and set versions", `
			EXHSET k f v -> :1
			EXHEXPIRE k f 100 VER 2 -> STALE
			EXHTTL k f -> :-1
			EXHEXPIRE k f 100 VER 1 -> :1
			EXHPEXPIRE k f 100000 ABS 9 -> :1
			EXHEXPIREAT k f {s+100} GT 9 -> STALE
			EXHPEXPIREAT k f {ms+100000} GT 12 -> :1
			EXHVER k f -> :12`},
		{"EXHPERSIST keeps the version", `
			EXHSET k f v EX 100 -> :1
			EXHPERSIST k f -> :1
			EXHPERSIST k f -> :0
			EXHPTTL k f -> :-1
			EXHVER k f -> :1`},
		{"EXHTTL rounds to the nearest second", `
			EXHSET k f v PX 100499 -> :1
			EXHTTL k f -> :90..100
			EXHSET k f v PX 100999 -> :0
			EXHTTL k f -> :101`},
		{"the TTL of a missing field depends on the dialect", `
			EXHSET k f v -> :1
			EXHTTL k none -> :-2 || :-3
			EXHPTTL k none -> :-2 || :-3
			EXHTTL none f -> :-2
			EXHPTTL none f -> :-2`},
		{"an expiry of 0 depends on the dialect", `
			EXHSET k a v EX 0 -> :1
			EXHSET k b v PXAT 0 -> :1
			EXHINCRBY k c 1 PX 0 -> :1
			EXHINCRBYFLOAT k d 1 EXAT 0 -> $1
			EXHMSETWITHOPTS k e v 0 0 f v 0 100 g v 0 100 -> +OK
			EXHEXPIREAT k f 0 -> :1
			EXHPEXPIREAT k g 0 -> :1
			await EXHMGET k a b c d e f g -> [$v $v $1 $1 $v $v $v] || [nil nil nil nil nil nil nil]
			EXHSET k keep v -> :1
			EXHTTL k g -> :-1 || :-3`},
		{"a relative 0 or a past deadline expires the field", `
			EXHMSET k a 1 b 2 c 3 keep v -> +OK
			EXHEXPIRE k a 0 -> :1
			EXHPEXPIRE k b 0 -> :1
			EXHEXPIREAT k c 1 -> :1
			EXHSET k d v PXAT 1 -> :1
			EXHMGET k a b c d keep -> [nil nil nil nil $v]`},
	}}.check(t)
}

func TestHashReads(t *testing.T) {
	table{examples: []example{
		{"a missing key", `
			EXHGET k f -> nil
			EXHGETWITHVER k f -> nil
			EXHMGET k f g -> [nil nil]
			EXHMGETWITHVER k f g -> [nil nil]
			EXHVER k f -> :-1
			EXHEXISTS k f -> :0
			EXHSTRLEN k f -> :0
			EXHLEN k -> :0
			EXHLEN k NOEXP -> :0
			EXHKEYS k -> []
			EXHVALS k -> []
			EXHGETALL k -> []
			EXHGETALLWITHVER k -> []
			EXHDEL k f -> :0
			EXHDELWITHVER k f 0 -> :0
			EXHSET k f v XX -> :-1
			EXISTS k -> :0`},
		{"present and missing fields", `
			EXHMSET k a one b three -> +OK
			EXHSET k b three EX 100 -> :0
			EXHMGET k b none a b -> [$three nil $one $three]
			EXHMGETWITHVER k a none b -> [[$one :1] nil [$three :2]]
			EXHVER k none -> :-2
			EXHEXISTS k a -> :1
			EXHSTRLEN k b -> :5
			EXHSTRLEN k none -> :0
			EXHLEN k -> :2
			EXHKEYS k -> [$a $b]
			EXHVALS k -> [$one $three]
			EXHGETALL k -> [$a $one $b $three]
			EXHGETALLWITHVER k -> [$a $one :1 $b $three :2]`},
		{"whole-hash reads hide expired fields and delete none", `
			EXHSET k live v -> :1
			EXHSET k gone v PX 1 -> :1
			await EXHLEN k noexp -> :1
			EXHLEN k NOEXP -> :1
			EXHKEYS k -> [$live]
			EXHVALS k -> [$v]
			EXHGETALL k -> [$live $v]
			EXHGETALLWITHVER k -> [$live $v :1]
			EXHLEN k -> :2`},
		{"a key goes with its last field", `
			EXHMSET k a 1 b 2 -> +OK
			EXHDEL k a b -> :2
			EXHSET j a 1 EX 100 -> :1
			EXHDELWITHVER j a 1 -> :1
			EXISTS k j -> :0
			DBSIZE -> :0`},
		{"keys, fields and values may be empty or binary", `
			EXHSET "" "" "" -> :1
			EXHGETALLWITHVER "" -> [$"" $"" :1]
			EXHEXISTS "" "" -> :1
			EXHSET "}\x00{\xff" "a\x00\r\n" "\x00\xff\r\n%s" EX 100 -> :1
			EXHGETALL "}\x00{\xff" -> [$"a\x00\r\n" $"\x00\xff\r\n%s"]
			EXHSTRLEN "}\x00{\xff" "a\x00\r\n" -> :6
			EXHGET "}\x00{\xff" a -> nil`},
		{"an argument that looks like an option is data", `
			EXHSET NX EX KEEPTTL -> :1
			EXHGETALL NX -> [$EX $KEEPTTL]`},
	}}.check(t)
}

func TestExpiredFieldCountsAsMissing(t *testing.T) {
	var examples []example
	for _, probe := range []string{
		"EXHGET k f -> nil",
		"EXHGETWITHVER k f -> nil",
		"EXHMGET k keep f -> [$v nil]",
		"EXHMGETWITHVER k f -> [nil]",
		"EXHEXISTS k f -> :0",
		"EXHSTRLEN k f -> :0",
		"EXHVER k f -> :-2",
		"EXHTTL k f -> :-2 || :-3",
		"EXHPTTL k f -> :-2 || :-3",
		"EXHSETVER k f 3 -> :0",
		"EXHEXPIRE k f 100 -> :0",
		"EXHPERSIST k f -> :0",
		"EXHDEL k f -> :0",
		"EXHDELWITHVER k f 9 -> :0",
		"EXHSET k f w XX -> :-1",
		"EXHSET k f w NX KEEPTTL VER 3 -> :1\nEXHGETWITHVER k f -> [$w :1]",
		"EXHSET k f w GT 2 -> :1\nEXHGETWITHVER k f -> [$w :2]",
		"EXHSETNX k f w -> :1\nEXHGETWITHVER k f -> [$w :0]",
		"EXHMSET k f w -> +OK\nEXHGETWITHVER k f -> [$w :1]",
		"EXHMSETWITHOPTS k f w 3 100 -> +OK\nEXHGETWITHVER k f -> [$w :1]",
		"EXHINCRBY k f 1 KEEPTTL -> :1\nEXHGETWITHVER k f -> [$1 :1]",
		"EXHINCRBYFLOAT k f 0.5 -> $0.5\nEXHGETWITHVER k f -> [$0.5 :1]",
	} {
		name, _, _ := strings.Cut(probe, " -> ")
		examples = append(examples, example{name, "EXHSET k keep v -> :1\nEXHSET k f 5 ABS 9 PXAT 1 -> :1\n" + probe})
	}
	table{alsoLarge: true, examples: examples}.check(t)
}

func TestFieldsNamedLikeTheMarkerAreOrdinary(t *testing.T) {
	var examples []example
	for _, field := range []string{marker, "\xff" + marker, marker + "\x00", "\xff", "\xff\xff"} {
		examples = append(examples, example{harness.Quote(field), strings.ReplaceAll(`
			EXHSET k a v -> :1
			EXHGET k @ -> nil
			EXHEXISTS k @ -> :0
			EXHDEL k @ -> :0
			EXHINCRBY k @ 5 EX 100 -> :5
			EXHGETALLWITHVER k -> [$a $v :1 $@ $5 :1]
			EXHKEYS k -> [$a $@]
			EXHLEN k -> :2
			EXHSCAN k ^ "" COUNT 1 -> [$@ [$a $v]]
			EXHSCAN k == @ -> [+"" [$@ $5]]
			EXHSCAN k 0 MATCH @ -> [$0 [$@ $5]]
			TYPE k -> +tairhash-
			EXHDEL k @ -> :1
			EXHGETALL k -> [$a $v]`, "@", harness.Quote(field))})
	}
	examples = append(examples, example{"all at once", `
		EXHMSET k "\xff\xfftairproxy" 3 "\xfftairproxy" 2 "\xff" 1 "\xfe" 0 -> +OK
		EXHSCAN k ^ "" -> [+"" [$"\xfe" $0 $"\xff" $1 $"\xfftairproxy" $2 $"\xff\xfftairproxy" $3]]`})
	table{examples: examples}.check(t)
}

func TestRESP3KeepsFlatArrays(t *testing.T) {
	t.Parallel()
	harness.NeedVersion(t, 6, 0, "RESP3")
	_, proxy := onRedis(t)
	run(t, proxy.Dial(t), `
		HELLO 3 -> %[...]
		EXHINCRBYFLOAT k f 1.5 -> $1.5
		EXHGETALL k -> [$f $1.5]
		EXHGETALLWITHVER k -> [$f $1.5 :1]
		EXHKEYS k -> [$f]
		EXHMGET k f none -> [$1.5 null]
		EXHGETWITHVER k none -> null
		EXGET s -> null
		EXSET s v XX -> null`)
}

func TestAFailedWriteDoesNotRedirectTheNextInItsBatch(t *testing.T) {
	t.Parallel()
	onBothStores(t, nil, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		c := proxy.Dial(t)
		c.Must("EXHSET", "first", "f", "v")
		replies := c.Pipeline([]string{"EXHSET", "first", "f", "v", "VER", "9"}, []string{"EXHSET", "second", "g", "v"})
		harness.Match(t, "the stale write", replies[0], "-ERR update version is stale")
		run(t, c, "EXHKEYS first -> [$f]\nEXHKEYS second -> [$g]")
	})
}
