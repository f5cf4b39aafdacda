package harness

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// Binary returns the path of the tairproxy binary: TAIRPROXY_TEST_BINARY, or else a build of this
// checkout, made with -race when the caller was.
func Binary(t TB) string {
	t.Helper()
	if path := os.Getenv("TAIRPROXY_TEST_BINARY"); path != "" {
		return path
	}
	path, err := buildOnce()
	check(t, err)
	return path
}

// buildOnce builds into dist/test. The packages of one run take turns, and all but the first find
// the binary up to date.
var buildOnce = sync.OnceValues(func() (string, error) {
	root, err := findRoot()
	if err != nil {
		return "", err
	}
	if err := dependOnSources(root); err != nil {
		return "", err
	}
	dir := filepath.Join(root, "dist", "test")
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	lock, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	path := filepath.Join(dir, "tairproxy")
	if Race {
		path += "-race"
	}
	build := exec.Command("go", "build", fmt.Sprintf("-race=%t", Race), "-buildvcs=false", "-o", path, "./cmd/tairproxy")
	build.Dir = root
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%s: %w\n%s", build, err, output)
	}
	return path, nil
})

// dependOnSources stats the product's files. `go test` notes that, and so does not reuse a cached
// result after a change to code that the test runs but does not import.
func dependOnSources(root string) error {
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		name := entry.Name()
		if entry.IsDir() && (name == "test" || name == "dist" || strings.HasPrefix(name, ".")) {
			return filepath.SkipDir
		}
		if ext := filepath.Ext(name); ext == ".go" || ext == ".lua" || ext == ".mod" {
			_, err = os.Stat(path)
		}
		return err
	})
}
