package safety

import (
	"strings"
	"sync"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// everyKind has a command for each way in which the proxy handles one. None depends on another.
const everyKind = `
	PING ; ECHO a ; GET k ; SET k v ; HGET h f ; HSET h f v ; DEL k ; TYPE k ; KEYS * ; SCAN 0 ; DBSIZE ; RANDOMKEY ; RENAME a b
	EXHGET x f ; EXHSET x f v ; EXHSCAN x ^ a ; EXHEXPIREINFO ; EXGET s ; EXSET s v ; CAD k v ; GET __tairproxy:due
	SELECT 1 ; WATCH k ; UNWATCH ; BLPOP l 0 ; WAIT 0 0 ; SUBSCRIBE c ; UNSUBSCRIBE ; MONITOR ; SYNC
	CLIENT ID ; CLIENT LIST ; CLIENT GETNAME ; CLIENT SETNAME n ; CLIENT KILL TYPE normal ; CLIENT REPLY OFF ; CLIENT UNBLOCK 1
	INFO ; INFO tairproxy ; COMMAND ; COMMAND COUNT ; COMMAND INFO exhget ; COMMAND GETKEYS EXHGET x f
	EVAL "return redis.call('EXHGET', KEYS[1], 'f')" 1 x ; SCRIPT LOAD "return redis.call('EXGET', KEYS[1])" ; SCRIPT EXISTS 00 ; SCRIPT FLUSH
	MULTI ; DISCARD`

func TestWithoutLoginEverythingGetsNOAUTH(t *testing.T) {
	s := startLocked(t)
	s.dial().Script("AUTH " + rootPassword + " -> +OK\nEXHSET x f v -> :1")
	c := s.dial()
	for _, args := range commands(everyKind) {
		if got := c.Do(args...); !got.Matches("-NOAUTH ...") {
			t.Errorf("%s: %.200v", harness.Line(args...), got)
		}
	}
	c.Expect("EXEC", "-...NOAUTH ...")
	if harness.ServerVersion(t).AtLeast(6, 0) {
		c.Expect("HELLO 3", "-NOAUTH ...")
	}
	c.Expect("QUIT", "+OK")
	s.redis.Dial(t).Expect("KEYS *", "[$x]")
}

func TestAUserWithNoCommandsGetsNOPERMForEverything(t *testing.T) {
	s := startLocked(t)
	s.addUser("nobody", "~* -@all")
	c := s.login("nobody")
	for _, args := range commands(everyKind) {
		// Redis 6.0 has no ACL check for these, and the proxy's own refusals give nothing away.
		if got := c.Do(args...); !got.Matches("-NOPERM ...") && !got.Matches("-ERR tairproxy: ...") {
			t.Errorf("%s: %.200v", harness.Line(args...), got)
		}
	}
}

func TestRedisChecksThePassword(t *testing.T) {
	s := startLocked(t)
	wrong := harness.Dial(t, s.redis.Addr).Do("AUTH", "wrong").String()
	c := s.dial()
	harness.Match(t, "one pipeline", pipeline(c, "AUTH wrong ; GET k ; AUTH "+rootPassword+" ; EXHSET x f v ; AUTH wrong ; EXHGET x f"),
		"["+wrong+" -NOAUTH ... +OK :1 "+wrong+" $v]")
	s.dial().Expect("GET k", "-NOAUTH ...")

	s.redis.Do(t, "CONFIG", "SET", "requirepass", "changed")
	s.dial().Script("AUTH " + rootPassword + " -> " + wrong + "\nAUTH changed -> +OK\nEXHGET x f -> $v")
	c.Expect("EXHGET x f", "$v")
}

func TestHelloLogsInAndResetLogsOut(t *testing.T) {
	harness.NeedVersion(t, 6, 2, "RESET")
	s := startLocked(t)
	s.addUser("ada", "~* +@all")
	s.dial().Script(`
		HELLO 3 AUTH ada wrong SETNAME n -> -WRONGPASS ...
		GET k -> -NOAUTH ...
		HELLO 3 AUTH ada ` + passwordOf("ada") + ` -> %[...]
		ACL WHOAMI -> $ada
		CLIENT GETNAME -> null
		CLIENT INFO -> ="txt:id=... user=ada ...
		RESET -> +RESET
		GET k -> -NOAUTH ...
		CLIENT ID -> -NOAUTH ...`)
}

func TestAPasswordSetLaterLocksOutNewClients(t *testing.T) {
	s := start(t)
	s.dial().Expect("SET k v", "+OK")
	s.redis.Do(t, "CONFIG", "SET", "requirepass", "late")
	s.dial().Script(`
		GET k -> -NOAUTH ...
		CLIENT LIST -> -NOAUTH ...
		AUTH late -> +OK
		GET k -> $v`)
}

func TestEachCommandRunsAsItsOwnUser(t *testing.T) {
	s := startLocked(t)
	var workers sync.WaitGroup
	for user, other := range map[string]string{"ada": "bob", "bob": "ada"} {
		s.addUser(user, "~"+user+":* ~__tairproxy:* +@all")
		for range 3 {
			c := s.login(user)
			workers.Go(func() {
				for range 50 {
					for _, step := range [][2]string{
						{"ACL WHOAMI", "$" + user}, {"EXHINCRBY " + user + ":x n 1 EX 100", ":1..150"},
						{"EXHINCRBY " + other + ":x n 1", "-NOPERM ..."}, {"EXHGET " + other + ":x n", "-NOPERM ..."},
					} {
						if got, err := c.TryDo(harness.Words(step[0])...); err != nil || !got.Matches(step[1]) {
							t.Errorf("%s as %s: %v, %v", step[0], user, got, err)
							return
						}
					}
				}
			})
		}
	}
	workers.Wait()
	s.login("ada").Script(`
		EXHGET ada:x n -> $150
		BLPOP bob:list 0 -> -NOPERM ...
		WATCH ada:x -> +OK
		AUTH bob ` + passwordOf("bob") + ` -> +OK
		EXHGET ada:x n -> -NOPERM ...
		EXHGET bob:x n -> $150`)
}

func TestADeniedKeyFailsOnlyItsOwnWriteInABatch(t *testing.T) {
	s := startLocked(t)
	s.addUser("ada", "~ada:* ~__tairproxy:* +@all")
	c := s.login("ada")
	harness.Match(t, "one pipeline", pipeline(c, "EXHINCRBY ada:x n 1 ; EXHINCRBY bob:x n 1 ; EXHINCRBY ada:x n 1 ; EXHGET ada:x n"),
		"[:1 -NOPERM ... :2 $2]")
	harness.Match(t, "a transaction", pipeline(c, "MULTI ; EXHINCRBY ada:x n 1 ; EXHINCRBY bob:x n 1 ; EXEC ; EXHGET ada:x n"),
		"[+OK +QUEUED ... -EXECABORT ... $2]")
}

func TestADeletedUserLosesAccess(t *testing.T) {
	s := startLocked(t)
	s.addUser("ada", "~* +@all")
	plain, local, watcher, waiter := s.login("ada"), s.login("ada"), s.login("ada"), s.login("ada")
	plain.Must("EXHSET", "x", "f", "v")
	local.Must("CLIENT", "LIST")
	watcher.Must("WATCH", "x")
	waiter.Send("BLPOP", "list", "0")
	s.redis.Dial(t).Script("ACL DELUSER ada -> :1\nRPUSH list a -> :1")

	for c, line := range map[*harness.Client]string{plain: "EXHGET x f", local: "CLIENT LIST", watcher: "GET k", waiter: "PING"} {
		for range 3 {
			if got, err := c.TryDo(harness.Words(line)...); err == nil && !got.IsError() {
				t.Errorf("%s: %v", line, got)
			}
		}
	}
	s.dial().Expect("AUTH ada "+passwordOf("ada"), "-WRONGPASS ...")
}

func TestNewRulesApplyAtOnce(t *testing.T) {
	s := startLocked(t)
	s.addUser("ada", "~* +@all")
	c := s.login("ada")
	c.Script("EXHSET x f v -> :1\nCLIENT LIST -> $...\nINFO tairproxy -> $...")
	s.addUser("ada", "-@write -client -info")
	c.Script(`
		EXHSET x f w -> -...
		CLIENT LIST -> -NOPERM ...
		INFO tairproxy -> -NOPERM ...
		EXHGET x f -> $v`)
	s.addUser("ada", "off")
	s.dial().Expect("AUTH ada "+passwordOf("ada"), "-WRONGPASS ...")
}

func TestAUserWithoutAdminRightsCannotSeeOrKillClients(t *testing.T) {
	harness.NeedVersion(t, 7, 0, "a category for each subcommand")
	s := startLocked(t)
	s.addUser("ada", "~* +@all -@admin")
	victim := s.login("ada")
	id := victim.Must("CLIENT", "ID").Text
	s.login("ada").Script(`
		CLIENT SETNAME n -> +OK
		CLIENT LIST -> -NOPERM ...
		CLIENT KILL ID ` + id + ` -> -NOPERM ...
		CLIENT UNBLOCK ` + id + ` -> -NOPERM ...
		MONITOR -> -NOPERM ...
		MULTI -> +OK
		CLIENT KILL ID ` + id + ` -> ...
		EXEC -> -EXECABORT ...`)
	victim.Expect("PING", "+PONG")
}

func TestPasswordFiles(t *testing.T) {
	t.Parallel()
	const password = " spaces and hunter2 "
	redis := harness.StartRedis(t)
	direct := redis.Dial(t)
	direct.Must("CONFIG", "SET", "requirepass", password)
	direct.Must("AUTH", password)
	for _, content := range []string{password, password + "\n", password + "\r\n", "\xef\xbb\xbf" + password + "\r\n"} {
		proxy := startProxy(t, redis.Addr, "--upstream-password-file", writeFile(t, t.TempDir(), "password", content))
		c := proxy.Dial(t)
		c.Expect("GET k", "-NOAUTH ...")
		c.Must("AUTH", password)
		c.Must("EXHSET", "x", "f", "v", "PX", "1")
		direct.Await("EXISTS x", ":0")
		proxy.Kill()
	}
	output, status := harness.Run(t, "--listen", "127.0.0.1:0", "--upstream", redis.Addr, "--upstream-password-file", t.TempDir()+"/absent")
	if status == 0 || !strings.Contains(output, "--upstream-password-file") {
		t.Errorf("a missing file gave status %d and %q", status, output)
	}
}

func TestPasswordsAppearNowhere(t *testing.T) {
	s := startLocked(t, "--log-level", "debug")
	var seen strings.Builder
	c := s.dial()
	seen.WriteString(pipeline(c, "AUTH wrong-hunter2 ; AUTH "+rootPassword+" ; CLIENT LIST ; INFO tairproxy ; EXHEXPIREINFO").String())
	c.Do("a-command-called-hunter2")
	if harness.ServerVersion(t).AtLeast(6, 0) {
		seen.WriteString(pipeline(c, "HELLO 2 AUTH ada wrong-hunter2 ; CLIENT LIST").String())
	}
	broken := s.dial()
	broken.Write("AUTH \"hunter2\r\n")
	seen.WriteString(broken.ReadToEnd())
	mistaken := startProxy(t, "redis://:mistaken-hunter2@"+s.redis.Addr, "--log-level", "debug")
	_, page := mistaken.Admin(t, "/readyz")
	seen.WriteString(page)

	s.redis.Kill()
	c.Await("GET k", unavailable)
	seen.WriteString(pipeline(c, "GET k ; AUTH "+rootPassword).String())
	for _, path := range []string{"/metrics", "/readyz"} {
		_, page := s.proxy.Admin(t, path)
		seen.WriteString(page)
	}
	for _, upstream := range []string{
		"redis://:hunter2@" + s.redis.Addr + "x", "redis://:hunter2%zz@" + s.redis.Addr, "gopher://:hunter2@" + s.redis.Addr,
		"redis://:hunter2@" + s.redis.Addr + "/x", "redis://ada:hunter2/more@", "redis://:hunter2",
	} {
		output, status := harness.Run(t, "--listen", "127.0.0.1:0", "--upstream", upstream)
		if status == 0 {
			t.Errorf("%s was accepted", upstream)
		}
		seen.WriteString(output)
	}
	for line := range strings.Lines(seen.String() + s.proxy.Log() + mistaken.Log()) {
		if strings.Contains(line, "hunter2") {
			t.Errorf("a password is in %.500q", line)
		}
	}
}

// Since 7.2, Redis drops its reply to a wrong password that is pipelined behind another command.
func TestEachOfManyLoginsAtOnceGetsItsOwnVerdict(t *testing.T) {
	s := startLocked(t)
	clients := make([]*harness.Client, 40)
	for i := range clients {
		clients[i] = s.dial()
	}
	for i, c := range clients {
		c.Write(harness.Encode(commands("PING ; AUTH " + []string{rootPassword, "wrong"}[i%2] + " ; PING")...))
	}
	for i, c := range clients {
		c.ExpectRead("-NOAUTH ...")
		c.ExpectRead([]string{"+OK", "-...password..."}[i%2])
		c.ExpectRead([]string{"+PONG", "-NOAUTH ..."}[i%2])
	}
}
