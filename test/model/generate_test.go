package model

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"pgregory.net/rapid"
)

// A grammar is a list of command templates. In a template, a word in lower case is drawn by
// generator.word, and a group such as [NX|XX] or [MAX:high] is optional and may come in any order.
var (
	hashGrammar = []string{
		"EXHSET hash field value [expiry|KEEPTTL] [NX|XX] [VER:ver|ABS:abs|GT:abs] [NOACTIVE]",
		"EXHSET hash field value expiry", "EXHSET hash field value", "EXHSETNX hash field value",
		"EXHMSET hash field value field value", "EXHMSET hash many",
		"EXHMSETWITHOPTS hash field value ver seconds field value ver seconds",
		"EXHINCRBY hash field int [expiry|KEEPTTL] [VER:ver|ABS:abs|GT:abs] [MIN:low] [MAX:high] [DEF:small]",
		"EXHINCRBYFLOAT hash field float [expiry|KEEPTTL] [VER:ver|ABS:abs|GT:abs] [MIN:low] [MAX:high] [DEF:small]",
		"EXHEXPIRE hash field EX? [VER:ver|ABS:abs|GT:abs] [NOACTIVE]", "EXHPEXPIRE hash field PX? [VER:ver]",
		"EXHEXPIREAT hash field EXAT? [ABS:abs]", "EXHPEXPIREAT hash field PXAT? [GT:abs]",
		"EXHPERSIST hash field", "EXHSETVER hash field abs", "EXHDEL hash field field", "EXHDELWITHVER hash field ver field ver",
		"EXHTTL hash field", "EXHPTTL hash field", "EXHVER hash field", "EXHEXISTS hash field", "EXHSTRLEN hash field",
		"EXHGET hash field", "EXHGETWITHVER hash field", "EXHMGET hash field field", "EXHMGETWITHVER hash field field",
		"EXHLEN hash [NOEXP]", "EXHKEYS hash", "EXHVALS hash", "EXHGETALL hash", "EXHGETALLWITHVER hash",
		"EXHSCAN hash op field [COUNT:count] [MATCH:pattern] [DIR:left|DIR:right]", "EXHSCAN hash ^ field COUNT 100",
	}
	stringGrammar = []string{
		"EXSET string value [ttl|KEEPTTL] [NX|XX] [VER:ver|ABS:ver] [FLAGS:flags] [WITHVERSION]", "EXSET string value",
		"EXINCRBY string int [ttl|KEEPTTL] [NX|XX] [VER:ver|ABS:ver] [MIN:low] [MAX:high] [NONEGATIVE] [WITHVERSION]",
		"EXINCRBY string int DEF small [ttl] [WITHVERSION]",
		"EXINCRBYFLOAT string float [ttl|KEEPTTL] [NX|XX] [VER:ver|ABS:ver] [MIN:low] [MAX:high]",
		"EXAPPEND string value [NX|XX] [VER:ver|ABS:ver]", "EXPREPEND string value [NX|XX] [VER:ver|ABS:ver]",
		"EXGET string [WITHFLAGS]", "EXGAE string ttl", "EXSETVER string abs", "EXCAS string value abs [ttl|KEEPTTL]", "EXCAD string ver",
		"CAS native value value [ttl|KEEPTTL]", "CAD native value",
	}
	keyGrammar = []string{
		"SET native value", "GET native", "HSET key a value", "HGET key a", "DEL key", "UNLINK key key", "EXISTS key", "TYPE key",
		"TTL key", "EXPIRE key 5000", "PERSIST key", "RENAME key other", "RENAMENX key other", "DBSIZE", "KEYS *",
	}
	copyGrammar = []string{"COPY key other [REPLACE]"}
)

var keys = []string{"h", "{h}}", "", "s", "n"}

var pools = map[string][]string{
	"key":     keys,
	"hash":    slices.Concat(slices.Repeat(keys[:2], 6), keys),
	"string":  slices.Concat(slices.Repeat(keys[2:4], 6), keys),
	"native":  slices.Concat(slices.Repeat(keys[4:], 12), keys),
	"field":   {"a", "b", "c", "", "f07", "f30", "a\x00", "\xfftairproxy", "\xff\xfftairproxy"},
	"value":   {"1", "v", "-7", "2.5", "", "007", "v\x00\xff\r\n", "9223372036854775807", "-9007199254740993", strings.Repeat("v", 1100)},
	"int":     {"1", "-1", "0", "12", "-30", "9007199254740993", "9223372036854775807", "-9223372036854775808"},
	"float":   {"1", "0.5", "-2.25", "1e1"},
	"small":   {"0", "5", "-3"},
	"low":     {"0", "-10", "-9007199254740993"},
	"high":    {"1", "10", "9007199254740993"},
	"ver":     {"1", "0", "2", "3", "9007199254740993"},
	"abs":     {"1", "2", "3", "7", "999999999999999", "9007199254740993", "9223372036854775806"},
	"flags":   {"0", "9", "4294967295"},
	"seconds": {"3000", "6000"},
	"op":      {"^", "$", ">", ">=", "<", "<=", "=="},
	"count":   {"1", "3", "50"},
	"pattern": {"*", "a*", "f0*", "\xff*"},
}

