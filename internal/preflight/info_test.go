package preflight

import (
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// The servers that are installed are covered by test/operations.
func TestVersionsThatAreNotAtHand(t *testing.T) {
	for text, want := range map[string]struct {
		verdict Verdict
		detail  string
	}{
		"redis_version:4.0.14":                        {Problem, "Redis 4.0.14 is too old"},
		"redis_version:5.0.0":                         {OK, "Redis 5.0.0"},
		"redis_version:10.1.0":                        {OK, "Redis 10.1.0"},
		"redis_version:7.2.4\r\nvalkey_version:8.0.1": {OK, "Valkey 8.0.1"},
		"redis_version:unstable":                      {Warning, "does not tell"},
		"role:master":                                 {Warning, "does not tell"},
	} {
		got := info(resp.AppendBulk(nil, "# Server\r\n"+text+"\r\n")).version()
		if got.Verdict != want.verdict || !strings.Contains(got.Detail, want.detail) || (got.Fix == "") != (want.verdict == OK) {
			t.Errorf("%q: got %+v, want %+v", text, got, want)
		}
	}
}
