package translate

import (
	"bytes"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// A client that may not run scripts gets its ordered page from a walk with HSCAN.
func TestAWalkThatMeetsNoMarkerAsksWhatBecameOfTheKey(t *testing.T) {
	const firstPage, lastPage = "*2\r\n$1\r\n5\r\n*2\r\n$1\r\nf\r\n$1\r\nv\r\n", "*2\r\n$1\r\n0\r\n*0\r\n"
	for name, c := range map[string]struct{ markerAndExists, want string }{
		"deleted meanwhile": {"$-1\r\n:0\r\n", "*2\r\n+\r\n*0\r\n"},
		"written anew":      {"$2\r\nH1\r\n:1\r\n", "*2\r\n+\r\n*0\r\n"},
		"native":            {"$-1\r\n:1\r\n", "-WRONGTYPE "},
	} {
		args := bytes.Split([]byte("exhscan|k|^|"), []byte("|"))
		var p plan.Plan
		row := Commands(plan.Settings{Metrics: metrics.New()})["exhscan"]
		p.Reset(&plan.Request{Command: row, Args: args, Caller: fixedRights{Time: true}, Protocol: resp.RESP2})
		p.Build(plan.Anywhere)
		r := plan.Result{Again: true}
		for _, replies := range []string{firstPage, lastPage, c.markerAndExists} {
			if !r.Again {
				t.Fatalf("%s: it answered %q without asking", name, r.Out)
			}
			r = plan.Result{In: resp.Values(replies), Now: 1000}
			p.Step.Shape(&p, &r)
		}
		if !strings.HasPrefix(string(r.Out), c.want) {
			t.Errorf("%s: got %q, want %q", name, r.Out, c.want)
		}
	}
}
