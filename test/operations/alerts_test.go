package operations

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestEachAlertFiresForItsFaultAlone(t *testing.T) {
	t.Parallel()
	cases := filepath.Join(harness.Root(t), "deploy/prometheus/alerts_test.yml")
	if output, err := exec.Command(harness.Tool(t, "promtool"), "test", "rules", cases).CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
}

func TestEveryAlertHasAdviceInTheDocs(t *testing.T) {
	alertName := regexp.MustCompile(`\b(Tairproxy[A-Z]\w+)`)
	rules, advised := captured(alertName, readFile(t, "deploy/prometheus/alerts.yml")), captured(alertName, readFile(t, "docs/operations.md"))
	if len(rules) == 0 || !slices.Equal(rules, advised) {
		t.Errorf("the rules have %q, the docs %q", rules, advised)
	}
}
