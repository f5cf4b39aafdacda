package translate

import (
	"regexp"
	"slices"
	"strings"
)

// This file reads from a script's text how it calls commands. In doubt, it assumes that the script does more.

var (
	// literalCall is the beginning of a call, up to its command's name.
	literalCall = regexp.MustCompile(`call\s*\(\s*['"]([^'"]*)['"]`)
	// indirectUse is a use of the redis table through which a script can call without the word "call".
	indirectUse = regexp.MustCompile(`\b(?:redis|server)\b\s*(?:[^.\s]|$)`)
	// nextArgument is a comma and one value: a conversion of a variable, or anything with no call, comment or escape.
	// A minus has to be a number's, since two begin a comment.
	nextArgument = regexp.MustCompile(
		`^\s*,\s*(to(?:number|string)\([\w\[\]]+\)|(?:[\w\s.#+*\[\]]|-\d|'[^'\\\n]*'|"[^"\\\n]*")+)`)
	// bareCall is a call without brackets, such as f'x', which can have many results.
	bareCall    = regexp.MustCompile(`^[^'"]*[\w\]]\s*['"]`)
	literalWord = regexp.MustCompile(`^['"](\w+)['"]\s*$`)
)

// scriptCalls is what a script's calls may do.
type scriptCalls struct {
	native   bool // call a command of Redis's own
	compound bool // get an extended reply other than a number
	// options are those that it may give an operation, and may hold anyOption.
	options []string
}

const anyOption = "*"

var anyCalls = scriptCalls{native: true, compound: true, options: []string{anyOption}}

// mayPass reports whether the script may pass one of these options.
func (c scriptCalls) mayPass(names ...string) bool {
	return slices.ContainsFunc(c.options, func(name string) bool { return name == anyOption || slices.Contains(names, name) })
}

// numberReplies lists writes that ordinarily reply with a number. Leaving one out only makes its scripts larger.
var numberReplies = strings.Fields("exhset exhsetnx exhincrby exhdel exhexpire exhpexpire exhexpireat exhpexpireat")

func extendedCommand(name string) *command {
	at := slices.IndexFunc(table, func(c *command) bool { return c.keyless == nil && c.name == name })
	if at < 0 {
		return nil
	}
	return table[at]
}

// callsIn takes a script in lower case, in which computedCall finds nothing.
func callsIn(source string) scriptCalls {
	var calls scriptCalls
	mentions := 0
	for word := range strings.FieldsFuncSeq(source, isNotWordRune) {
		if extendedCommand(word) != nil {
			mentions++
		}
	}
	for _, match := range literalCall.FindAllStringSubmatchIndex(source, -1) {
		c := extendedCommand(source[match[2]:match[3]])
		if c == nil {
			calls.native = true
			continue
		}
		mentions--
		calls.options = append(calls.options, optionsPassed(&c.form, source[match[1]:])...)
		calls.compound = calls.compound || !slices.Contains(numberReplies, c.name)
	}
	if mentions > 0 || indirectUse.MatchString(source) {
		return anyCalls
	}
	return calls
}

// optionsPassed returns the options that a call may pass. It takes the script's text from behind the command's name.
func optionsPassed(f *form, rest string) (names []string) {
	if f.variant != nil || f.op == "exhmsetwithopts" {
		// The options depend on the values of arguments.
		return []string{anyOption}
	}
	for _, p := range f.params {
		if p.as != "" {
			names = append(names, p.as)
		}
	}
	if len(f.options) == 0 {
		return names
	}
	arguments, isCertain := argumentsOfCall(rest)
	if !isCertain {
		return []string{anyOption}
	}
	firstOption := 1 + len(f.params) // The key comes first.
	for at := firstOption; at < len(arguments); at++ {
		var o *option
		if word := literalWord.FindStringSubmatch(arguments[at]); word != nil {
			o = f.option([]byte(word[1]))
		}
		if o == nil {
			return []string{anyOption}
		}
		names = append(names, o.name)
		if o.param.kind != "" {
			at++ // Its value can be anything.
		}
	}
	return names
}

// argumentsOfCall returns the text of each further argument, if each is certain to be one value.
func argumentsOfCall(rest string) (arguments []string, isCertain bool) {
	for match := nextArgument.FindStringSubmatch(rest); match != nil; match = nextArgument.FindStringSubmatch(rest) {
		// "..." is any number of arguments, and a long string can hide the end of the call.
		if strings.Contains(match[1], "...") || strings.Contains(match[1], "[[") || bareCall.MatchString(match[1]) {
			return nil, false
		}
		arguments = append(arguments, match[1])
		rest = rest[len(match[0]):]
	}
	return arguments, strings.HasPrefix(strings.TrimSpace(rest), ")")
}
