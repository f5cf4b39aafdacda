package commands

import (
	"fmt"
	"slices"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestAScriptThatRunsOnceTakesRedisLittleMemory(t *testing.T) {
	t.Parallel()
	const scripts, mostBytesEach = 200, 2000
	redis, proxy := onRedis(t)
	c, direct := proxy.Dial(t), redis.Dial(t)
	used := func() int {
		direct.Must("EVAL", "collectgarbage() return 1", "0")
		return int(direct.Counter("used_memory_lua") + direct.Counter("used_memory_scripts"))
	}
	before := used()
	for i := range scripts {
		script := fmt.Sprintf("return redis.call('exhset', KEYS[1], 'f%d', 'v', 'EX', 100) + redis.call(ARGV[1], KEYS[1])", i)
		c.Expect(harness.Line("EVAL", script, "1", "k", "exhlen"), fmt.Sprint(":", i+2))
	}
	if each := (used() - before) / scripts; each > mostBytesEach {
		t.Errorf("each script takes %d bytes", each)
	}
}

func TestAScriptsFirstCallIsAnsweredLikeItsLaterOnes(t *testing.T) {
	t.Parallel()
	_, proxy := onRedis(t)
	c := proxy.Dial(t)
	check := func(script string, args []string, want string) {
		t.Helper()
		call := slices.Concat([]string{"EVAL", script, "1", "k"}, args)
		c.Script("DEL k -> :0..1\nEXHSET k f 7 -> :1")
		first := c.Do(call...)
		harness.Match(t, script, first, want)
		for range 2 {
			c.Script("DEL k -> :1\nEXHSET k f 7 -> :1")
			if later := c.Do(call...); later.Raw != first.Raw {
				t.Errorf("%s with %d arguments\n  first: %v\n  later: %v", script, len(args), first, later)
			}
		}
	}
	for script, want := range map[string]string{
		"return {redis.call('exhget', KEYS[1], 'f'), KEYS, ARGV}":                       "[$7 [$k] [$a $b]]",
		"return redis.call('exhincrby', KEYS[1], 'f', '9007199254740000')":              ":9007199254740007",
		"return redis.call('exhset', KEYS[1], 'f', 'v', 'VER', 5)":                      "-...version is stale...",
		"redis.call('exhlen', KEYS[1])\nreturn redis.call('incr', KEYS[1])":             "-...wrong kind of value...",
		"redis.call('exhlen', KEYS[1])\nlocal none\nreturn none.field":                  "-...user_script:3:...",
		"return redis.call('exhlen', KEYS[1]) + server.call('exhlen', KEYS[1]) + #ARGV": ":4",
	} {
		check(script, []string{"a", "b"}, want)
	}
	if harness.ServerVersion(t).AtLeast(7, 0) {
		check("#!lua\nreturn redis.call('exhset', KEYS[1], 'f', 'v', 'VER', 5)", nil, "-...version is stale...user_script:2...")
	}
	// Calls of about 3,999 words are folded, and the first has one word more than the others.
	for count := 3987; count <= 3993; count++ {
		args := append(slices.Repeat([]string{"x"}, count-1), "last")
		script := fmt.Sprintf("return {redis.call('exhlen', KEYS[1]), #ARGV, ARGV[1], ARGV[%d]}", count)
		check(script, args, fmt.Sprintf("[:1 :%d $x $last]", count))
	}
}
