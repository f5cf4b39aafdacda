package script

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestJoiningTokensDropsOnlyWhatLuaIgnores(t *testing.T) {
	for source, want := range map[string]string{
		"-- what\nlocal a = 1 -- why\nreturn a\n": "local a=1 return a",
		`x = '-- kept' .. "a  b" .. '\''`:         `x='-- kept'.."a  b"..'\''`,
		"x = a - -1":                              "x=a- -1",
		"x = 1 .. 2.5 .. ...":                     "x=1 ..2.5 .. ...",
	} {
		if got := join(tokenize(source)); got != want {
			t.Errorf("%q became %q, want %q", source, got, want)
		}
	}
}

func linkSource(source string) (text string) {
	defer func() {
		if failure := recover(); failure != nil {
			text = fmt.Sprint("panic: ", failure)
		}
	}()
	return link(&library{}, nil, parseDefinitions("sample.lua", source))
}

func TestLinkKeepsOnlyWhatIsUsedAndRenamesOnlyVariables(t *testing.T) {
	got := linkSource(`
local LIMIT, NAME = 2 ^ 3, 'limit'
local total, unused = 0, 1
local function never() return unused end
local function grow(amount)
  total = total + amount
  return {amount = amount, total = NAME.total, function() local first, second = 1, 2 end}
end
return grow(LIMIT)`)
	want := "local _ _={__index=0,__index=0,__index=function(t,n)local v if n<2 then " +
		"v=function(a)_[2]=_[2]+a return{amount=a,total='limit'.total,function()local b,c=1,2 end}end" +
		" else v=0 end t[n]=v return v end}setmetatable(_,_)return _[1]((2^3))"
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestLinkRefusesANameThatIsMissingOrHidden(t *testing.T) {
	for source, want := range map[string]string{
		"local function f() return missing end\nreturn f()":                     "f uses missing, which is not defined",
		"local total = 0\nlocal function f(total) return total end\nreturn f()": "a local of f has the name of total",
	} {
		if got := linkSource(source); !strings.Contains(got, want) {
			t.Errorf("%q gave %q, want %q", source, got, want)
		}
	}
}

func TestEveryListedDefinitionExists(t *testing.T) {
	s := catalog()
	known := map[string]bool{}
	for _, d := range append(s.batch, s.shim...) {
		known[d.name] = true
	}
	for _, name := range slices.Concat(eager, inlinedHelpers, rareInShim, rareWithoutOptions) {
		if !known[name] && s.library.byName[name] == nil {
			t.Errorf("nothing defines %s", name)
		}
	}
}

func scriptFor(names ...string) *Script {
	var call Call
	for _, name := range names {
		call.Ops = append(call.Ops, &Op{Name: name})
	}
	return call.Script()
}

func TestAScriptHoldsOnlyWhatItsOperationsNeed(t *testing.T) {
	if source := scriptFor("cad").Source; !strings.Contains(source, "UNLINK") || strings.Contains(source, "HMGET") {
		t.Errorf("the script for CAD is %s", source)
	}
}

func TestRedisIsGivenFewScripts(t *testing.T) {
	distinct := map[string]bool{}
	for a := range catalog().operations {
		for b := range catalog().operations {
			distinct[scriptFor(a, b).SHA] = true
			distinct[scriptFor(a, b, "exhset", "native").SHA] = true
		}
	}
	if most := len(catalog().operations); len(distinct) > most {
		t.Errorf("there are %d scripts for %d operations", len(distinct), most)
	}
}

func TestEncodingACallAllocatesNothing(t *testing.T) {
	key := [][]byte{[]byte("key")}
	call := Call{Shard: 7, Ops: []*Op{
		{Name: "exhset", Options: []byte(" ex=10 nx="), Keys: key, Args: [][]byte{[]byte("f"), []byte("v")}},
		{Name: "native", Keys: key, Args: [][]byte{[]byte("PERSIST"), key[0]}, Frees: true},
	}}
	var e encoder
	buffer := e.append(nil, &call)
	if n := testing.AllocsPerRun(100, func() { buffer = e.append(buffer[:0], &call) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
