package translate

import (
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/script"
)

// This file describes commands to scripts/lua/run/shim.lua, which stands in
// front of users' scripts. Redis keeps a copy for each script, so it is told
// only of the commands that the script may call.

// A call whose first argument is not a plain literal could be any command.
var computedCall = regexp.MustCompile(`call\s*(?:\(\s*(?:[^'"\s]|['"]\w*['"]\s*[^,)\s])|[^(\s])`)

// So many commands are compiled with a script. A call of a further one compiles it each time.
const mostCompiled = 6

func isNotWordRune(c rune) bool { return c != '_' && (c < '0' || c > '9') && (c < 'a' || c > 'z') }

// wrapScript returns nil for a script that names no extended command. For a call that declares
// a key of --unified-hashes, unified has the patterns, and hash commands count as well.
func wrapScript(user *script.Script, settings plan.Settings, unified plan.Patterns) *script.Wrapped {
	named := map[string]bool{}
	var extended []string // in the order of their first mention
	for word := range strings.FieldsFuncSeq(strings.ToLower(user.Source), isNotWordRune) {
		if !named[word] && extendedCommand(word) != nil {
			extended = append(extended, word)
		}
		named[word] = true
	}
	if extended == nil && unified == nil {
		return nil
	}
	var rare []string
	for _, c := range table {
		if !slices.Contains(extended[:min(len(extended), mostCompiled)], c.name) {
			rare = append(rare, formName(c))
		}
	}
	if !slices.ContainsFunc(extended, takesFloatOrCursor) {
		rare = append(rare, "checkRareArgument")
	}
	computed := computedCall.MatchString(user.Source)
	calls := anyCalls
	if !computed && unified == nil {
		calls = callsIn(strings.ToLower(user.Source))
	}
	if !calls.native {
		rare = append(rare, "runNative")
	}
	if !calls.compound {
		rare = append(rare, "asModuleReply")
	}
	// These options lead to those two helpers. Leaving one out costs only speed.
	if !calls.compound && !calls.mayPass("ver", "abs", "gt", "min", "max") {
		rare = append(rare, "integer")
	}
	if !calls.mayPass("gt", "min", "max") {
		rare = append(rare, "less")
	}
	g := grammarWriter{mayCall: func(name string) bool { return computed || named[name] }, calls: calls, unified: unified}
	if extended == nil && !g.mayCallHashCommand() {
		return nil
	}
	g.line("local RESERVED_PREFIX, RESERVED_ERROR = %q, %q", "^"+format.Prefix, format.ErrReserved)
	g.line("local MODULE_DIALECT = %t", settings.Module)
	if !settings.Stream.On() {
		// This hides its namesake, and so leaves out most of lib/events.lua.
		g.line("local retireWithEvents")
	}
	g.writeFormOf()
	g.writeParamOf()
	g.writeCheckOtherKinds()
	g.writeBeforeNative(settings.HashGuard)
	g.writeAfterNative()
	return script.Wrap(user, script.Needs{Grammar: g.source.String(), Rare: rare, Options: len(calls.options) > 0})
}

func takesFloatOrCursor(name string) bool {
	return strings.Contains(name, "float") || strings.Contains(name, "scan")
}

func formName(c *command) string { return strings.ToUpper(c.name) + "_FORM" }

// grammarWriter writes Lua. All its strings are ASCII, which Go and Lua quote alike.
type grammarWriter struct {
	source  strings.Builder
	mayCall func(command string) bool
	calls   scriptCalls
	unified plan.Patterns
	// params holds what paramOf returns for each letter so far.
	params []string
	// current is the command being written, and needed the params of those that the script may call.
	current string
	needed  []string
	// otherKinds says that one of those is a word, a float or a cursor.
	otherKinds bool
}

func (g *grammarWriter) line(layout string, values ...any) {
	fmt.Fprintf(&g.source, layout+"\n", values...)
}

// writeFormOf writes every form, so that a form's text is the same in many
// scripts. Those that formOf does not name are left out when the script is linked.
func (g *grammarWriter) writeFormOf() {
	var cases strings.Builder
	for _, c := range table {
		if c.keyless != nil {
			continue
		}
		g.current = c.name
		g.line("local %s = %s", formName(c), g.form(&c.form))
		if g.mayCall(c.name) {
			fmt.Fprintf(&cases, "  if name == %q then return %s end\n", c.name, formName(c))
		}
	}
	if g.unified == nil {
		g.line("local function formOf(name)\n%send", &cases)
	} else {
		g.line("local function formOf(name, target)\n%s%send", g.unifiedCases(), &cases)
	}
}

