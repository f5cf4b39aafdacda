package operations

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// scrape returns the proxy's own series, named as /metrics prints them less "tairproxy_".
func scrape(t *testing.T, proxy *harness.Proxy) map[string]float64 {
	t.Helper()
	_, body := proxy.Admin(t, "/metrics")
	series := map[string]float64{}
	for line := range strings.Lines(body) {
		if rest, ok := strings.CutPrefix(strings.TrimSpace(line), "tairproxy_"); ok {
			space := strings.LastIndexByte(rest, ' ')
			value, err := strconv.ParseFloat(rest[space+1:], 64)
			must(t, err)
			series[rest[:space]] = value
		}
	}
	return series
}

// awaitBetween waits until a series exists and lies in a closed range.
func awaitBetween(t *testing.T, proxy *harness.Proxy, name string, low, high float64) {
	t.Helper()
	var value float64
	var found bool
	if !harness.Within(harness.Patience, func() bool {
		value, found = scrape(t, proxy)[name]
		return found && low <= value && value <= high
	}) {
		t.Fatalf("%s = %v (exported: %v), want %v to %v", name, value, found, low, high)
	}
}

func awaitMetric(t *testing.T, proxy *harness.Proxy, name string, want float64) {
	t.Helper()
	awaitBetween(t, proxy, name, want, want)
}

func TestCallsAndErrorsAreCountedByCommand(t *testing.T) {
	t.Parallel()
	proxy := startReady(t, "--upstream", harness.StartRedis(t).Addr)
	proxy.Dial(t).Script(`
		EXHSET k f v -> :1
		exhset k g v -> :1
		EXHSET k f v NONSENSE -> -ERR...
		EXHSET k f v VER 9 -> -ERR...
		EXHGET k f -> $v
		SET s v -> +OK
		GET s -> $v
		GET k -> -WRONGTYPE...
		EXHGET s f -> -WRONGTYPE...
		PING -> +PONG`)
	for command, want := range map[string]struct{ calls, errors float64 }{
		"exhset": {4, 2}, "exhget": {2, 1}, "get": {2, 1}, "set": {1, 0}, "ping": {1, 0},
	} {
		label := `{command="` + command + `"}`
		awaitMetric(t, proxy, "commands_total"+label, want.calls)
		awaitMetric(t, proxy, "command_duration_seconds_count"+label, want.calls)
		if got := scrape(t, proxy)["command_errors_total"+label]; got != want.errors {
			t.Errorf("%s has %v errors, want %v", command, got, want.errors)
		}
	}
}

func TestLatencyIncludesTheWaitForRedis(t *testing.T) {
	t.Parallel()
	proxy := startReady(t, "--upstream", harness.StartRedis(t).Addr)
	start := time.Now()
	proxy.Dial(t).Expect("DEBUG SLEEP 0.2", "+OK")
	awaitMetric(t, proxy, `command_duration_seconds_bucket{command="debug",le="+Inf"}`, 1)
	awaitBetween(t, proxy, `command_duration_seconds_sum{command="debug"}`, 0.2, time.Since(start).Seconds())
}

func TestLabelsAreBoundedWhateverClientsSend(t *testing.T) {
	t.Parallel()
	proxy := startReady(t, "--upstream", harness.StartRedis(t).Addr)
	client := proxy.Dial(t)
	sendOddNames := func(from, to int) (series int) {
		for i := from; i < to; i++ {
			odd := fmt.Sprintf("zzq%d", i)
			client.Pipeline([]string{odd}, []string{"EXH" + odd, "k"}, []string{"\xff\"\n" + odd},
				[]string{"CLIENT", odd}, []string{"CONFIG", odd}, []string{"EXHGET", odd, odd})
		}
		awaitMetric(t, proxy, `commands_total{command="exhget"}`, float64(to))
		return len(scrape(t, proxy))
	}
	if few, many := sendOddNames(0, 2), sendOddNames(2, 300); many != few {
		t.Errorf("the series grew from %d to %d", few, many)
	}
	if _, body := proxy.Admin(t, "/metrics"); strings.Contains(strings.ToLower(body), "zzq") {
		t.Errorf("a client's text is in\n%s", body)
	}
	awaitMetric(t, proxy, `commands_total{command="other"}`, 900)
}

func TestClientsAreCountedAsTheyComeAndGo(t *testing.T) {
	t.Parallel()
	proxy := startReady(t, "--upstream", harness.StartRedis(t).Addr, "--max-clients", "2")
	awaitMetric(t, proxy, "clients", 0)
	first, second := proxy.Dial(t), proxy.Dial(t)
	awaitMetric(t, proxy, "clients", 2)
	awaitMetric(t, proxy, "clients_accepted_total", 2)

	proxy.Dial(t).ReadToEnd()
	awaitMetric(t, proxy, `clients_dropped_total{reason="max_clients"}`, 1)
	first.Write("*1\r\n$x\r\n")
	awaitMetric(t, proxy, `clients_dropped_total{reason="protocol"}`, 1)
	second.Close()
	awaitMetric(t, proxy, "clients", 0)
}

func TestUpstreamConnectionsAndReconnectsAreCounted(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	proxy := startReady(t, "--upstream", redis.Addr)
	client := proxy.Dial(t)
	client.Expect("EXISTS k", ":0")
	awaitMetric(t, proxy, "upstream_up", 1)
	awaitMetric(t, proxy, "upstream_reconnects_total", 0)
	proxy.Dial(t).Must("SUBSCRIBE", "news")
	// Background work connects when it first needs to, so Redis's own count is the measure.
	direct := redis.Dial(t)
	var counted, open float64
	if !harness.Within(harness.Patience, func() bool {
		counted = scrape(t, proxy)["upstream_connections"]
		open = float64(strings.Count(direct.Must("CLIENT", "LIST").Text, "\n") - 1)
		return counted == open
	}) {
		t.Fatalf("upstream_connections = %v, but Redis has %v from the proxy", counted, open)
	}

	redis.Kill()
	awaitMetric(t, proxy, "upstream_up", 0)
	awaitMetric(t, proxy, "upstream_connections", 0)

	redis.Restart(t)
	client.Await("EXISTS k", ":0")
	awaitMetric(t, proxy, "upstream_up", 1)
	awaitBetween(t, proxy, "upstream_reconnects_total", 1, open)
}

