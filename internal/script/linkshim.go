package script

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Redis keeps a copy of the shim for each script of a user's, and compiled Lua
// takes three times the memory of its text. So only what ordinary calls run is
// compiled with the script. Every other definition is an abbreviated string, which a call
// compiles if it needs it, in some tens of µs. Lua keeps one copy of equal strings,
// so a definition has the same number, and with that the same text, in every script.

// rareInShim lists the definitions that ordinary calls do not run. Naming one compiles it,
// so it must not be passed as a value on an ordinary path.
var rareInShim = strings.Fields(`decodeLong encodeLong damaged failForKind add splitInteger addAnyInteger deadlineFromText
	retire retireBeforeWrite tryToRetire makeLarge addToOrder dropSideKeys
	ops.exhsetwithpe afterReplacing underResp2 escape unfoldArguments estimateOrFail`)

// rareWithoutOptions adds to those for a script that passes no option, and so sets no deadline.
var rareWithoutOptions = strings.Fields("parseOptions scoreOf indexKey indexFields")

// eagerInShim lists what every extended call runs. No text can refer to these.
var eagerInShim = strings.Fields("dispatch shimCall shimPcall runExtended formOf paramOf parseCommand checkArgument")

// textsNumber is that of the list of texts. Compiled definitions have lower numbers, and texts higher ones.
// All have at most three digits.
const textsNumber = 500

// createInShim sets v to value number n, given textsNumber, the search for compiled values, the list
// of texts and their glossary. That list also gets each text at its number, and each phrase at its code.
const createInShim = `if n<%[1]d then %[2]s elseif n==%[1]d then v=%[3]s` +
	`for i=1,#v do v[v[i]:sub(1,3)+0]=v[i]end for c,p in(%[4]s):gmatch'(.)([ -~]+)'do v[c]=p end ` +
	`else v=t[%[1]d]v=loadstring('local _=...return '..v[n]:sub(4):gsub('[^ -~]',v))(t)end`

// linkShim returns, on one line, run/shim.lua with what it and the grammar use.
func linkShim(s *sources, needs Needs) string {
	l, shim := s.library, s.shim
	grammar := parseDefinitions("grammar", needs.Grammar)
	own := slices.Concat(grammar, shim)
	numbered := slices.Concat(shim, s.optionless, l.definitions, grammar)
	rare := slices.Concat(needs.Rare, rareInShim)
	if !needs.Options {
		own = append(own, s.optionless...)
		rare = append(rare, rareWithoutOptions...)
	}
	numbered = slices.DeleteFunc(numbered, func(d *definition) bool { return d.kind == statement || d.kind == constant })
	if len(numbered) >= textsNumber {
		panic("the Lua has too many definitions for textsNumber")
	}
	// The variables that begin as nil come first, so that one branch of the search serves them all.
	numbered = slices.Concat(
		slices.DeleteFunc(slices.Clone(numbered), func(d *definition) bool { return !hasNoValue(d) }),
		slices.DeleteFunc(numbered, hasNoValue))
	ordinary := map[*definition]bool{}
	k := newLinker(l, own, func(d *definition) int {
		switch {
		case slices.Contains(eagerInShim, d.name):
			return 0
		case ordinary[d] || len(d.value) <= 1: // A variable that is nil is looked up on each use.
			return 1 + slices.Index(numbered, d)
		}
		return textsNumber + 1 + slices.Index(numbered, d)
	})
	for _, d := range shim {
		if d.kind == statement {
			k.markUsed(d, rare, ordinary)
		}
	}
	statements := k.expandStatements(shim)

	firstText := slices.IndexFunc(k.lazy, func(v lazyValue) bool { return v.number > textsNumber })
	compiled := slices.CompactFunc(k.lazy[:firstText], func(a, b lazyValue) bool { return slices.Equal(a.value, b.value) })
	texts, glossary := listOfTexts(k.lazy[firstText:])
	create := fmt.Sprintf(createInShim, textsNumber, search(compiled), texts, glossary)
	return k.script(32, create, statements)
}

// listOfTexts returns a list of each value's number, in three digits, and abbreviated text.
// An item of a list takes half the memory of one with a key.
func listOfTexts(values []lazyValue) (list, glossary string) {
	var items []string
	var a abbreviator
	for _, v := range values {
		items = append(items, longString(strconv.Itoa(v.number)+a.shorten(join(v.value))))
	}
	return "{" + strings.Join(items, ",") + "}", longString(a.glossary())
}

func longString(text string) string {
	if strings.Contains(text+"]", "]]") || strings.Contains(text, "[[") {
		return "[=[" + text + "]=]"
	}
	return "[[" + text + "]]"
}

// hasNoValue reports whether d is a variable that begins as nil.
func hasNoValue(d *definition) bool { return len(d.value) == 0 }

// markUsed marks what d uses, directly or not, without going through the definitions named in except.
func (k *linker) markUsed(d *definition, except []string, marked map[*definition]bool) {
	marked[d] = true
	for _, token := range d.value {
		name, isReference := strings.CutPrefix(token, "@")
		if used := k.find(name); isReference && used != nil && !marked[used] && !slices.Contains(except, name) {
			k.markUsed(used, except, marked)
		}
	}
}
