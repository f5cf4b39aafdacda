package faults

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestEveryTestThatTheGuaranteesNameExists(t *testing.T) {
	read := func(pattern string) string {
		paths, _ := filepath.Glob(pattern)
		var all []byte
		for _, path := range paths {
			content, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			all = append(all, content...)
		}
		return string(all)
	}
	sources, names := read("../*/*_test.go"), regexp.MustCompile(`\bTest[A-Z]\w+`).FindAllString(read("../../docs/guarantees.md"), -1)
	if len(names) == 0 {
		t.Error("the page names no test")
	}
	for _, name := range names {
		if !strings.Contains(sources, "\nfunc "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}
