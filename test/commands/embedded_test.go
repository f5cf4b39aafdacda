package commands

import (
	"strconv"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestEmbeddedStoreSaysThatDataIsInMemory(t *testing.T) {
	t.Parallel()
	harness.StartProxy(t).AwaitLog(t, "memory only")
}

func TestEmbeddedStoreRefusesToListenBeyondLoopback(t *testing.T) {
	t.Parallel()
	for _, addr := range []string{"0.0.0.0:0", ":0", "[::]:0"} {
		if output, status := harness.Run(t, "--listen", addr); status <= 0 || !strings.Contains(output, "--upstream") {
			t.Errorf("--listen %s: want a failure that points to --upstream, got status %d and:\n%s", addr, status, output)
		}
	}
}

func TestEmbeddedStoreRefusesUsersScripts(t *testing.T) {
	t.Parallel()
	run(t, harness.StartProxy(t).Dial(t), `
		EVAL "return redis.call('set', KEYS[1], 'v')" 1 k -> -...embedded...
		eval "return redis.call('exset', KEYS[1], 'v')" 1 k -> -...embedded...
		EVAL_RO "return 1" 0 -> -...embedded...
		SCRIPT LOAD "return 1" -> -...embedded...
		EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0 -> -...
		MULTI -> +OK
		EVAL "return redis.call('set', KEYS[1], 'v')" 1 k -> ...
		EXEC -> ...
		EXISTS k -> :0`)
}

func TestEmbeddedStoreReadsNumbersWithAnExponent(t *testing.T) {
	t.Parallel()
	run(t, harness.StartProxy(t).Dial(t), `
		EXHSET k f v PXAT 4000000000000 -> :1
		EXHSET k g v PX 20 -> :1
		await EXHLEN k -> :1
		EXHINCRBYFLOAT k n 7 MIN 5 MAX 1e6 -> $7
		EXHINCRBYFLOAT k n 7 MIN 1e6 MAX 5 -> -ERR min value is bigger than max value`)
}

func TestEmbeddedStoreSurvivesArgumentsThatCrashMiniredis(t *testing.T) {
	t.Parallel()
	run(t, harness.StartProxy(t).Dial(t), `
		EXHSET kept f v -> :1
		SADD set a -> :1
		SSCAN set -1 -> -ERR the embedded store failed on SSCAN...
		XCLAIM stream group consumer 0 1 IDLE -> -ERR the embedded store failed on XCLAIM...
		SETRANGE long 100000000000 x -> -ERR offset is out of range
		SETBIT long 1000000000000 1 -> -ERR bit offset is not an integer or out of range
		MULTI -> +OK
		ZSCAN missing -1 -> +QUEUED
		EXEC -> -ERR the embedded store failed on EXEC...
		EXISTS long -> :0
		EXHGET kept f -> $v`)
}

func TestDeletingDuringAScanHidesNoMember(t *testing.T) {
	t.Parallel()
	onBothStores(t, noBackground, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		client := proxy.Dial(t)
		for i := range 200 {
			client.Must("SADD", "S", "m"+strconv.Itoa(i))
			client.Must("ZADD", "Z", "0", "m"+strconv.Itoa(i))
		}
		for _, kind := range []string{"S", "Z"} {
			for cursor := "0"; ; {
				page := client.Must(kind+"SCAN", kind, cursor, "COUNT", "10")
				if members := page.Items[1].Strings(); len(members) > 0 {
					client.Must(append([]string{kind + "REM", kind}, members...)...)
				}
				if cursor = page.Items[0].Text; cursor == "0" {
					break
				}
			}
			client.Expect("EXISTS "+kind, ":0")
		}
	})
}
