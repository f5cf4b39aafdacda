package faults

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// withShiftedClock starts a server whose wall clock differs from the machine's, and so from every
// proxy's. Go reads the clock without libc, so it is Redis that has to be shifted.
func withShiftedClock(t *testing.T, shift time.Duration, start func() *harness.Redis) *harness.Redis {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("shifting a server's clock needs LD_PRELOAD")
	}
	harness.ServerBinary(t)
	library := filepath.Join(t.TempDir(), "shift_clock.so")
	build := exec.Command(harness.Tool(t, "gcc"), "-shared", "-fPIC", fmt.Sprintf("-DSHIFT=%.0f", shift.Seconds()),
		"-o", library, filepath.Join("testdata", "shift_clock.c"))
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	t.Setenv("LD_PRELOAD", library)
	redis := start()
	t.Setenv("LD_PRELOAD", "")
	if got := time.Until(time.UnixMilli(serverTime(t, redis.Dial(t)))); (got - shift).Abs() > time.Minute {
		t.Fatalf("the server's clock is off by %v, want %v", got, shift)
	}
	return redis
}

func TestProxyAnHourAheadOrBehindGivesTheSameAnswers(t *testing.T) {
	for name, shift := range map[string]time.Duration{"ahead": -time.Hour, "in step": 0, "behind": time.Hour} {
		t.Run(name, func(t *testing.T) {
			redis := withShiftedClock(t, shift, func() *harness.Redis { return harness.StartRedis(t) })
			c, direct, heard := proxyFor(t, redis.Addr, noBackground...).Dial(t), redis.Dial(t), listen(t, redis)
			pad(c, "large", largePadding)
			later := serverTime(t, direct) + 600_000
			for _, key := range []string{"small", "large"} {
				names := strings.NewReplacer("HASH", key, "LATER", fmt.Sprint(later), "EARLIER", fmt.Sprint(later-1_200_000))
				c.Script(names.Replace(`
					EXHSET HASH absolute v PXAT LATER -> :1
					EXHSET HASH relative v EX 600 -> :1
					EXHSET HASH past v PXAT EARLIER -> :1
					EXHSET HASH read v PX 20 -> :1
					EXHSET HASH swept v PX 20 -> :1`))
				lapsed := serverTime(t, direct) + 20
				harness.Eventually(t, "the deadlines", func() bool { return serverTime(t, direct) > lapsed })
				expectDeadline(t, c, direct, "EXHPTTL "+key+" absolute", later)
				c.Script(names.Replace(`
					EXHSCAN HASH ^ "" COUNT 1 -> [$past [$absolute $v]]
					EXHMGET HASH absolute relative past read -> [$v $v nil nil]
					EXHTTL HASH relative -> :550..600
					EVAL "return redis.call('EXHTTL', KEYS[1], 'relative')" 1 HASH -> :550..600
					MULTI -> +OK
					EXHTTL HASH relative -> +QUEUED
					EXEC -> [:550..600]`))
			}
			harness.Match(t, "EXHKEYS", c.Do("EXHKEYS", "small").Sorted(1), "[$absolute $relative]")
			c.Expect("EXHLEN large NOEXP", fmt.Sprint(":", largePadding+2))
			c.Script(fmt.Sprintf("EXSET relative v EX 600 -> +OK\nTTL relative -> :550..600\nEXSET absolute v PXAT %d -> +OK", later))
			expectDeadline(t, c, direct, "PTTL absolute", later)

			sweeper := proxyFor(t, redis.Addr, noRepair...).Dial(t)
			sweeper.Expect("EXHSET small fresh v PX 20", ":1")
			heard.expect("small past", "small read", "small swept", "small fresh", "large past", "large read", "large swept")
			writes := redis.Info(t, "rdb_changes_since_last_save")
			harness.Never(t, 300*time.Millisecond, "a visit to a key that is not due", func() bool {
				return redis.Info(t, "rdb_changes_since_last_save") != writes
			})
		})
	}
}

func TestProxyFollowsAJumpOfRedisClock(t *testing.T) {
	redis := harness.StartRedis(t)
	reader := proxyFor(t, redis.Addr, noBackground...).Dial(t)
	proxyFor(t, redis.Addr, noRepair...)
	reader.Script(`
		EXHSET k swept v EX 1800 -> :1
		EXHSET k hidden v EX 1800 NOACTIVE -> :1
		EXHSET k live v EX 7200 -> :1
		EXHTTL k live -> :7150..7200`)
	redis.Do(t, "SAVE")
	withShiftedClock(t, time.Hour, func() *harness.Redis {
		redis.Restart(t)
		return redis
	})
	reader.Await("EXISTS k", ":1")
	reader.Script("EXHKEYS k -> [$live]\nEXHTTL k live -> :3500..3600")
	reader.Await("EXHLEN k", ":2")
}
