package commands

import (
	"fmt"
	"strings"
	"testing"
)

// untouched wraps refused commands in a script that shows that they changed nothing.
func untouched(name, refused string) example {
	return example{name, `
		EXHSET h f 5 EX 500 -> :1
		EXSET s 5 EX 500 FLAGS 3 -> +OK
		SET n 5 EX 500 -> +OK
		` + refused + `
		EXHGETALLWITHVER h -> [$f $5 :1]
		EXHTTL h f -> :450..500
		EXGET s WITHFLAGS -> [$5 :1 :3]
		TTL s -> :450..500
		GET n -> $5
		TTL n -> :450..500
		DBSIZE -> :3`}
}

// each gives every command every ending, and expects the same reply from all.
func each(commands, endings []string, want string) string {
	var script strings.Builder
	for _, command := range commands {
		for _, ending := range endings {
			fmt.Fprintf(&script, "%s %s -> %s\n", command, ending, want)
		}
	}
	return script.String()
}

func TestBadInputChangesNothing(t *testing.T) {
	hashWrites := []string{"EXHSET h f 1", "EXHSET new f 1", "EXHINCRBY h f 1", "EXHINCRBYFLOAT h f 1"}
	hashExpires := []string{"EXHEXPIRE h f", "EXHPEXPIRE h f", "EXHEXPIREAT h f", "EXHPEXPIREAT h f"}
	stringWrites := []string{"EXSET s 1", "EXSET new 1", "EXINCRBY s 1", "EXINCRBYFLOAT s 1"}
	notIntegers := []string{"x", `""`, "1.5", "+1", `" 1"`, "01", "9223372036854775808"}
	badExpiries := []string{"EX x", "PX 1.5", "EX -1", "PXAT -1", `EXAT ""`, "EX 1 PX 1", "EX 1 KEEPTTL", "KEEPTTL PXAT 1"}
	badVersions := []string{"VER x", "VER -1", "ABS -1", "ABS 9223372036854775808", "VER 1 ABS 1"}
	badBounds := "-ERR min or max is specified, but not valid"
	table{examples: []example{
		untouched("hash options", each(hashWrites, []string{"BOGUS", "EX", "VER", "ABS 0", "GT 0", "GT 2 VER 1", "FLAGS 1"}, "SYNTAX")+
			each(hashWrites, badExpiries, "SYNTAX")+each(hashWrites, badVersions, "SYNTAX")+
			each(hashWrites[:2], []string{"NX XX", "MAX 5", "WITHVERSION"}, "SYNTAX")),
		untouched("hash expire commands", each(hashExpires, notIntegers, "SYNTAX")+
			each(hashExpires, []string{"-1", "9 BOGUS", "9 VER x", "9 ABS 0", "9 GT 0"}, "SYNTAX")),
		untouched("hash increments", each([]string{"EXHINCRBY h f"}, notIntegers, "-ERR value is not an integer")+
			each([]string{"EXHINCRBYFLOAT h f"}, []string{"x", "nan", `" 1"`, `"1 "`, "1e"}, "-ERR value is not an float")+`
			EXHINCRBY h f 1 MIN x -> -ERR min or max is specified, but value is not an integer
			EXHINCRBY h f 1 MAX 1.5 -> -ERR min or max is specified, but value is not an integer
			EXHINCRBY h f 1 MIN 9 MAX 1 -> -ERR min value is bigger than max value
			EXHINCRBYFLOAT h f 1 MAX x -> -ERR min or max is specified, but value is not a float
			EXHINCRBYFLOAT h f 1 MIN 9 MAX 1.5 -> -ERR min value is bigger than max value
			EXHINCRBY new f 1 DEF x -> -ERR ...`),
		untouched("a fault late in a list", `
			EXHMSETWITHOPTS h f 1 0 9 g 1 x 9 -> SYNTAX
			EXHMSETWITHOPTS h f 1 0 9 g 1 0 x -> SYNTAX
			EXHMSETWITHOPTS h f 1 0 9 g 1 0 -1 -> SYNTAX
			EXHDELWITHVER h f 0 g x -> SYNTAX`),
		untouched("versions to set", each([]string{"EXHSETVER h f", "EXSETVER s"}, append([]string{"0", "-1"}, notIntegers...), "SYNTAX")),
		untouched("reads", `
			EXHLEN h BOGUS -> SYNTAX
			EXGET s BOGUS -> SYNTAX
			EXHSCAN h x -> SYNTAX`+"\n"+
			each([]string{"EXHSCAN h 0", "EXHSCANUNORDER h 0", "EXHSCAN h ^ x"}, []string{"BOGUS 1", "COUNT x"}, "SYNTAX")+
			each([]string{"EXHSCAN h"}, []string{"!= f", "^ x DIR up", "^ x MATCH", "^ x COUNT x"}, "-ERR ...")),
		untouched("string options", each(stringWrites, []string{"BOGUS", "EX", "VER", "EX 0", "PXAT 0", "NX XX", "GT 9"}, "SYNTAX")+
			each(stringWrites, badExpiries, "SYNTAX")+each(stringWrites, badVersions, "SYNTAX")+
			each(stringWrites[:2], []string{"FLAGS x", "FLAGS -1", "FLAGS 4294967296", "MAX 1"}, "SYNTAX")+
			each([]string{"EXAPPEND s 1", "EXPREPEND s 1"}, append([]string{"NX XX", "EX 9", "BOGUS"}, badVersions...), "SYNTAX")),
		untouched("string increments", each([]string{"EXINCRBY s"}, notIntegers, "-ERR value is not an integer")+
			each([]string{"EXINCRBYFLOAT s"}, []string{"x", "nan", `"1 "`}, "-ERR value is not a float")+
			each(stringWrites[2:], []string{"MIN x", "MAX x", "MIN 9 MAX 1"}, badBounds)+
			"EXINCRBY new 1 DEF x -> -ERR value is not an integer"),
		untouched("compare and swap", each([]string{"EXCAS s v 1", "CAS n 5 v", "EXGAE s"}, []string{"EX x", "EX 0", "PX -1", "BOGUS 1"}, "SYNTAX")+
			each([]string{"EXCAS s v", "EXCAD s"}, notIntegers, "-ERR ...")),
	}}.check(t)
}

