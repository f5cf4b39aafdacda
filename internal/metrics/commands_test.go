package metrics

import (
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
)

func expectLines(t *testing.T, set *Set, lines ...string) {
	t.Helper()
	page := httptest.NewRecorder()
	promhttp.HandlerFor(set.Registry, promhttp.HandlerOpts{}).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	for _, line := range lines {
		if !strings.Contains(page.Body.String(), "\n"+prefix+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

func TestABucketHasTheDurationsUpToItsBound(t *testing.T) {
	set := New()
	set.Command("get").Observe(100*time.Microsecond, false)
	set.Command("get").Observe(100*time.Microsecond+1, true)
	set.Command("get").Observe(time.Minute, false)
	expectLines(t, set,
		`commands_total{command="get"} 3`,
		`command_errors_total{command="get"} 1`,
		`command_duration_seconds_bucket{command="get",le="0.0001"} 1`,
		`command_duration_seconds_bucket{command="get",le="0.00025"} 2`,
		`command_duration_seconds_bucket{command="get",le="0.0025"} 2`,
		`command_duration_seconds_bucket{command="get",le="5"} 2`,
		`command_duration_seconds_bucket{command="get",le="+Inf"} 3`,
		`command_duration_seconds_sum{command="get"} 60.000200001`,
		`command_duration_seconds_count{command="get"} 3`,
	)
}

func TestTheSumOfLongWaitsDoesNotOverflow(t *testing.T) {
	set := New()
	for range 3 {
		set.Command("blpop").Observe(time.Duration(math.MaxInt64).Truncate(1e9*time.Second), false)
	}
	expectLines(t, set, `command_duration_seconds_sum{command="blpop"} 2.7e+10`)
}
