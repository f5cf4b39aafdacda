package safety

import (
	"crypto/sha1"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// documentedRules returns the rules that docs/security.md gives user, less its password.
func documentedRules(t *testing.T, user string) string {
	t.Helper()
	harness.NeedVersion(t, 6, 2, "a rule for channels")
	page := must(os.ReadFile(filepath.Join(harness.Root(t), "docs", "security.md")))
	found := regexp.MustCompile(`(?m)^redis-cli ACL SETUSER ` + user + ` on '>\S+'((?:.*\\\n)*.*)`).FindSubmatch(page)
	if found == nil {
		t.Fatalf("the page has no rules for %s", user)
	}
	return "resetchannels " + strings.Join(strings.Fields(strings.NewReplacer(`\`, "", "'", "").Replace(string(found[1]))), " ")
}

// denials returns and clears Redis's record of what it has refused.
func denials(direct *harness.Client) (denied []string) {
	// The proxy tries these, and does without them.
	optional := append([]string{"\x01tairproxy probe\x01", "echo"}, harness.OptionalCommands...)
	for _, entry := range direct.Must("ACL", "LOG").Items {
		if object := entry.Get("object").Text; !slices.Contains(optional, object) {
			denied = append(denied, object)
		}
	}
	direct.Must("ACL", "LOG", "RESET")
	return denied
}

// largeHash returns a command that makes key a hash with indexes of its own.
func largeHash(key, seconds string) string {
	line := "EXHMSETWITHOPTS " + key
	for i := range 300 {
		line += " f" + strconv.Itoa(i) + " v 0 " + seconds
	}
	return line
}

const extendedReads = `
	EXHGET app:x f ; EXHMGET app:x f g ; EXHGETWITHVER app:x f ; EXHMGETWITHVER app:x f ; EXHVER app:x f ; EXHTTL app:x f
	EXHPTTL app:x f ; EXHEXISTS app:x f ; EXHSTRLEN app:x f ; EXHLEN app:x ; EXHLEN app:x NOEXP ; EXHKEYS app:x ; EXHVALS app:x
	EXHGETALL app:x ; EXHGETALLWITHVER app:x ; EXHSCAN app:x 0 ; EXHSCANUNORDER app:x 0 ; EXHSCAN app:x ^ "" ; EXGET app:s`

var extendedCommands = `
	EXHSET app:x f v EX 100 ; EXHSETNX app:x g v ; EXHMSET app:x h v ; EXHINCRBY app:x n 1 ; EXHINCRBYFLOAT app:x n 0.5
	EXHEXPIRE app:x g 100 ; EXHPERSIST app:x g ; EXHSETVER app:x g 7 ; EXHDELWITHVER app:x g 7 ; EXHPEXPIRE app:x h 0
	EXHSET app:x h v WITHPE ; EXHDEL app:x h ; EXHEXPIREINFO
	EXSET app:s 1 EX 100 ; EXINCRBY app:s 1 ; EXINCRBYFLOAT app:s 0.5 ; EXAPPEND app:s 0 ; EXPREPEND app:s 1 ; EXGAE app:s EX 100
	EXSETVER app:s 7 ; EXCAS app:s v 7 KEEPTTL` + extendedReads + `
	EXCAD app:s 8 ; CAS app:native old new EX 100 ; CAS app:native new newer KEEPTTL ; CAD app:native newer
	` + largeHash("app:large", "100") + `
	EXHSCAN app:large > f1 ; EXHSCAN app:large < f5 DIR left ; EXHSET app:large new v WITHPE ; EXHDEL app:large new
	EXHSET app:wide f ` + strings.Repeat("v", 100_000) + ` EX 100 ; EXHDEL app:wide f`

func TestTheDocumentedClientRulesAreEnoughAndEachIsNeeded(t *testing.T) {
	s := startLocked(t, "--sweep-interval=0", "--repair-interval=0")
	rules, direct := documentedRules(t, "app"), s.redis.Dial(t)
	tries := 0
	try := func(rules string) (failed []string) {
		// The proxy remembers for a while what a user was denied.
		tries++
		user := "app" + strconv.Itoa(tries)
		s.addUser(user, rules)
		direct.Pipeline(commands("FLUSHALL ; SCRIPT FLUSH ; SET app:native old")...)
		c := s.login(user)
		defer c.Close()
		for _, args := range commands(extendedCommands) {
			if got := c.Do(args...); got.IsError() {
				failed = append(failed, args[0]+": "+got.Text)
			}
		}
		if got := c.Do("HSET", "app:x", "f", "v"); !got.Matches("-WRONGTYPE ...") {
			failed = append(failed, "the hash guard: "+got.String())
		}
		return append(failed, denials(direct)...)
	}
	if failed := try(rules); len(failed) > 0 {
		t.Fatalf("the rules are not enough: %q", failed)
	}
	for _, rule := range strings.Fields(rules)[1:] {
		if len(try(strings.Replace(rules+" ", " "+rule+" ", " ", 1))) == 0 {
			t.Errorf("%s is not needed", rule)
		}
	}
}

func TestTheDocumentedMigrationRulesAreEnough(t *testing.T) {
	s := startLocked(t, "--sweep-interval=0", "--repair-interval=0")
	rules, direct := documentedRules(t, "migrator"), s.redis.Dial(t)
	if harness.ServerVersion(t).AtLeast(7, 0) {
		rules += " +pexpiretime"
	}
	if direct.Do("HPEXPIRETIME").Matches("-ERR wrong number...") {
		rules += " +hpexpiretime +hpexpireat"
	}
	s.addUser("migrator", rules)
	source := harness.StartProxy(t)
	pipeline(source.Dial(t), "EXSET s v EX 100 ; EXHSET small f v EX 100 ; SELECT 1 ; "+largeHash("large", "100")+" ; EXPIRE large 100")
	c := s.dial()
	pipeline(c, "AUTH "+rootPassword+" ; SELECT 1 ; "+largeHash("stale", "100")+" ; EXHSET stale gone v PXAT 1")
	for _, line := range []string{
		"import --from " + source.Addr,
		"import --replace --from " + source.Addr,
		"convert --match * --to hash --yes --one-step-fields 100",
		"convert --match * --to tairhash --one-step-fields 100",
	} {
		args := append(strings.Fields(line), "--upstream", "redis://migrator:"+passwordOf("migrator")+"@"+s.redis.Addr)
		output, status := harness.Run(t, args...)
		if denied := denials(direct); status != 0 || len(denied) > 0 {
			t.Fatalf("%s: status %d, denied %q\n%s", line, status, denied, output)
		}
	}
	c.Script("EXHLEN large -> :300\nEXHLEN stale -> :300\nTTL large -> :1..100")
}

func TestAReadOnlyUserReadsAndCannotWrite(t *testing.T) {
	s := startLocked(t)
	s.addUser("writer", "~* +@all")
	writer := s.login("writer")
	writer.Pipeline(commands("EXHSET app:x f v ; EXSET app:s v ; EXHSET app:y gone v PX 1 NOACTIVE ; " + largeHash("app:large", "100"))...)
	for user, rules := range map[string]string{"reader": documentedRules(t, "reader"), "category": "~app:* +@read"} {
		s.addUser(user, rules)
		c := s.login(user)
		for _, args := range commands(extendedReads + " ; EXHSCAN app:large > f1") {
			harness.Match(t, user+": "+args[0], c.Do(args...).InOrder(args[0]), writer.Do(args...).InOrder(args[0]).String())
		}
		c.Await("EXHGET app:y gone", "nil")
		c.Expect("HGET app:x f", "-WRONGTYPE ...")
		for _, args := range commands("EXHSET app:x f w ; EXHDEL app:x f ; EXHEXPIRE app:x f 0 ; EXSET app:s w ; EXGAE app:s EX 1 ; DEL app:x") {
			harness.Match(t, user+": "+args[0], c.Do(args...), "-NOPERM ...")
		}
	}
	writer.Script("EXHGETWITHVER app:x f -> [$v :1]\nEXGET app:s -> [$v :1]")
}

func TestRulesThatForbidScriptsLeaveNativeCommandsWorking(t *testing.T) {
	s := startLocked(t)
	s.addUser("native", "~app:* +@all -@scripting")
	s.login("native").Script(`
		HSET app:h f v -> :1
		HGET app:h f -> $v
		TYPE app:h -> +hash
		RENAME app:h app:g -> +OK
		DBSIZE -> :1
		DEL app:g -> :1
		EXHSET app:x f v -> -NOPERM ...`)
}

func TestAUserWithoutEVALRunsTheScriptsThatAnotherHasSent(t *testing.T) {
	s := startLocked(t)
	s.addUser("caller", "~* +@all -eval")
	root, caller := s.dial(), s.login("caller")
	root.Must("AUTH", rootPassword)
	for name, send := range map[string]func(script string){
		"loaded":   func(script string) { root.Must("SCRIPT", "LOAD", script) },
		"run-once": func(script string) { root.Must("EVAL", script, "1", "other") },
		"discarded": func(script string) {
			root.Pipeline([]string{"MULTI"}, []string{"EVAL", script, "1", "other"}, []string{"DISCARD"})
			root.Must("EVAL", script, "1", "other")
		},
		"run-twice": func(script string) { root.Pipeline(slices.Repeat([][]string{{"EVAL", script, "1", "other"}}, 2)...) },
	} {
		script := "return redis.call('exhincrby', KEYS[1], '" + name + "', 1)"
		send(script)
		call := []string{"EVALSHA", fmt.Sprintf("%x", sha1.Sum([]byte(script))), "1", "k"}
		for i, reply := range caller.Pipeline(call, call, call) {
			harness.Match(t, name, reply, fmt.Sprint(":", i+1))
		}
	}
}

// The proxy reads more than these commands name, which must not cost a user the commands themselves.
func TestTheRightToANativeCommandIsEnoughToRunIt(t *testing.T) {
	s := startLocked(t)
	root := s.dial()
	root.Must("AUTH", rootPassword)
	for i, row := range [][2]string{
		{"DBSIZE", ":5"}, // It takes SCARD to leave out the large hash's index.
		{"TYPE app:h", "+hash"}, {"KEYS app:h", "[$app:h]"}, {"SCAN 0 MATCH app:h COUNT 100", "[$0 [$app:h]]"},
		{"RANDOMKEY", "$app:..."}, {"DEL app:x app:large", ":2"}, {"UNLINK app:x app:large", ":2"}, {"RENAME app:x app:y", "+OK"},
		{"RENAMENX app:large app:y", ":1"}, {"MOVE app:x 1", ":1"}, {"HGET app:h f", "$v"}, {"HSET app:h g v", ":1"},
	} {
		user, name := "user"+strconv.Itoa(i), strings.Fields(row[0])[0]
		s.addUser(user, "~* +eval +evalsha +exists +"+name)
		root.Pipeline(commands("FLUSHALL ; SET app:s v ; HSET app:h f v ; EXHSET app:x f v EX 100 ; " + largeHash("app:large", "100"))...)
		s.login(user).Expect(row[0], row[1])
	}
}

func TestAUserWhoMayNotPublishLeavesNoHalfWrite(t *testing.T) {
	harness.NeedVersion(t, 6, 2, "a rule for channels")
	s := startLocked(t)
	s.addUser("mute", "~* +@all resetchannels")
	c, listener := s.login("mute"), s.redis.Dial(t)
	listener.Must("SUBSCRIBE", "tairhash@0@x__:expired")
	c.Must("EXHSET", "x", "f", "old", "PX", "1", "NOACTIVE")
	c.Await("EXHLEN x NOEXP", ":0")
	c.Script("EXHSET x f new -> :1\nEXHGETWITHVER x f -> [$new :1]")
	listener.ExpectRead("[$message $tairhash@0@x__:expired $f]")
}

func TestAUserWithoutTheBookkeepingKeysLeavesNoHalfWrite(t *testing.T) {
	s := startLocked(t, "--repair-interval", "100ms")
	s.addUser("narrow", "~app:* +@all")
	s.login("narrow").Script(`
		EXHSET app:x stays v -> :1
		EXHSET app:x goes v PX 1 -> :1
		HSET app:h f v -> :1
		DEL app:h -> :1`)
	s.login("narrow").Await("EXHLEN app:x", ":1")
}

func TestTheDocumentedProxyRulesAreEnoughAndEachCommandIsUsed(t *testing.T) {
	s := startLocked(t, "--sweep-interval=0", "--repair-interval=0")
	rules, direct := documentedRules(t, "tairproxy"), s.redis.Dial(t)
	s.addUser("tairproxy", rules)
	c := s.dial()
	c.Pipeline(commands("AUTH " + rootPassword + " ; SELECT 1 ; EXHSET small f v PX 1 ; EXHSET lost f v PX 1 ; " +
		largeHash("large", "1") + " ; EXHSET large stays v ; " + largeHash("orphaned", "100") + " ; EXHSCAN large > f1")...)
	s.proxy.Kill()
	direct.Pipeline(commands("SELECT 1 ; RENAME lost found ; DEL orphaned ; SCRIPT FLUSH ; CONFIG RESETSTAT")...)

	monitor := s.redis.Dial(t)
	monitor.Must("MONITOR")
	proxy := startProxy(t, "redis://tairproxy:"+passwordOf("tairproxy")+"@"+s.redis.Addr, "--repair-interval", "100ms")
	harness.Eventually(t, "the sweeper and the repair scan to finish", func() bool {
		if denied := denials(direct); len(denied) > 0 {
			t.Fatalf("the rules are not enough: %q", denied)
		}
		return direct.Must("KEYS", "*").Sorted(1).Matches("[$__tairproxy:keys $__tairproxy:{...}:o:large $large]") &&
			direct.Must("DBSIZE").Int == 3
	})
	if status, page := proxy.Admin(t, "/readyz"); status != 200 {
		t.Errorf("not ready: %s", page)
	}
	direct.Must("ZADD", "__tairproxy:due", "7258118400000", "long gone")
	direct.Await("EXISTS __tairproxy:due", ":0")
	direct.Must(append([]string{"DEL"}, direct.Must("KEYS", "*:o:large").Strings()...)...)
	harness.Match(t, "a scan that has the index built", pipeline(proxy.Dial(t),
		"AUTH "+rootPassword+" ; SELECT 1 ; "+largeHash("large", "100")+" ; EXHSCAN large == f1 COUNT 1"), "[+OK +OK +OK [$f10 [$f1 $v]]]")
	if denied := denials(direct); len(denied) > 0 {
		t.Errorf("the rules are not enough: %q", denied)
	}
	direct.Must("ECHO", "the-end")
	var ran string
	for !strings.Contains(ran, "the-end") {
		ran += strings.ToLower(monitor.Read().Text)
	}
	for rule := range strings.FieldsSeq(rules) {
		if name, ok := strings.CutPrefix(rule, "+"); ok && !strings.Contains(ran, `] "`+strings.Replace(name, "|", `" "`, 1)+`"`) {
			t.Errorf("%s is not needed", rule)
		}
	}
}
