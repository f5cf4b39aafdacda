package translate

import (
	"bytes"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/internal/catalog"
	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
)

// fixedRights is a plan.Caller that needs no Redis.
type fixedRights plan.Rights

func (r fixedRights) Rights() plan.Rights               { return plan.Rights(r) }
func (fixedRights) DoubtRights()                        {}
func (fixedRights) Now(int) int64                       { return 0 }
func (fixedRights) Permission([][]byte) plan.Permission { return plan.Allowed }
func (fixedRights) MayAvoidTouch() bool                 { return false }
func (fixedRights) WasDenied() bool                     { return false }

// soundOptions is all that run/batch.lua can take apart without mistaking a value for an option.
var soundOptions = regexp.MustCompile(`^( [a-z]+=[!-<>-~]*)*$`)

// FuzzOptionParser plans command lines whose words are separated by "|", so that a word may hold a space.
func FuzzOptionParser(f *testing.F) {
	for _, c := range table {
		for form := &c.form; form != nil; form = form.variant {
			line := c.name + "|k"
			for _, p := range form.params {
				line += "|" + sample(p)
			}
			f.Add(line, uint8(0))
			for i, o := range form.options {
				f.Add(line+spell(o)+spell(form.options[(i+5)%len(form.options)]), uint8(i))
			}
		}
	}
	for _, line := range []string{
		"exhset|k|f|v|ex|1 nx=", "scan|0|type|hash", "copy|a|b|db|1", "hexpire|k|1|fields|1|f", "hsetex|k|fields|1|f|v",
		"eval|return redis.call('exget', KEYS[1])|1|k", "command|getkeys|exhget|k|f", "script|load|#!lua\ncad",
	} {
		f.Add(line, uint8(0))
	}
	settings := plan.Settings{HashGuard: true, Metrics: metrics.New()}
	translations := Commands(settings)

	f.Fuzz(func(t *testing.T, line string, mode uint8) {
		args := bytes.Split([]byte(line), []byte("|"))
		translation, ok := translations[string(args[0])]
		if !ok {
			return
		}
		var p plan.Plan
		p.Reset(&plan.Request{
			Command: translation.For(args), Args: args, Raw: resp.AppendCommand(nil, args...),
			Caller:   fixedRights{Time: true, Scripts: mode&1 == 0, Indexes: mode&2 == 0},
			Protocol: resp.RESP2, Sharded: mode&4 != 0, InTransaction: mode&8 != 0, Repeated: mode&16 != 0,
		})
		for _, place := range []plan.Place{plan.AmongReads, plan.InScript, plan.Anywhere} {
			p.Build(place)
			checkPlan(t, &p)
		}
		if c := commandList(table).lookUp(args[0]); c != nil && c.keyless == nil && catalog.Accepts(c.arity(), len(args)) {
			checkSpelling(t, c, args)
		}
	})
}

func sample(p param) string {
	if len(p.words) > 0 {
		return p.words[0]
	}
	return "1"
}

func spell(o option) string {
	if o.param.kind == "" {
		return "|" + o.name
	}
	return "|" + o.name + "|" + sample(o.param)
}

// checkPlan checks that a plan is one reply, or as many whole commands as it expects replies.
func checkPlan(t *testing.T, p *plan.Plan) {
	raw, want := p.Step.Commands, p.Step.Count
	if p.Reply != nil {
		raw, want = p.Reply, 1
	} else if p.Step.IsOperation() {
		raw = (&script.Call{Ops: []*script.Op{&p.Step.Op}, Shard: format.Whole}).Append(nil)
	}
	count, size := 0, 0
	for v := range resp.Values(raw).All {
		count, size = count+1, size+len(v)
	}
	if count != want || size != len(raw) || !soundOptions.Match(p.Step.Op.Options) {
		t.Fatalf("want %d values, got %.300q with options %q", want, raw, p.Step.Op.Options)
	}
}

// checkSpelling checks that accepted options mean the same in reverse order and in upper case.
func checkSpelling(t *testing.T, c *command, args [][]byte) {
	parse := func(words [][]byte) (request, map[string]string, string) {
		q, values := request{form: c.formFor(args)}, map[string]string{}
		err := q.parse(c.name, words, new([][]byte))
		for _, s := range q.given[:q.count] {
			values[s.name] = string(s.value)
		}
		return q, values, err
	}
	q, want, err := parse(args[2:])
	if err != "" || q.repeats {
		return
	}
	words := slices.Clone(args[2 : 2+len(q.params)])
	for _, s := range slices.Backward(q.given[:q.count]) {
		if s.option == nil {
			continue
		}
		if words = append(words, []byte(strings.ToUpper(s.name))); s.option.param.kind != "" {
			words = append(words, s.value)
		}
	}
	if _, got, err := parse(words); err != "" || !maps.Equal(got, want) {
		t.Fatalf("%q gives %q, but %q gives %q %s", args[2:], want, words, got, err)
	}
}
