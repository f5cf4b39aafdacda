package commands

import (
	"slices"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func expectNames(t *testing.T, what string, got, native []string) {
	t.Helper()
	want := slices.Sorted(slices.Values(slices.Concat(native, extendedCommands)))
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("%s gave %d names, want Redis's %d and the %d extended ones", what, len(got), len(native), len(extendedCommands))
	}
}

func TestCOMMANDListsTheExtendedCommands(t *testing.T) {
	t.Parallel()
	redis, proxy := onRedis(t)
	c, direct := proxy.Dial(t), redis.Dial(t)
	names := func(c *harness.Client) (names []string) {
		for _, entry := range c.Must("COMMAND").Items {
			names = append(names, entry.Items[0].Text)
		}
		return names
	}
	expectNames(t, "COMMAND", names(c), names(direct))
	c.Expect("COMMAND COUNT", integer(int(direct.Must("COMMAND", "COUNT").Int)+len(extendedCommands)))
	run(t, c, `
		COMMAND INFO EXHSET -> [[$exhset :-4 [...+write...] :1 :1 :1...]]
		COMMAND INFO exhget -> [[$exhget :3 [...+readonly...] :1 :1 :1...]]
		COMMAND INFO cad nosuchcommand get -> [[$cad :3 ...] nil [$get :2 ...]]
		COMMAND INFO exhexpireinfo -> [[$exhexpireinfo :1 [...] :0 :0 :0...]]
		COMMAND GETKEYS EXHSET k f v EX 5 -> [$k]
		COMMAND GETKEYS cas k old new -> [$k]
		COMMAND GETKEYS MSET a 1 b 2 -> [$a $b]
		COMMAND GETKEYS EXHGET k -> -ERR Invalid number of arguments specified for command`)

	// Clients parse entries by position, so ours must be as long as this server's.
	width := len(direct.Must("COMMAND", "INFO", "get").Items[0].Items)
	for _, entry := range c.Must(append([]string{"COMMAND", "INFO"}, extendedCommands...)...).Items {
		if len(entry.Items) != width {
			t.Errorf("want %d items in %v", width, entry)
		}
	}
}

func TestCOMMANDDocumentsTheExtendedCommands(t *testing.T) {
	t.Parallel()
	harness.NeedVersion(t, 7, 0, "COMMAND DOCS and LIST")
	redis, proxy := onRedis(t)
	for protocol, opener := range map[string]string{"2": "[", "3": "%["} {
		c := proxy.Dial(t)
		c.Must("HELLO", protocol)
		expectNames(t, "COMMAND LIST", c.Must("COMMAND", "LIST").Strings(), redis.Do(t, "COMMAND", "LIST").Strings())
		harness.Match(t, "FILTERBY", c.Must("COMMAND", "LIST", "FILTERBY", "PATTERN", "exhm*").Sorted(1),
			"[$exhmget $exhmgetwithver $exhmset $exhmsetwithopts]")
		c.Expect("COMMAND DOCS exhset", opener+"$exhset "+opener+"...]]")
		if both := c.Must("COMMAND", "DOCS", "get", "nosuchcommand", "CAD"); len(both.Items) != 4 || both.Get("cad").Items == nil {
			t.Errorf("want the docs of get and cad, got %v", both)
		}

		docs := c.Must("COMMAND", "DOCS")
		for _, name := range append([]string{"get"}, extendedCommands...) {
			doc := docs.Get(name)
			if doc.Get("summary").Text == "" || name != "exhexpireinfo" && len(doc.Get("arguments").Items) == 0 {
				t.Errorf("%s lacks a summary or arguments: %v", name, doc)
			}
		}
		for _, option := range strings.Fields("EX PX EXAT PXAT KEEPTTL NX XX VER ABS GT NOACTIVE WITHPE") {
			harness.Match(t, "the arguments of EXHSET", docs.Get("exhset").Get("arguments"), "...$token $"+option+"...")
		}
	}
}