func TestWrongArgumentCountsAreRefused(t *testing.T) {
	t.Parallel()
	var script strings.Builder
	for line := range strings.SplitSeq(`EXHSET h f|EXHSETNX h f|EXHSETNX h g v x|EXHMSET h f|EXHMSET h f v g|
		EXHMSETWITHOPTS h f v 0|EXHMSETWITHOPTS h f v 0 0 g|EXHINCRBY h f|EXHINCRBYFLOAT h f|EXHEXPIRE h f|
		EXHPEXPIRE h f|EXHEXPIREAT h f|EXHPEXPIREAT h f|EXHPERSIST h|EXHPERSIST h f x|EXHTTL h|EXHTTL h f x|
		EXHPTTL h|EXHVER h|EXHVER h f x|EXHSETVER h f|EXHSETVER h f 2 x|EXHGET h|EXHGET h f x|EXHMGET h|
		EXHGETWITHVER h|EXHGETWITHVER h f x|EXHMGETWITHVER h|EXHEXISTS h|EXHEXISTS h f x|EXHSTRLEN h|EXHLEN|
		EXHLEN h NOEXP x|EXHKEYS|EXHKEYS h x|EXHVALS|EXHVALS h x|EXHGETALL|EXHGETALL h x|EXHGETALLWITHVER|
		EXHDEL h|EXHDELWITHVER h f|EXHDELWITHVER h f 0 g|EXHSCAN h|EXHSCANUNORDER h|EXHEXPIREINFO x|
		EXSET s|EXGET|EXGET s WITHFLAGS x|EXSETVER s|EXSETVER s 2 x|EXINCRBY s|EXINCRBYFLOAT s|EXCAS s v|
		EXCAD s|EXCAD s 1 x|EXAPPEND s|EXPREPEND s|EXGAE s EX|CAS n 5|CAD n|CAD n 5 x`, "|") {
		name := strings.ToLower(strings.Fields(line)[0])
		fmt.Fprintf(&script, "%s -> -ERR wrong number of arguments for '%s' command\n", line, name)
	}
	checkDirect(t, untouched("every command", script.String()))
}
