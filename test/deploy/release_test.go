package deploy

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

const (
	releaseVersion = "v0.0.0-test"
	releaseName    = "tairproxy_" + releaseVersion + "_" + runtime.GOOS + "_" + runtime.GOARCH
)

// makeDist builds this platform's archive. The build cache it returns holds exactly what a static
// build needs, which spares the image's build from compiling it all again.
func makeDist(t *testing.T) (dist, buildCache string) {
	t.Helper()
	need(t, "make", "tar")
	dist, buildCache = filepath.Join(scratch, "dist"), filepath.Join(scratch, "build-cache")
	if _, err := os.Stat(filepath.Join(dist, "SHA256SUMS")); err != nil {
		shell{checkout, []string{"GOCACHE=" + buildCache}}.run(t, "make", "dist",
			"DIST="+dist, "VERSION="+releaseVersion, "PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH)
	}
	return dist, buildCache
}

func startRedis(t *testing.T, args ...string) (port string) {
	t.Helper()
	need(t, "redis-server")
	port = freePort(t)
	shell{dir: t.TempDir()}.start(t, append([]string{"redis-server", "--bind", "127.0.0.1", "--port", port}, args...)...)
	return port
}

func checkInstalledBinary(t *testing.T, binary string) {
	t.Helper()
	serve := func(t *testing.T, flags ...string) {
		port := freePort(t)
		shell{dir: t.TempDir()}.start(t, append([]string{binary, "--listen", "127.0.0.1:" + port}, flags...)...)
		doMainJob(t, connect(t, port, ""), "key")
	}
	t.Run("embedded store", func(t *testing.T) { serve(t) })
	t.Run("Redis", func(t *testing.T) { serve(t, "--upstream", "127.0.0.1:"+startRedis(t)) })
}

func TestInstallFromCloneRunsWithoutTheSource(t *testing.T) {
	need(t, "git")
	clone, bin := filepath.Join(t.TempDir(), "clone"), t.TempDir()
	shell{}.run(t, "git", "clone", "--quiet", checkout, clone)
	// These settings let it reuse what the release has compiled.
	_, buildCache := makeDist(t)
	shell{clone, []string{"GOBIN=" + bin, "GOCACHE=" + buildCache, "CGO_ENABLED=0", "GOFLAGS=-trimpath -buildvcs=false"}}.run(t, "go", "install", "./cmd/tairproxy")
	must(t, os.RemoveAll(clone))
	checkInstalledBinary(t, filepath.Join(bin, "tairproxy"))
}

func TestReleaseArchiveMatchesItsChecksumAndRuns(t *testing.T) {
	dist, _ := makeDist(t)
	archive := filepath.Join(dist, releaseName+".tar.gz")
	content, err := os.ReadFile(archive)
	must(t, err)
	sums, err := os.ReadFile(filepath.Join(dist, "SHA256SUMS"))
	must(t, err)
	if want := fmt.Sprintf("%x  %s\n", sha256.Sum256(content), filepath.Base(archive)); string(sums) != want {
		t.Errorf("SHA256SUMS = %q, want %q", sums, want)
	}

	elsewhere := shell{dir: t.TempDir()}
	elsewhere.run(t, "tar", "-xzf", archive)
	binary := filepath.Join(elsewhere.dir, releaseName, "tairproxy")
	if got := elsewhere.run(t, binary, "--version"); !strings.Contains(got, releaseVersion) {
		t.Errorf("--version = %q, want %s", got, releaseVersion)
	}
	checkInstalledBinary(t, binary)
}