func TestBatchSizesAddUpToTheWrites(t *testing.T) {
	t.Parallel()
	proxy := startReady(t, "--upstream", harness.StartRedis(t).Addr)
	const writes = 200
	proxy.Dial(t).Pipeline(slices.Repeat([][]string{harness.Words("EXHINCRBY k f 1")}, writes)...)
	awaitMetric(t, proxy, "batch_size_sum", writes)
	awaitBetween(t, proxy, "batch_size_count", 1, writes/2)
}

const (
	expiredActively  = `expired_fields_total{cause="active"}`
	expiredPassively = `expired_fields_total{cause="passive"}`
)

func TestExpiredFieldsAreCountedByCause(t *testing.T) {
	t.Parallel()
	proxy := startReady(t, "--upstream", harness.StartRedis(t).Addr)
	client := proxy.Dial(t)
	client.Script(`
		EXHSET read f v PX 1 NOACTIVE -> :1
		EXHSET written f v PX 1 NOACTIVE -> :1
		EXHSET swept a v PX 50 -> :1
		EXHSET swept b v PX 50 -> :1
		EXHSET swept c v PX 50 -> :1`)
	awaitMetric(t, proxy, expiredActively, 3)
	awaitMetric(t, proxy, expiredPassively, 0)
	client.Expect("EXHEXISTS read f", ":0")
	awaitMetric(t, proxy, expiredPassively, 1)
	client.Expect("EXHSET written f v", ":1")
	awaitMetric(t, proxy, expiredPassively, 2)
	awaitMetric(t, proxy, expiredActively, 3)
}

// writeUnswept leaves keys whose one field has expired.
func writeUnswept(t *testing.T, redis *harness.Redis, keys, fields int) {
	t.Helper()
	writer := startReady(t, "--upstream", redis.Addr, "--sweep-interval", "0", "--repair-interval", "0")
	var writes [][]string
	for i := range keys * fields {
		writes = append(writes, []string{"EXHSET", strconv.Itoa(i / fields), strconv.Itoa(i), "v", "PX", "1"})
	}
	writer.Dial(t).Pipeline(writes...)
	writer.Kill()
}

func TestSweepLagAndBacklogShowASweeperThatIsBehind(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	const keys = 3000
	writeUnswept(t, redis, keys, 1)

	starved := startReady(t, "--upstream", redis.Addr, "--sweep-share", "0.0005", "--repair-interval", "0")
	awaitBetween(t, starved, "sweep_backlog_keys", keys/10, keys)
	awaitBetween(t, starved, "sweep_lag_seconds", 0.5, 2*harness.Patience.Seconds())

	helper := startReady(t, "--upstream", redis.Addr)
	redis.Dial(t).Await("DBSIZE", ":0")
	awaitMetric(t, helper, "sweep_backlog_keys", 0)
	awaitMetric(t, helper, "sweep_lag_seconds", 0)
}

func TestRepairsAreCountedByAction(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	writer := startReady(t, "--upstream", redis.Addr, "--repair-interval", "0")
	writer.Dial(t).Script(`
		EXHSET sound f v EX 1000 -> :1
		EXHSET moved f v EX 1000 -> :1`)
	redis.Dial(t).Must("RENAME", "moved", "unfiled")

	proxy := startReady(t, "--upstream", redis.Addr, "--repair-interval", "50ms")
	awaitMetric(t, proxy, `repairs_total{action="filed"}`, 1)
	awaitMetric(t, proxy, `repairs_total{action="dropped"}`, 1)
}

var (
	exportedMetric = regexp.MustCompile(`(?m)^# TYPE (tairproxy_\w+)`)
	listedMetric   = regexp.MustCompile("(?m)^\\| `(tairproxy_\\w+)")
	usedMetric     = regexp.MustCompile(`(tairproxy_\w+?)(?:_bucket)?\b`)
)

// captured returns the distinct texts of a pattern's first group, sorted.
func captured(pattern *regexp.Regexp, text string) []string {
	found := map[string]bool{}
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found[match[1]] = true
	}
	return slices.Sorted(maps.Keys(found))
}

func TestMetricsAreWellFormedAndMatchTheDocsAndAlerts(t *testing.T) {
	t.Parallel()
	proxy := startReady(t)
	proxy.Dial(t).Expect("EXHSET k f", "-ERR...")
	awaitMetric(t, proxy, `command_errors_total{command="exhset"}`, 1)
	_, body := proxy.Admin(t, "/metrics")

	problems, err := promlint.New(strings.NewReader(body)).Lint()
	must(t, err)
	if len(problems) > 0 {
		t.Errorf("promlint: %v", problems)
	}
	exported := captured(exportedMetric, body)
	if listed := captured(listedMetric, readFile(t, "docs/operations.md")); !slices.Equal(listed, exported) {
		t.Errorf("docs/operations.md lists\n%q, but /metrics has\n%q", listed, exported)
	}
	for _, name := range captured(usedMetric, readFile(t, "deploy/prometheus/alerts.yml")) {
		if !slices.Contains(exported, name) {
			t.Errorf("an alert uses %s, which is not exported", name)
		}
	}
}
