package script

import (
	"fmt"
	"slices"
	"strings"
)

// Redis spends as long on creating a helper and calling it as on a native command. So a call of one of
// the helpers that ordinary writes run is replaced with the helper's body, if it has one of these forms:
//
//	local x, y = helper(a)  ->  local x, y repeat local p = a  ...  x, y = result break  ...  until true
//	x, y = helper(a)        ->  the same, without the first statement
//	helper(a)               ->  the same, and the result is dropped
//	return helper(a)        ->  do local p = a  ...  return result end
//
// A call inside a larger expression stays a call.

// inlinedHelpers lists those helpers. None may define a function, return from a loop, or take "...".
var inlinedHelpers = strings.Fields(`runSingle runProgram runAll optionsAt trailer nextHeader addSmall
	fetch checkKind decode encode deadlineOf nextVersion isDue scoreOf
	loadField storeField indexKey loadString storeString setStringDeadline addInteger incrementField deleteField
	forget unindexKey`)

// callSite is a statement that does nothing but call a helper.
type callSite struct {
	start, end int // in the caller's tokens
	// keyword is "local", "return" or empty.
	keyword string
	// targets and arguments are lists with their commas.
	targets, arguments []string
}

// inlineCalls returns tokens with the calls of helpers replaced. helperNamed returns nil for any other name.
func inlineCalls(tokens []string, helperNamed func(string) *definition) []string {
	var inlined []string
	var open nesting
	copied := 0
	for at, token := range tokens {
		open.step(token)
		name, isReference := strings.CutPrefix(token, "@")
		if !isReference || at < copied || !open.isBlock() || helperNamed(name) == nil {
			continue
		}
		if site, found := callSiteAt(tokens, at); found {
			inlined = append(inlined, tokens[copied:site.start]...)
			inlined = append(inlined, site.replacement(helperNamed(name), helperNamed)...)
			copied = site.end
		}
	}
	return append(inlined, tokens[copied:]...)
}

// After these an expression has to follow, and with those an expression goes on.
var (
	operators       = strings.Fields("and or + - * / % ^ .. == ~= < <= > >= , =")
	beforeAnOperand = append(strings.Fields("not # if elseif while until in return"), operators...)
	afterAnOperand  = append(strings.Fields("( [ . : {"), operators...)
)

// callSiteAt returns the statement around the reference at tokens[at], if that is one of the four forms.
func callSiteAt(tokens []string, at int) (site callSite, found bool) {
	if tokenAt(tokens, at+1) != "(" {
		return site, false
	}
	end := at + 1 + lengthOfGroup(tokens[at+1:])
	site = callSite{start: at, end: end, arguments: tokens[at+2 : end-1]}
	switch tokenAt(tokens, at-1) {
	case "return":
		site.keyword = "return"
		site.start--
	case "=":
		site.start -= 2
		for tokenAt(tokens, site.start-1) == "," {
			site.start -= 2
		}
		site.targets = tokens[site.start : at-1]
		if tokenAt(tokens, site.start-1) == "local" {
			site.keyword = "local"
			site.start--
		}
	}
	isStatement := !slices.Contains(beforeAnOperand, tokenAt(tokens, site.start-1)) &&
		!slices.Contains(afterAnOperand, tokenAt(tokens, end))
	return site, isStatement && tokenAt(tokens, site.start-1) != "." && site.hasPlainTargets()
}

// hasPlainTargets reports whether all targets are locals, of which no new one hides a name in the arguments.
func (s callSite) hasPlainTargets() bool {
	for i := 0; i < len(s.targets); i += 2 {
		if !isName(s.targets[i]) || s.keyword == "local" && slices.Contains(s.arguments, s.targets[i]) {
			return false
		}
	}
	return true
}

// replacement returns the statements that do what the call does.
func (s callSite) replacement(helper *definition, helperNamed func(string) *definition) []string {
	if slices.Contains(helper.value[1:], "function") || slices.Contains(helper.value, "...") {
		panic(fmt.Sprintf("%s: %s defines a function or takes ..., so it cannot be inlined", helper.file, helper.name))
	}
	function := withDistinctLocals(inlineCalls(helper.value, helperNamed))
	bodyStart := 1 + lengthOfGroup(function[1:])
	parameters, body := function[2:bodyStart-1], function[bodyStart:len(function)-1]
	if !endsWithReturn(body) {
		body = append(body, "return")
	}
	passing := assignment(append([]string{"local"}, parameters...), s.arguments)
	if len(parameters) == 0 {
		passing = nil
	}
	if s.keyword == "return" {
		return slices.Concat([]string{"do"}, passing, body, []string{"end"})
	}
	block := slices.Concat([]string{"repeat"}, passing, s.assignResults(helper, body), []string{"until", "true"})
	if s.keyword == "local" {
		return slices.Concat([]string{"local"}, s.targets, block)
	}
	return block
}

// assignResults returns body with each return made an assignment to the targets, and a break.
func (s callSite) assignResults(helper *definition, body []string) (rewritten []string) {
	var open nesting
	for at := 0; at < len(body); at++ {
		open.step(body[at])
		if body[at] != "return" {
			rewritten = append(rewritten, body[at])
			continue
		}
		if isInLoop(body[:at]) {
			panic(fmt.Sprintf("%s: %s returns from a loop, so it cannot be inlined", helper.file, helper.name))
		}
		results := restOfBlock(body[at+1:])
		at += len(results)
		if s.targets != nil {
			rewritten = append(rewritten, assignment(s.targets, results)...)
		} else if len(results) > 0 {
			rewritten = append(rewritten, assignment([]string{"local", "dropped"}, results)...)
		}
		if len(open) > 0 {
			rewritten = append(rewritten, "break")
		}
	}
	return rewritten
}

func assignment(targets, values []string) []string {
	if len(values) == 0 {
		values = []string{"nil"}
	}
	return slices.Concat(targets, []string{"="}, values)
}

// withDistinctLocals returns a helper's tokens with names for its locals that no caller has.
func withDistinctLocals(tokens []string) []string {
	renamed := slices.Clone(tokens)
	for _, at := range variablesIn(tokens) {
		if !slices.Contains(globals, tokens[at]) {
			renamed[at] += "_"
		}
	}
	return renamed
}

func endsWithReturn(body []string) bool {
	var open nesting
	for _, token := range body {
		open.step(token)
		if token == "return" && len(open) == 0 {
			return true
		}
	}
	return false
}

// isInLoop reports whether tokens end inside a loop.
func isInLoop(tokens []string) bool {
	var open nesting
	var loopDepths []int
	for _, token := range tokens {
		if token == "for" || token == "while" || token == "repeat" {
			loopDepths = append(loopDepths, len(open))
		}
		open.step(token)
		if (token == "end" || token == "until") && slices.Contains(loopDepths, len(open)) {
			loopDepths = loopDepths[:len(loopDepths)-1]
		}
	}
	return len(loopDepths) > 0
}
