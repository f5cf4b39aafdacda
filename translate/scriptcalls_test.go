package translate

import (
	"strings"
	"testing"
)

func TestOptionsAreRuledOutOnlyWhereAScriptCannotPassThem(t *testing.T) {
	for source, want := range map[string]string{
		`redis.call('exhset', KEYS[1], 'f' .. i, ARGV[#ARGV])`:                   "",
		`redis.pcall("exhincrby", KEYS[1], 'f', -1)`:                             "",
		`redis.call('exhget', KEYS[1], unpack(ARGV))`:                            "",
		`redis.call('exhset', KEYS[1], 'a,b', tostring(n))`:                      "",
		`redis.call('exhset', KEYS[1], 'f', 'v', 'nx')`:                          "nx",
		`redis.call('exhset', KEYS[1], 'f', ')', 'nx')`:                          "nx",
		`redis.call('exhset', k, 'f', 'v', 'EX', tonumber(ARGV[1]) , "ver" ,v)`:  "ex ver",
		`redis.call('exhset', k, 'ex', 'px', 'ver', 'abs')`:                      "ver",
		`redis.call('exhset', k, f, v, 'nx') redis.call('exset', k, v, 'px', 1)`: "nx px",
		`redis.call('exhexpire', KEYS[1], 'f', 10)`:                              "ex",
		`redis.call('exhpexpire', KEYS[1], 'f', 10, 'noactive')`:                 "px noactive",
		`redis.call('exhset', KEYS[1], 'f', 'v', ARGV[1])`:                       anyOption,
		`redis.call('exhset', KEYS[1], 'f', 'v', 'ex', 1, ARGV[1])`:              anyOption,
		`redis.call('exhset', KEYS[1], 'f', 'v', 'ex', unpack(ARGV))`:            anyOption,
		`redis.call('exhset', KEYS[1], 'f', 'v', 'ex', my.tonumber(x))`:          anyOption,
		`redis.call('exhset', KEYS[1], 'f', 'v', 'ex', tonumber(x) + 1, 'nx')`:   anyOption,
		`redis.call('exhset', KEYS[1], 'f', 'v', 'ex', more'x')`:                 anyOption,
		`redis.call('exhset', KEYS[1], 'f', more "x")`:                           anyOption,
		`redis.call('exhset', KEYS[1], 'f', 'v', 'ex' .. 'at', 1)`:               anyOption,
		`redis.call('exhset', KEYS[1], 'f', 'v', a and 'nx' or 'xx')`:            anyOption,
		`redis.call('exhset', KEYS[1], 'f', 'v', 'unknown')`:                     anyOption,
		`redis.call('exhset', KEYS[1], 'f', '\')', 'nx')`:                        anyOption,
		`redis.call('exhset', KEYS[1], 'f', [[)]], 'nx')`:                        anyOption,
		`redis.call('exhset', KEYS[1], 'f', [=[)]=], 'nx')`:                      anyOption,
		"redis.call('exhset', KEYS[1], 'f', --1)\n 'v', 'nx')":                   anyOption,
		`redis.call('exhset', KEYS[1], unpack(ARGV))`:                            anyOption,
		`redis.call('exhset', KEYS[1], ...)`:                                     anyOption,
		`redis.call('exhget', KEYS[1], 'f') run('exhset', KEYS[1], 'f')`:         anyOption,
		`redis.call('exhset', k, 'f', 'v') redis[a](b, k, 'f', 'v', c)`:          anyOption,
		`redis.call('exhmsetwithopts', KEYS[1], 'f', 'v', 1, 10)`:                anyOption,
	} {
		if got := strings.Join(callsIn(strings.ToLower(source)).options, " "); got != want {
			t.Errorf("%s may pass %q, want %q", source, got, want)
		}
	}
}