type generator struct {
	t       *rapid.T
	model   *store
	grammar []string
	args    []string
}

func (g *generator) pick(from ...string) string {
	return from[rapid.IntRange(0, len(from)-1).Draw(g.t, "")]
}

// command draws a command whose reply the model can tell exactly.
func (g *generator) command() []string {
	for {
		g.args = nil
		var optional []string
		for word := range strings.FieldsSeq(g.pick(g.grammar...)) {
			if word[0] != '[' {
				g.word(word)
			} else if rapid.IntRange(0, 2).Draw(g.t, "") == 2 {
				optional = append(optional, g.pick(strings.Split(strings.Trim(word, "[]"), "|")...))
			}
		}
		for _, option := range rapid.Permutation(optional).Draw(g.t, "") {
			for word := range strings.SplitSeq(option, ":") {
				g.word(word)
			}
		}
		if !g.rounds() {
			return g.args
		}
	}
}

func (g *generator) word(word string) {
	switch unit, isTime := strings.CutSuffix(word, "?"); {
	case isTime:
		g.args = append(g.args, g.time(unit, true))
	case word == "expiry" || word == "ttl":
		unit = g.pick("EX", "PX", "EXAT", "PXAT")
		g.args = append(g.args, unit, g.time(unit, word == "expiry"))
	case word == "many":
		for i := range rapid.IntRange(25, 45).Draw(g.t, "") {
			g.args = append(g.args, fmt.Sprintf("f%02d", i), "1")
		}
	case word == "other":
		g.args = append(g.args, g.pick(slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return key == g.args[1] })...))
	case pools[word] != nil:
		g.args = append(g.args, g.pick(pools[word]...))
	default:
		g.args = append(g.args, word)
	}
}

// time draws the argument of an expiry option: far off or, for a field, also 0 or long past.
func (g *generator) time(unit string, ofField bool) string {
	absolute := strings.HasSuffix(unit, "AT")
	if ofField && rapid.IntRange(0, 2).Draw(g.t, "") == 2 {
		return either(absolute, g.pick("1", "1", "0"), "0")
	}
	seconds := integer(g.pick("2000", "4000", "8000")) + either(absolute, g.model.now, 0)
	return strconv.FormatInt(seconds*either[int64](unit[0] == 'P', 1000, 1), 10)
}

// exactOrNoFloat matches what every long double holds exactly, and what is no number at all.
var exactOrNoFloat = regexp.MustCompile(`^-?\d{1,9}(\.(25|5|75))?$|v`)

// rounds reports whether the command is a float increment whose digits could depend on the server.
func (g *generator) rounds() bool {
	if !strings.HasSuffix(g.args[0], "FLOAT") {
		return false
	}
	e := g.model.keys[g.args[1]]
	if e == nil {
		return false
	}
	value := e.value
	if e.fields != nil && e.kind != tairString {
		f, exists := e.fields[g.args[2]]
		value = either(exists, f.value, "0")
	}
	return !exactOrNoFloat.MatchString(value)
}

// audit returns commands that read back all that the model holds.
func (s *store) audit() [][]string {
	commands := [][]string{{"KEYS", "*"}, {"DBSIZE"}}
	for _, key := range slices.Sorted(maps.Keys(s.keys)) {
		commands = append(commands, []string{"TYPE", key}, []string{"TTL", key}, []string{"EXGET", key, "WITHFLAGS"},
			[]string{"GET", key}, []string{"EXHLEN", key}, []string{"EXHGETALLWITHVER", key})
		for _, field := range pools["field"] {
			if _, stored := s.keys[key].fields[field]; stored {
				commands = append(commands, []string{"EXHPTTL", key, field})
			}
		}
		commands = append(commands, []string{"EXHSCAN", key, "^", "", "COUNT", "100"})
	}
	return commands
}
