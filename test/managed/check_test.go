package managed

import (
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// expectCheck runs check, and looks for each text in its output, however the columns are padded.
func expectCheck(t *testing.T, upstream string, status int, texts ...string) {
	t.Helper()
	output, got := harness.Run(t, "check", "--upstream", upstream)
	if got != status {
		t.Fatalf("check exited with %d, want %d:\n%s", got, status, output)
	}
	for _, text := range texts {
		if !strings.Contains(strings.Join(strings.Fields(output), " "), text) {
			t.Errorf("no %q in\n%s", text, output)
		}
	}
}

// ownHashing puts every bookkeeping key in a slot apart from the users' keys, as a custom hashing policy can.
func ownHashing(c *connection, args []string, next handler) string {
	if strings.HasPrefix(args[0], "EVAL") && args[2] != "0" && args[2] != "1" {
		return c.refuse("ERR CROSSSLOT Keys in request don't hash to the same slot (command='" + args[0] + "')")
	}
	return next(args...)
}

func TestCheckFailsWhereTheProxyDoes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		service service
		finding string
		command string
	}{
		"a custom hashing policy": {azureCache.with(ownHashing), "PROBLEM Scripting The server does not put a key", "EXHSET k f v"},
		"no scripts":              {memorystore.with(without("EVAL", "EVALSHA")), "PROBLEM Scripting", "EXHSET k f v"},
		"no HMGET":                {service{settings: []string{"--rename-command", "HMGET", ""}}, "disabled HMGET", "EXHGET k f"},
		"no PEXPIREAT": {service{settings: []string{"--rename-command", "PEXPIREAT", ""}},
			"PROBLEM Commands The server has disabled PEXPIREAT", "EXSET k v EX 100"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := c.service.start(t)
			expectCheck(t, f.addr, 1, c.finding)
			f.proxy(t).Dial(t).Expect(c.command, "-...")
		})
	}
}

func hidingLoadstring(_ *connection, args []string, next handler) string {
	if args[0] == "EVAL" && strings.Contains(args[1], "loadstring") {
		args[1] = "local loadstring;" + args[1]
	}
	return next(args...)
}

func TestCheckWarnsThatUsersScriptsNeedLoadstring(t *testing.T) {
	t.Parallel()
	f := service{}.with(hidingLoadstring).start(t)
	expectCheck(t, f.addr, 0, "ok Scripting", "warning Own scripts Lua has no loadstring")
	f.proxy(t).Dial(t).Script(`
		EXHSET k f v -> :1
		EVAL "return redis.call('EXHGET', KEYS[1], 'f')" 1 k -> -...`)
	if output, _ := harness.Run(t, "check", "--upstream", f.redis.Addr); strings.Contains(output, "loadstring") {
		t.Errorf("Redis itself got:\n%s", output)
	}
}

func TestCheckOnlyWarnsOfRightsThatTheProxyManagesWithout(t *testing.T) {
	t.Parallel()
	harness.NeedVersion(t, 6, 2, "ACL rules for channels")
	redis := harness.StartRedis(t)
	redis.Dial(t).Expect("ACL SETUSER proxy on >secret ~* &* +@all -info -command", "+OK")
	upstream := "redis://proxy:secret@" + redis.Addr
	expectCheck(t, upstream, 0, "warning Rights", "+info +command")
	c := harness.StartProxy(t, "--upstream", upstream).Dial(t)
	c.Script("SELECT 2 -> +OK\nEXHSET k f v PX 10 -> :1")
	c.Await("EXISTS k", ":0")
}

// needCommand skips the test on a server that lacks a command.
func needCommand(t *testing.T, redis *harness.Redis, name string) {
	t.Helper()
	if redis.Do(t, "COMMAND", "INFO", name).Items[0].Null {
		t.Skipf("%v has no %s", harness.ServerVersion(t), name)
	}
}

func needValkey(t *testing.T, major, minor int, feature string) {
	t.Helper()
	if v := harness.ServerVersion(t); !v.Valkey || v.Major < major || v.Major == major && v.Minor < minor {
		t.Skipf("%s needs Valkey %d.%d; this is %v", feature, major, minor, v)
	}
}

func TestCheckJudgesAUserByTheDatabasesThatItMayUse(t *testing.T) {
	t.Parallel()
	needValkey(t, 9, 1, "db= in an ACL")
	redis := harness.StartRedis(t)
	admin := redis.Dial(t)
	admin.Script(`
		ACL SETUSER zero on >secret ~* &* +@all db=0 -> +OK
		ACL SETUSER three on >secret ~* &* +@all db=3 -> +OK
		ACL SETUSER none on >secret ~* &* +@all resetdbs -> +OK
		ACL SETUSER uneven on >secret ~* &* +@all -zrem "(db=0 ~* +zrem)" -> +OK`)
	as := func(user string) string { return "redis://" + user + ":secret@" + redis.Addr }
	expectCheck(t, as("zero"), 0, "warning Databases This user may use only database 0.")
	expectCheck(t, as("zero")+"/3", 1, "PROBLEM Databases This user may not use database 3")
	expectCheck(t, as("none"), 1, "PROBLEM Databases")
	expectCheck(t, as("uneven"), 0, "ok Rights")

	client := harness.StartProxy(t, "--upstream", as("three")).Dial(t)
	client.Script(`
		AUTH three secret -> +OK
		SELECT 3 -> +OK
		EXHSET k kept v -> :1
		EXHSET k f v PX 20 -> :1`)
	client.Await("EXHLEN k", ":1")
	expectCheck(t, as("three"), 0, "may use only database 3.", "ok Scripting", "ok Rights")
	expectCheck(t, as("zero"), 1, "PROBLEM Databases", "all keys are in database 3", "alldbs")

	admin.Must("SET", "k", "v")
	expectCheck(t, as("zero"), 0, "warning Databases This user may not use database 3")
	expectCheck(t, as("uneven"), 1, "PROBLEM Rights", "+zrem")
}
