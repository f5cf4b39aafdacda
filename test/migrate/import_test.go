package migrate

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// awkwardKeys are the extended keys that fillAwkward makes.
var awkwardKeys = []string{"small", "", "{a}\x00\xff\r\n", "wide", "large", "s", "s0"}

func fillAwkward(t *testing.T, c *harness.Client) {
	t.Helper()
	c.Script(`
		EXHSETNX small zero v -> :1
		EXHSET small "" "" EX 5000 -> :1
		EXHSET small top v ABS 9223372036854775807 -> :1
		EXHSET small far v PXAT 9000000000000000000 -> :1
		EXHSET small "\xfftairproxy" marker -> :1
		EXHSET small "\xfftairproxy+" escaped EX 7000 -> :1
		EXPIRE small 9000 -> :1
		EXHSET "" f v -> :1
		EXHSET "{a}\x00\xff\r\n" "\x00\xff" "\xf8\r\n" -> :1
		EXSET s "\x00v" FLAGS 4294967295 ABS 77 EX 8000 -> +OK
		EXSET s0 "" ABS 0 -> +OK
		SET plain v -> +OK
		HSET native f v -> :1
		HSET native2 f v -> :1`)
	c.Must("EXHSET", "wide", "f", strings.Repeat("x", 600_000))
	fill(c, "EXHMSET", "large", 1500)
	setEach(t, c, "large", 0, 100, func(i int) string { return fmt.Sprintf("EX %d ABS %d", 1000+10*i, i+5) })
}

func TestImportKeepsEverythingInEveryDatabase(t *testing.T) {
	t.Parallel()
	from, to := startSite(t), startSite(t)
	for _, db := range []string{"0", "11"} {
		from.ex.Must("SELECT", db)
		fillAwkward(t, from.ex)
	}
	expectRun(t, importLine(from.proxy.Addr, to.redis.Addr), 0,
		"keys copied: 14 (hashes 10, their fields 3018, strings 4)", "keys left alone: 6 (hash 4, string 2)", "keys failed: 0")

	for _, db := range []string{"0", "11"} {
		for _, c := range []*harness.Client{from.ex, from.raw, to.ex, to.raw} {
			c.Must("SELECT", db)
		}
		expectSame(t, from.ex, to.ex, awkwardKeys...)
		expectSameDeadlines(t, from.raw, to.raw, "small")
		expectSameDeadlines(t, from.raw, to.raw, "large")
		to.ex.Script(`
			EXHVER small zero -> :0
			EXGET s WITHFLAGS -> [$"\x00v" :77 :4294967295]
			TTL small -> :8900..9002
			TTL s -> :7900..8002
			TTL large -> :-1
			TTL s0 -> :-1
			EXHSCAN large ^ "" COUNT 2 -> [$f10 [$f0 $v0 $f1 $v1]]
			DBSIZE -> :7`)
		for key, large := range map[string]bool{"small": false, "wide": true, "large": true} {
			if marker := to.raw.Must("HGET", key, format.Marker).Text; (marker != format.HashMarker) != large {
				t.Errorf("%s has the marker %q", key, marker)
			}
			expectNoStaging(to.raw, key)
		}
	}
}

func TestImportFromTheEmbeddedStore(t *testing.T) {
	t.Parallel()
	to, from := startSite(t), harness.StartProxy(t)
	c := from.Dial(t)
	c.Must("SELECT", "2")
	fillAwkward(t, c)
	expectRun(t, importLine(from.Addr, to.redis.Addr), 0, "keys copied: 7 ")
	to.ex.Must("SELECT", "2")
	expectSame(t, c, to.ex, awkwardKeys...)
}

func TestImportTakesOnlyTheChosenKeys(t *testing.T) {
	t.Parallel()
	from, to := startSite(t), startSite(t)
	for db := range 3 {
		from.ex.Must("SELECT", strconv.Itoa(db))
		from.ex.Must("EXHSET", "user:1", "f", "v")
		from.ex.Must("EXHSET", "other", "f", "v")
	}
	expectRun(t, importLine(from.proxy.Addr, to.redis.Addr)+" --match user:[0-9] --db 1 --verbose", 0,
		`copied: db 1 key "user:1"`, "keys copied: 1 ")
	to.ex.Script(`
		DBSIZE -> :0
		SELECT 1 -> +OK
		KEYS * -> [$user:1]`)
}

