package model

import (
	"flag"
	"log"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestMain(m *testing.M) {
	checks := "60"
	if harness.Race {
		checks = "25"
	}
	// These are defaults: the command line is parsed later, and overrides them.
	for name, value := range map[string]string{"rapid.seed": "20261", "rapid.checks": checks, "rapid.steps": "40", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			log.Fatal(err)
		}
	}
	os.Exit(m.Run())
}

func TestRandomSequencesMatchTheModel(t *testing.T) {
	for _, dialect := range []string{"documented", "module"} {
		for _, backend := range []string{"redis", "embedded"} {
			t.Run(dialect+"/"+backend, func(t *testing.T) {
				t.Parallel()
				// With no background work, the model knows just when an expired field is deleted.
				flags := []string{"--dialect", dialect, "--sweep-interval", "0", "--repair-interval", "0"}
				grammar := slices.Concat(hashGrammar, hashGrammar, stringGrammar, keyGrammar)
				if backend == "redis" {
					flags = append(flags, "--upstream", harness.StartRedis(t).Addr)
				}
				if backend == "embedded" || harness.ServerVersion(t).AtLeast(6, 2) {
					grammar = append(grammar, copyGrammar...)
				}
				proxy := harness.StartProxy(t, flags...)
				rapid.Check(t, func(t *rapid.T) {
					s := &session{client: proxy.Dial(t), generator: generator{
						t: t, grammar: grammar,
						model: &store{module: dialect == "module", keys: map[string]*entry{}, now: time.Now().Unix()},
					}}
					s.client.Must("FLUSHALL")
					actions := map[string]func(*rapid.T){"single": s.single, "pipeline": s.pipeline, "multi": s.multi, "discard": s.discard}
					if backend == "redis" {
						actions["eval"] = s.eval
					}
					t.Repeat(actions)
					for _, args := range s.model.audit() {
						s.check(step{args, s.model.apply(args)}, s.client.Do(args...))
					}
				})
			})
		}
	}
}

// session sends the same commands to the proxy and to the model.
type session struct {
	generator
	client *harness.Client
}

type step struct {
	args []string
	want string
}

// plan draws up to limit commands and runs them on the model. It stops at one that meets an expired
// field, since the deletion may land after commands that are sent without waiting.
func (s *session) plan(limit int) (steps []step, commands [][]string) {
	for range rapid.IntRange(1, limit).Draw(s.t, "") {
		args := s.command()
		steps, commands = append(steps, step{args, s.model.apply(args)}), append(commands, args)
		if s.model.reaped != nil {
			break
		}
	}
	return steps, commands
}

// checkAll compares the replies to a plan. A refused command is free to leave the expired fields that
// it named, so a read then names them again.
func (s *session) checkAll(steps []step, replies []harness.Reply) {
	if len(replies) != len(steps) {
		s.t.Fatalf("%d commands got the replies %v", len(steps), replies)
	}
	for i, st := range steps {
		s.check(st, replies[i])
	}
	if last := len(steps) - 1; replies[last].IsError() && s.model.reaped != nil {
		s.client.Must(append([]string{"EXHMGET", steps[last].args[1]}, s.model.reaped...)...)
	}
}

func (s *session) check(st step, got harness.Reply) {
	got = got.InOrder(st.args[0])
	s.t.Logf("%.200s -> %.200v", harness.Line(st.args...), got)
	harness.Match(s.t, harness.Line(st.args...), got, st.want)
}

func (s *session) single(*rapid.T) {
	steps, commands := s.plan(1)
	s.checkAll(steps, s.client.Pipeline(commands...))
}

func (s *session) pipeline(*rapid.T) {
	steps, commands := s.plan(12)
	s.checkAll(steps, s.client.Pipeline(commands...))
}

// queue sends MULTI, the commands and end, and returns the reply to end.
func (s *session) queue(commands [][]string, end string) harness.Reply {
	s.t.Logf("MULTI … %s of:", end)
	replies := s.client.Pipeline(slices.Concat([][]string{{"MULTI"}}, commands, [][]string{{end}})...)
	for i, args := range commands {
		harness.Match(s.t, harness.Line(args...), replies[i+1], "+QUEUED")
	}
	return replies[len(replies)-1]
}

func (s *session) multi(*rapid.T) {
	steps, commands := s.plan(6)
	s.checkAll(steps, s.queue(commands, "EXEC").Items)
}

func (s *session) discard(*rapid.T) {
	harness.Match(s.t, "DISCARD", s.queue([][]string{s.command()}, "DISCARD"), ok)
}

// beyondLua matches the integers that a Lua number may not hold.
var beyondLua = regexp.MustCompile(`:-?\d{16,}`)

func (s *session) eval(*rapid.T) {
	steps, commands := s.plan(1)
	name := commands[0][0]
	extended := slices.ContainsFunc(slices.Concat(hashGrammar, stringGrammar), func(template string) bool {
		return strings.HasPrefix(template, name+" ")
	})
	if extended && !beyondLua.MatchString(steps[0].want) {
		s.t.Logf("EVAL of:")
		commands[0] = harness.AsScript(commands[0])
	}
	s.checkAll(steps, s.client.Pipeline(commands...))
}
