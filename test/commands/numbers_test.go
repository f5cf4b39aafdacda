package commands

import (
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestIntegersAreExactTo64Bits(t *testing.T) {
	table{noLua: true, alsoLarge: true, examples: []example{
		{"hash counters", `
			EXHINCRBY k f 999999999999999 -> :999999999999999
			EXHINCRBY k f 1 -> :1000000000000000
			EXHGET k f -> $1000000000000000
			EXHINCRBY k g 9007199254740992 -> :9007199254740992
			EXHINCRBY k g 1 MAX 9007199254740992 -> OVERFLOW
			EXHINCRBY k g 1 MAX 9007199254740993 -> :9007199254740993
			EXHINCRBY k h 9223372036854775806 -> :9223372036854775806
			EXHINCRBY k h 1 -> :9223372036854775807
			EXHINCRBY k h 1 -> OVERFLOW
			EXHINCRBY k h -9223372036854775808 -> :-1
			EXHINCRBY k h -9223372036854775807 -> :-9223372036854775808
			EXHINCRBY k h -1 -> OVERFLOW
			EXHGETWITHVER k h -> [$-9223372036854775808 :4]`},
		{"hash versions", `
			EXHSET k f v ABS 9007199254740992 -> :1
			EXHSET k f v VER 9007199254740993 -> STALE
			EXHSET k f v GT 9007199254740993 -> :0
			EXHDELWITHVER k f 9007199254740992 -> :0
			EXHSET k f v -> :0
			EXHVER k f -> :9007199254740994
			EXHSETVER k f 999999999999999999 -> :1
			EXHMSET k f v -> +OK
			EXHGETWITHVER k f -> [$v :1000000000000000000]`},
		{"a field's version cannot overflow", `
			EXHSET k f 1 ABS 9223372036854775806 -> :1
			EXHSET k f 2 -> :0
			EXHSET k f 3 -> -ERR ...
			EXHINCRBY k f 1 -> -ERR ...
			EXHINCRBYFLOAT k f 1 -> -ERR ...
			EXHEXPIRE k f 100 -> -ERR ...
			EXHMSET k new v f 3 -> -ERR ...
			EXHMSETWITHOPTS k new v 0 100 f 3 0 100 -> -ERR ...
			EXHMGETWITHVER k f new -> [[$2 :9223372036854775807] nil]
			EXHTTL k f -> :-1
			EXHSETVER k f 9223372036854775806 -> :1
			EXHMSET k f 3 f 4 -> -ERR ...
			EXHGET k f -> $2
			EXHSET k f 3 ABS 1 -> :0`},
		{"a far deadline is kept, and one that overflows is refused", `
			EXHSET k f v PXAT 9223372036854775807 -> :1
			EXHPTTL k f -> :9223360000000000000..9223372036854775807
			EXHSET k f w PX 9223372036854775807 -> -ERR ...
			EXHSET k f w EXAT 9223372036854776 -> -ERR ...
			EXHEXPIRE k f 9223372036854775 -> -ERR ...
			EXHMSETWITHOPTS k new v 0 100 f w 0 9223372036854775 -> -ERR ...
			EXHMGETWITHVER k f new -> [[$v :1] nil]`},
		{"string counters", `
			EXINCRBY s 9007199254740992 -> :9007199254740992
			EXINCRBY s 1 MAX 9007199254740992 -> OVERFLOW
			EXINCRBY s 1 WITHVERSION -> [:9007199254740993 :2]
			EXSET s 9223372036854775807 -> +OK
			EXINCRBY s 1 -> OVERFLOW
			EXINCRBY t 1 DEF -9223372036854775808 -> :-9223372036854775808
			EXINCRBY t -1 -> OVERFLOW
			EXINCRBY t 9223372036854775807 -> :-1`},
		{"string versions", `
			EXSET s v ABS 9007199254740992 -> +OK
			EXCAD s 9007199254740993 -> :0
			EXCAS s w 9007199254740992 -> [+OK +"" :9007199254740993]
			EXAPPEND s x VER 9007199254740992 -> STALE
			EXGAE s EX 100 -> [$w :9007199254740993 :0]`},
		{"a string's version and deadline cannot overflow", `
			EXSET s 1 ABS 9223372036854775807 WITHVERSION -> :9223372036854775807
			EXSET s 2 -> -ERR ...
			EXINCRBY s 1 -> -ERR ...
			EXINCRBYFLOAT s 1 -> -ERR ...
			EXAPPEND s 1 -> -ERR ...
			EXCAS s 2 9223372036854775807 -> -ERR ...
			EXSET s 2 ABS 1 EX 9223372036854775807 -> -ERR ...
			EXSET s 2 ABS 1 PX 9223372036854775807 -> -ERR ...
			EXGAE s PX 9223372036854775807 -> -ERR ...
			EXGET s -> [$1 :9223372036854775807]
			TTL s -> :-1
			SET n a -> +OK
			CAS n a b PX 9223372036854775807 -> -ERR ...
			GET n -> $a`},
	}}.check(t)
}

// The digits depend on the server's long double, so the server itself is the reference.
func TestFloatsHaveTheDigitsOfINCRBYFLOAT(t *testing.T) {
	t.Parallel()
	_, proxy := onRedis(t)
	c := proxy.Dial(t)
	for _, step := range []string{"0.1", "0.2", "1e-17", "10.123", "-3.0e3", ".5", "5.", "+7", "0x10", "9007199254740993", "1e30", "-1e30", "1e400"} {
		want := c.Must("INCRBYFLOAT", "native", step).String()
		harness.Match(t, "EXHINCRBYFLOAT by "+step, c.Do("EXHINCRBYFLOAT", "h", "f", step), want)
		harness.Match(t, "EXINCRBYFLOAT by "+step, c.Do("EXINCRBYFLOAT", "s", step), want)
	}
}