func TestImportSkipsExistingKeysUnlessToldToReplace(t *testing.T) {
	t.Parallel()
	from, to := startSite(t), startSite(t)
	from.ex.Must("EXHSET", "a", "f", "new")
	from.ex.Must("EXSET", "b", "new")
	setEach(t, to.ex, "a", 0, 50, always("EX 1000"))
	to.ex.Must("EXHSCAN", "a", "^", "")
	to.ex.Must("SET", "b", "old", "EX", "1000")

	line := importLine(from.proxy.Addr, to.redis.Addr)
	expectRun(t, line, 0, `skipped: db 0 key "a"`, `skipped: db 0 key "b"`, "keys skipped: 2", "keys copied: 0")
	to.ex.Expect("EXHLEN a", ":50")
	to.ex.Expect("GET b", "$old")

	expectRun(t, line+" --replace", 0, "keys copied: 2 ")
	expectSame(t, from.ex, to.ex, "a", "b")
	to.ex.Expect("TTL b", ":-1")
	to.raw.Expect("KEYS "+format.Prefix+"*", "[]")
}

func TestImportDryRunWritesNothing(t *testing.T) {
	t.Parallel()
	from, to := startSite(t), startSite(t)
	fillAwkward(t, from.ex)
	expectRun(t, importLine(from.proxy.Addr, to.redis.Addr)+" --dry-run", 0,
		"Nothing was written", "keys copied: 7 (hashes 5, their fields 1509, strings 2)")
	to.raw.Expect("DBSIZE", ":0")
}

func TestImportedFieldsExpireWithoutBeingRead(t *testing.T) {
	t.Parallel()
	from, to := startSite(t), startSite(t)
	// The source says that every field but f0 has a second left, however long the test takes.
	front := startFront(t, from.proxy.Addr, func(args []string, forward func(...string) harness.Reply) string {
		if args[0] == "EXHPTTL" && args[2] != "f0" {
			return ":1000\r\n"
		}
		return forward(args...).Raw
	})
	fill(from.ex, "EXHMSET", "small", 3)
	fill(from.ex, "EXHMSET", "large", 400)
	listener := to.redis.Dial(t)
	listener.Must("SUBSCRIBE", "tairhash@0@large__:expired")

	expectRun(t, importLine(front, to.redis.Addr), 0, "their fields 403")
	announced := map[string]bool{}
	for range 399 {
		announced[listener.Read().Items[2].Text] = true
	}
	if len(announced) != 399 || announced["f0"] {
		t.Errorf("%d different fields were announced; f0: %t", len(announced), announced["f0"])
	}
	to.ex.Await("EXHLEN small", ":1")
	to.ex.Await("EXHLEN large", ":1")
}

func TestImportRespectsItsRate(t *testing.T) {
	t.Parallel()
	from, to := startSite(t), startSite(t)
	fill(from.ex, "EXHMSET", "k", 330)
	began := time.Now()
	expectRun(t, importLine(from.proxy.Addr, to.redis.Addr)+" --rate 300", 0, "their fields 330")
	if took := time.Since(began); took < time.Second {
		t.Errorf("330 fields at 300 a second took %v", took)
	}
}

func TestImportBetweenClusters(t *testing.T) {
	t.Parallel()
	old, fresh := harness.StartCluster(t, 2, 0), harness.StartCluster(t, 3, 0)
	from := harness.StartProxy(t, "--upstream", old.Addr())
	source := from.Dial(t)
	target := harness.StartProxy(t, "--upstream", fresh.Addr(), "--repair-interval", "0").Dial(t)
	fillAwkward(t, source)

	expectRun(t, importLine(from.Addr, fresh.Addr()), 0, "keys copied: 7 ")
	expectSame(t, source, target, awkwardKeys...)
	shard := format.Shard(format.Slot([]byte("large")))
	fresh.Owner(t, "large").Dial(t).Expect("ZSCORE "+shard.DueKey()+" large", "$...")

	t.Run("a database that a cluster lacks", func(t *testing.T) {
		lone := startSite(t)
		lone.ex.Must("EXSET", "here", "v")
		lone.ex.Must("SELECT", "4")
		lone.ex.Must("EXSET", "there", "v")
		expectRun(t, importLine(lone.proxy.Addr, fresh.Addr()), 1,
			`failed: db 4 key "there": the target has no database 4`, "keys copied: 1 ", "keys failed: 1")
	})
	t.Run("converting", func(t *testing.T) {
		target.Must("EXHDEL", "small", format.Marker)
		expectRun(t, "convert --match * --to hash --yes --upstream "+fresh.Addr(), 0, "keys converted: 5 ")
		target.Expect("HGET large f1499", "$v1499")
		expectRun(t, "convert --match * --to tairhash --upstream "+fresh.Addr(), 0, "keys converted: 5 ")
		target.Expect("EXHGET large f1499", "$v1499")
	})
}

func TestImportIntoASentinelsMaster(t *testing.T) {
	t.Parallel()
	from, set := startSite(t), harness.StartSentinelSet(t, harness.SentinelOptions{})
	fillAwkward(t, from.ex)
	expectRun(t, importLine(from.proxy.Addr, set.URL()), 0, "keys copied: 7 ")
	harness.AwaitSync(t, set.Nodes[0], set.Nodes[1])
	expectSameDeadlines(t, from.raw, set.Nodes[1].Dial(t), "large")
}
