package script

import (
	"fmt"
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
)

const sampleHelpers = `
local calls = 0
local function halves(n, limit)
  calls = calls + 1
  if n > (limit or 100) then
    return
  elseif n % 2 == 1 then
    return nil, 'odd'
  end
  return n / 2, n / 2
end
local function quarter(n)
  local half, why = halves(n)
  if half then
    return halves(half)
  end
  return why
end
local function count()
  for _ = 1, 2 do
    calls = calls + 1
  end
end
`

func linkInlining(source string, helpers ...string) (text string) {
	defer func() {
		if failure := recover(); failure != nil {
			text = fmt.Sprint("panic: ", failure)
		}
	}()
	entry, numbers := parseDefinitions("sample.lua", source), 0
	k := newLinker(&library{}, entry, func(*definition) int {
		numbers++
		return numbers
	})
	k.inlined = helpers
	statements := k.expandStatements(entry)
	return k.script(roomForOneFile, search(k.lazy), statements)
}

func TestAnInlinedCallDoesWhatTheCallDoes(t *testing.T) {
	client := redis.NewClient(&redis.Options{Addr: miniredis.RunT(t).Addr()})
	defer client.Close()
	for _, sample := range []struct {
		body, want string
		inlined    bool
	}{
		{"local x, y = halves(8) return x, y", "4 4 1", true},
		{"local x, y = halves(7) return x, y", "nil odd 1", true},
		{"local x, y = 1, 2 x, y = halves(8, 5) return x, y", "nil nil 1", true},
		{"local n = 8 n = halves(n) return n", "4 nil 1", true},
		{"local x = 1 x = count() return x", "nil nil 2", true},
		{"halves(8) halves(7) count()", "nil nil 4", true},
		{"return halves(8)", "4 4 1", true},
		{"if calls == 0 then return count() end return 1", "nil nil 2", true},
		{"local n, x = 3, 0 x = quarter(8) return n, x", "3 2 2", true},
		{"local x, y = quarter(7) return x, y", "odd nil 1", true},
		{"local x = 0 for i = 1, 4 do local half = halves(i) x = x + (half or 0) end return x", "3 nil 4", true},
		{"local x = halves(unpack({8, 5})) return x", "nil nil 1", true},
		{"local n = 8 do local n = halves(n) return n end", "4 nil 1", false},
		{"local x = halves(8) + 1 return x", "5 nil 1", false},
		{"local x, y = 1, halves(8) return x, y", "1 4 1", false},
		{"return halves(8), 1", "4 1 1", false},
		{"if halves(8) then return not halves(7) end", "true nil 2", false},
		{"local t = {x = halves(8)} t.y = halves(4) return t.x, t.y", "4 2 2", false},
		{"local t, y = {}, 0 t[1], y = halves(8) return t[1], y", "4 4 1", false},
	} {
		source := sampleHelpers + "local function sample()\n  " + sample.body + "\nend\n" +
			"do\n  local x, y = sample()\n  return tostring(x) .. ' ' .. tostring(y) .. ' ' .. calls\nend"
		called, inlined := linkInlining(source), linkInlining(source, "halves", "quarter", "count")
		if (inlined != called) != sample.inlined {
			t.Errorf("%s became %s", sample.body, inlined)
		}
		for _, text := range []string{called, inlined} {
			if got, err := client.Eval(t.Context(), text, nil).Text(); got != sample.want {
				t.Errorf("%s gave %q, %v, want %q, as %s", sample.body, got, err, sample.want, text)
			}
		}
	}
}

func TestAHelperThatCannotBeInlinedIsRefused(t *testing.T) {
	for body, want := range map[string]string{
		"for i = 1, 2 do if i == n then return i end end": "returns from a loop",
		"while n do return 1 end":                         "returns from a loop",
		"return function() return n end":                  "defines a function",
	} {
		if got := linkInlining("local function helper(n)\n  "+body+"\nend\nhelper(1)", "helper"); !strings.Contains(got, want) {
			t.Errorf("%s gave %q, want %q", body, got, want)
		}
	}
}
