package translate

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
)

// luaGrammar writes commands as the table that lib/parse.lua and run/shim.lua
// read, and returns the operations that they need. All its strings are ASCII,
// which Go and Lua quote alike.
func luaGrammar(commands []*command, settings plan.Settings) (source string, ops []string) {
	var b strings.Builder
	fmt.Fprintf(&b, "local grammar={prefix=%q,reserved=%q,module=%t,guarded={", format.Prefix, format.ErrReserved, settings.Module)
	for _, name := range slices.Sorted(maps.Keys(guarded)) {
		fmt.Fprintf(&b, "%s=%t,", name, settings.HashGuard)
	}
	b.WriteString("},targets={")
	for _, name := range slices.Sorted(maps.Keys(replacers)) {
		if name != "move" {
			fmt.Fprintf(&b, "%s=%d,", name, 1+replacers[name].keys)
		}
	}
	b.WriteString("},commands={")
	for _, c := range commands {
		b.WriteString(c.name + "=")
		ops = c.writeLua(&b, ops)
		b.WriteString(",")
	}
	b.WriteString("}}")
	return b.String(), ops
}

func (f *form) writeLua(b *strings.Builder, ops []string) []string {
	least, most := f.span()
	fmt.Fprintf(b, "{op=%q,least=%d,most=%d,repeats=%t,params={", f.op, least, most, f.repeats)
	for _, p := range f.params {
		b.WriteString(p.lua() + ",")
	}
	b.WriteString("},options={")
	for _, o := range f.options {
		if fmt.Fprintf(b, "%s={group=%q", o.name, o.groupName()); o.once {
			b.WriteString(",once=true")
		}
		if o.param.kind != "" {
			b.WriteString(",param=" + o.param.lua())
		}
		if b.WriteString("},"); o.name == "withpe" {
			ops = append(ops, "exhsetwithpe")
		}
	}
	if b.WriteString("}"); f.variant != nil {
		b.WriteString(",variant=")
		ops = f.variant.writeLua(b, ops)
	}
	b.WriteString("}")
	return append(ops, f.op)
}

func (p *param) lua() string {
	text := fmt.Sprintf("{kind=%q", p.kind)
	if p.kind == integerKind {
		text += fmt.Sprintf(`,min="%d",max="%d"`, p.min, p.max)
	}
	if p.words != nil {
		text += `,words={["` + strings.Join(p.words, `"]=1,["`) + `"]=1}`
	}
	if p.err != "" {
		text += fmt.Sprintf(",err=%q", p.err)
	}
	if p.as != "" {
		text += fmt.Sprintf(",as=%q", p.as)
	}
	return text + "}"
}
