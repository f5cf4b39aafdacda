package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

// rootFS collects files of this machine into an image, so that no base image has to be pulled.
type rootFS struct {
	t   *testing.T
	dir string
}

func (r rootFS) add(source, target string) {
	r.t.Helper()
	target = filepath.Join(r.dir, target)
	must(r.t, os.MkdirAll(filepath.Dir(target), 0o755))
	shell{}.run(r.t, "cp", "-RL", source, target)
}

var libraryPath = regexp.MustCompile(`/\S+`)

// addProgram installs a program in /bin, with its shared libraries.
func (r rootFS) addProgram(name string) {
	r.t.Helper()
	path, err := exec.LookPath(name)
	must(r.t, err)
	r.add(path, "bin/"+name)
	for _, library := range libraryPath.FindAllString(shell{}.run(r.t, "ldd", path), -1) {
		r.add(library, library)
	}
}

// importAs labels the image with its name, which finds the build stages made from it.
func (r rootFS) importAs(image, env string) {
	r.t.Helper()
	must(r.t, os.Mkdir(filepath.Join(r.dir, "tmp"), 0o755))
	shell{dir: r.dir}.run(r.t, "sh", "-c", `tar -cf - . | docker import --change "ENV $1" --change "LABEL stand-in=$0" - "$0"`, image, env)
	r.t.Cleanup(func() { shell{}.run(r.t, "docker", "rmi", image) })
}

func importRedisImage(t *testing.T, image string) {
	t.Helper()
	root := rootFS{t, t.TempDir()}
	root.addProgram("redis-server")
	root.addProgram("redis-cli")
	root.importAs(image, "PATH=/bin")
}

// importGoImage makes an image that builds the product offline: its module proxy is a directory.
func importGoImage(t *testing.T, image string) {
	t.Helper()
	root, host := rootFS{t, t.TempDir()}, shell{dir: checkout}
	root.addProgram("sh")
	root.add("/etc/ssl/certs/ca-certificates.crt", "etc/ssl/certs/ca-certificates.crt")
	goroot := host.run(t, "go", "env", "GOROOT")
	shell{dir: goroot}.run(t, "sh", "-c", `mkdir "$0" && tar -chf - --exclude=src/cmd --exclude=testdata --exclude='*_test.go' \
		VERSION go.env bin/go lib pkg src | tar -xf - -C "$0"`, filepath.Join(root.dir, "go"))
	_, buildCache := makeDist(t)
	root.add(buildCache, "build-cache")

	// Downloading from this machine's module cache into an empty one picks out the product's modules.
	host.run(t, "go", "mod", "download")
	modules := t.TempDir()
	shell{checkout, []string{
		"GOPROXY=file://" + host.run(t, "go", "env", "GOMODCACHE") + "/cache/download", "GOMODCACHE=" + modules,
	}}.run(t, "go", "mod", "download", "-modcacherw")
	root.add(filepath.Join(modules, "cache/download"), "modules")

	root.importAs(image, "PATH=/bin:/go/bin GOROOT=/go GOPATH=/gopath GOCACHE=/build-cache GOPROXY=file:///modules GOTOOLCHAIN=local")
}