// form returns the table that scripts/lua/lib/parse.lua describes.
func (g *grammarWriter) form(f *form) string {
	least, most := f.span()
	params := ""
	for _, p := range f.params {
		params += g.letterOf(p)
	}
	text := fmt.Sprintf("{op = ops.%s, least = %d, params = %q", f.op, least, params)
	if most != math.MaxInt32 {
		text += fmt.Sprintf(", most = %d", most)
	}
	if len(g.calls.options) > 0 && len(f.options) > 0 {
		text += fmt.Sprintf(", options = %q", g.options(f))
	}
	if f.repeats {
		text += ", repeats = true"
	}
	if g.calls.mayPass("withpe") && f.option([]byte("withpe")) != nil {
		text += ", withpe = function() return ops.exhsetwithpe end"
	}
	if f.variant != nil {
		text += ", variant = " + g.form(f.variant)
	}
	return text + "}"
}

func (g *grammarWriter) options(f *form) string {
	text := ""
	for _, o := range f.options {
		if !g.calls.mayPass(o.name) {
			continue
		}
		group := slices.IndexFunc(f.options, func(other option) bool { return other.groupName() == o.groupName() })
		repeatable, value := "+", "-"
		if o.once {
			repeatable = "-"
		}
		if o.param.kind != "" {
			value = g.letterOf(o.param)
		}
		text += " " + o.name + "=" + letter(group) + repeatable + value
	}
	return text
}

func letter(n int) string {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
	return letters[n : n+1]
}

func quoted(text string) string {
	if text == "" {
		return "nil"
	}
	return fmt.Sprintf("%q", text)
}

func (g *grammarWriter) letterOf(p param) string {
	values := []string{quoted(string(p.kind)), quoted(p.err), quoted(p.as), "nil", "nil"}
	if p.words != nil {
		values[3] = quoted(" " + strings.Join(p.words, " ") + " ")
	}
	if p.kind == integerKind && p.min != math.MinInt64 {
		values[3] = fmt.Sprint(p.min)
	}
	if p.kind == integerKind && p.max != math.MaxInt64 {
		values[4] = fmt.Sprint(p.max)
	}
	for values[len(values)-1] == "nil" {
		values = values[:len(values)-1]
	}
	text := strings.Join(values, ", ")
	if !slices.Contains(g.params, text) {
		g.params = append(g.params, text)
	}
	if g.mayCall(g.current) {
		g.needed = append(g.needed, text)
		g.otherKinds = g.otherKinds || !slices.Contains([]string{"text", "field", "integer"}, string(p.kind))
	}
	return letter(slices.Index(g.params, text))
}

func (g *grammarWriter) writeParamOf() {
	g.line("local function paramOf(letter)")
	for i, text := range g.params {
		if slices.Contains(g.needed, text) {
			g.line("  if letter == %q then return %s end", letter(i), text)
		}
	}
	g.line("end")
}

func (g *grammarWriter) writeCheckOtherKinds() {
	check := "function() end"
	if g.otherKinds || g.unified != nil {
		check = "checkRareArgument"
	}
	g.line("local CHECK_OTHER_KINDS = %s", check)
}

// writeBeforeNative writes the function that answers, in place of Redis, a native command on an extended key.
func (g *grammarWriter) writeBeforeNative(hashGuard bool) {
	names := []string{"type"}
	for name, r := range nativeRows {
		if hashGuard && r.NativeHash {
			names = append(names, name)
		}
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !g.mayCall(name) })
	slices.Sort(names)
	g.line("local function beforeNative(name, target)")
	if len(names) > 0 {
		g.line("  return name and target and isWordOf(%q, name) and replyForExtendedKey(name, target)", " "+strings.Join(names, " ")+" ")
	}
	g.line("end")
}

// writeAfterNative writes the function that keeps the indexes up after a native command has succeeded.
func (g *grammarWriter) writeAfterNative() {
	g.line("local function afterNative(name, ...)")
	for _, name := range slices.Sorted(maps.Keys(nativeRows)) {
		if nativeRows[name].Target > 0 && name != "move" && g.mayCall(name) {
			g.line("  if name == %q then afterReplacing(%d, {name, ...}) end", name, 1+nativeRows[name].Target)
		}
	}
	g.line("end")
}
