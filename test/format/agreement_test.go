package format

import (
	"fmt"
	"math"
	"strconv"
	"testing"

	stored "github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// Each byte of a header carries at one of these, or the header changes its form.
var (
	versions  = []int64{1, 254, 255, 256, 1<<16 - 1, 1<<24 - 1, 1<<32 - 2, 1<<32 - 1, 1 << 32, 1e15 - 1, 1 << 53, math.MaxInt64 - 1}
	deadlines = []int64{0, 0x0699e991a8ff, 0x06ffffffffff, 1<<48 - 1, 1 << 48, 1e15, 1<<53 + 1, math.MaxInt64}
)

// Lua reads what Go encoded, and writes its successor. An EXHSET by itself takes the short cut where it can.
func TestGoAndLuaAgreeOnEveryKindOfEntry(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	c, direct := proxyFor(t, redis, "--sweep-interval", "0", "--repair-interval", "0").Dial(t), redis.Dial(t)
	check := func(before, after stored.Entry) {
		t.Helper()
		write := []string{"EXHSET", "k", "f", string(after.Value)}
		if after.Deadline != 0 {
			write = append(write, "PXAT", strconv.FormatInt(after.Deadline, 10))
		}
		if after.NoActive {
			write = append(write, "NOACTIVE")
		}
		for _, command := range [][]string{write, harness.AsScript(write)} {
			direct.Must("HSET", "k", stored.Marker, stored.HashMarker, "f", string(before.Append(nil)))
			harness.Match(t, harness.Line(command...), c.Do(command...), ":0")
			if got, want := direct.Must("HGET", "k", "f").Text, string(after.Append(nil)); got != want {
				t.Fatalf("%s over %+v stored %q, want %q", harness.Line(command...), before, got, want)
			}
		}
		c.Expect("EXHGETWITHVER k f", fmt.Sprintf("[$%s :%d]", after.Value, after.Version))
	}
	for _, version := range versions {
		for i, deadline := range deadlines {
			before := stored.Entry{Value: []byte("old"), Version: version, Deadline: deadline}
			after := stored.Entry{Value: []byte("new"), Version: version + 1, Deadline: deadline}
			check(before, after)
			after.Deadline = deadlines[(i+1)%len(deadlines)]
			check(before, after)
			before.NoActive = deadline != 0
			check(before, after)
			after.NoActive = after.Deadline != 0
			check(before, after)
		}
	}
}

func TestAnOverwriteFilesWhatTheIndexesDoNotYetCover(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	c, direct := proxyFor(t, redis, "--sweep-interval", "0", "--repair-interval", "0").Dial(t), redis.Dial(t)
	for _, step := range []struct{ options, score string }{
		{"", "nil"},
		{"EXAT 7000000000 NOACTIVE", "nil"},
		{"EXAT 7000000001", "$7000000001000"},
		{"EXAT 7000000002", "$7000000001000"},
		{"EXAT 7000000000", "$7000000000000"},
	} {
		c.Must(harness.Words("EXHSET k f v " + step.options)...)
		direct.Expect("ZSCORE __tairproxy:due k", step.score)
	}
	// One byte more than a small hash may hold.
	c.Expect(fmt.Sprintf("EXHSET k f %01013d EXAT 7000000000", 0), ":0")
	direct.Expect("KEYS __tairproxy:*:d:k", "[$__tairproxy:{...}:d:k]")
}
