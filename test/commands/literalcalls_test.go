package commands

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

var optionWords = strings.Fields("EX PXAT KEEPTTL NX XX VER ABS GT NOACTIVE WITHPE MIN MAX DEF WITHVERSION WITHFLAGS")

// A script with literal calls gets only the options that it names, and with none run/optionless.lua.
func TestAScriptWithLiteralOptionsDoesWhatItsCommandDoes(t *testing.T) {
	t.Parallel()
	_, proxy := onRedis(t, noBackground...)
	c := proxy.Dial(t)
	commands := harness.Commands(`EXHSET k f v ; EXHSET k g v ; EXHSETNX k f v ; EXHMSET k f 1 g 2 ; EXHINCRBY k f 2 ; EXHINCRBY k g -2 ;
		EXHINCRBY k f 9223372036854775807 ; EXHINCRBY k f x ; EXHINCRBYFLOAT k f 0.5 ; EXHPERSIST k f ; EXHSETVER k f 5 ; EXHDEL k f ;
		EXHGET k f ; EXSET k v ; EXINCRBY k 2 ; EXAPPEND k v ; EXCAS k v 1 ; CAS k 1 2 ; EXHSET k f ; EXSETVER k 0 ; EXSETVER k 7 ;
		EXHSET k f v EX 100 ; EXHSET k g v EX 100 NX ; EXHSET k f v XX KEEPTTL ; EXHSET k f v VER 1 ; EXHSET k f v GT 1 ; EXHSET k f v NX XX ;
		EXHSET k f v ABS 9 NOACTIVE EX 100 ; EXHSET k g v WITHPE ; EXHSET k f v PXAT 1 ; EXHSET k f v EX x ; EXHSET k f v EX ; EXHSET k f v MIN 1 ;
		EXHINCRBY k f 2 MIN 0 MAX 2 ; EXHINCRBY k g 2 DEF 5 EX 100 ; EXHEXPIRE k f 100 ; EXHEXPIRE k f 100 VER 2 ; EXGET k WITHFLAGS ;
		EXSET k v EX 100 WITHVERSION ; EXINCRBY k 2 MAX 2 ; EXCAS k v 1 KEEPTTL ; CAS k 1 2 EX 100 ; EXHSET k f ` + strings.Repeat("v", 2000))
	for _, state := range []string{
		"PING", "SET k 1", "EXSET k 1", "EXSET k 1 EX 100 ABS 9223372036854775807",
		"EXHSET k f 1", "EXHSET k f text EX 100", "EXHSET k f 1 EX 100 NOACTIVE", "EXHSET k f 1 PXAT 1",
		"EXHSET k f 12345678901 ABS 99999999999999", "EXHSET k f 1 ABS 9223372036854775807",
		"EXHSET k f 1 EX 100 ; EXHSET k wide " + strings.Repeat("v", 2000),
	} {
		// outcome returns the reply to a command, and what the key holds afterwards.
		outcome := func(command []string) string {
			c.Pipeline(harness.Commands("FLUSHALL ; " + state)...)
			text := c.Do(command...).Raw
			for _, read := range harness.Commands("EXHGETALLWITHVER k ; EXGET k ; GET k") {
				text += c.Do(read...).Raw
			}
			return text + fmt.Sprint(c.Do("EXHTTL", "k", "f").Raw == ":-1\r\n", c.Do("TTL", "k").Raw == ":-1\r\n")
		}
		for _, args := range commands {
			rest := ""
			for i, arg := range args[2:] {
				if slices.Contains(optionWords, arg) {
					rest += fmt.Sprintf(", '%s'", arg)
				} else {
					rest += fmt.Sprintf(", ARGV[%d]", i+1)
				}
			}
			literal := fmt.Sprintf("return redis.pcall('%s', KEYS[1]%s)", args[0], rest)
			general := fmt.Sprintf("return redis.pcall('%s', KEYS[1], unpack(ARGV)) -- exhset", args[0])
			got := outcome(append([]string{"EVAL", literal, "1"}, args[1:]...))
			want := outcome(append([]string{"EVAL", general, "1"}, args[1:]...))
			if got != want {
				t.Errorf("after %.60s, %.60s gave %.200q, want %.200q", state, harness.Line(args...), got, want)
			}
		}
	}
}
