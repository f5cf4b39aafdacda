package deploy

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

const maxImageBytes = 30_000_000

// stack is the repository's docker-compose.yml, running on stand-in base images.
type stack struct {
	shell
	tool        []string
	image, port string
}

func composeTool(t *testing.T) []string {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("the stand-in images are made of this machine's programs, so it must run Linux")
	}
	if err := exec.Command("docker", "info").Run(); err != nil {
		t.Skipf("no Docker engine: %v", err)
	}
	for _, tool := range [][]string{{"docker", "compose"}, {"docker-compose"}} {
		if (shell{}).command(append(tool, "version")...).Run() == nil {
			return tool
		}
	}
	t.Skip("Docker Compose is not installed")
	return nil
}

func startStack(t *testing.T) stack {
	t.Helper()
	project := fmt.Sprintf("tairproxy-test-%d", os.Getpid())
	s := stack{tool: composeTool(t), image: project + ":proxy", port: freePort(t)}
	need(t, "redis-server", "redis-cli")
	importRedisImage(t, project+":redis")
	importGoImage(t, project+":go")
	s.shell = shell{checkout, []string{
		"COMPOSE_PROJECT_NAME=" + project, "PROXY_PORT=" + s.port, "PROXY_IMAGE=" + s.image,
		"REDIS_IMAGE=" + project + ":redis", "GO_IMAGE=" + project + ":go",
	}}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(s.compose(t, "logs", "--no-color"))
		}
		s.compose(t, "down", "--volumes")
		_ = s.command("docker", "rmi", s.image).Run() // Absent if the build failed.
		s.run(t, "docker", "image", "prune", "--force", "--filter", "label=stand-in="+project+":go")
	})
	s.compose(t, "up", "--build", "--detach")
	return s
}

func (s stack) compose(t *testing.T, args ...string) string {
	t.Helper()
	return s.run(t, slices.Concat(s.tool, args)...)
}

// container is the part of `docker inspect` that the tests read.
type container struct {
	ID    string
	State struct {
		ExitCode int
		Health   struct{ Status string }
	}
	Config     struct{ User string }
	HostConfig struct {
		ReadonlyRootfs bool
		PortBindings   map[string][]struct{ HostIP, HostPort string }
	}
}

func (s stack) inspect(t *testing.T, service string) container {
	t.Helper()
	var found []container
	must(t, json.Unmarshal([]byte(s.run(t, "docker", "inspect", s.compose(t, "ps", "--all", "--quiet", service))), &found))
	return found[0]
}

func (s stack) awaitHealthy(t *testing.T, service string) {
	t.Helper()
	eventually(t, service+" is healthy", func() bool { return s.inspect(t, service).State.Health.Status == "healthy" })
}

func TestCompose(t *testing.T) {
	s := startStack(t)
	s.awaitHealthy(t, "tairproxy")
	doMainJob(t, connect(t, s.port, ""), "first")

	t.Run("the image is small and holds certificates but no shell", func(t *testing.T) {
		size, err := strconv.Atoi(s.run(t, "docker", "image", "inspect", "--format", "{{.Size}}", s.image))
		must(t, err)
		t.Logf("image size: %.1f MB", float64(size)/1e6)
		if size > maxImageBytes {
			t.Errorf("the image has %d bytes, want at most %d", size, maxImageBytes)
		}
		archive := filepath.Join(t.TempDir(), "root.tar")
		s.run(t, "docker", "export", "--output", archive, s.inspect(t, "tairproxy").ID)
		files := strings.Fields(s.run(t, "tar", "-tf", archive))
		if !slices.Contains(files, "etc/ssl/certs/ca-certificates.crt") || slices.Contains(files, "bin/sh") {
			t.Errorf("the image holds %q", files)
		}
	})

	t.Run("the proxy is unprivileged and only its port is published, on loopback", func(t *testing.T) {
		proxy := s.inspect(t, "tairproxy")
		if proxy.Config.User != "65532:65532" || !proxy.HostConfig.ReadonlyRootfs {
			t.Errorf("user %q, read-only root %v", proxy.Config.User, proxy.HostConfig.ReadonlyRootfs)
		}
		if got, want := fmt.Sprint(proxy.HostConfig.PortBindings), "map[6380/tcp:[{127.0.0.1 "+s.port+"}]]"; got != want {
			t.Errorf("the proxy publishes %s, want %s", got, want)
		}
		if ports := s.inspect(t, "redis").HostConfig.PortBindings; len(ports) > 0 {
			t.Errorf("Redis publishes %v", ports)
		}
	})

	for _, service := range []string{"tairproxy", "redis"} {
		t.Run("data and expiry survive a restart of "+service, func(t *testing.T) {
			id := s.inspect(t, service).ID
			client := connect(t, s.port, "")
			const ttl = 2 * time.Second
			must(t, client.Do(t.Context(), "EXHSET", service, "lasting", "value").Err())
			must(t, client.Do(t.Context(), "EXHSET", service, "brief", "value", "PX", ttl.Milliseconds()).Err())
			s.run(t, "docker", "stop", id)
			if code := s.inspect(t, service).State.ExitCode; code != 0 {
				t.Errorf("exit code %d after SIGTERM, want 0", code)
			}
			s.run(t, "docker", "start", id)

			client = connect(t, s.port, "")
			awaitSweep(t, client, service)
			doMainJob(t, client, "after "+service)
			s.awaitHealthy(t, service)
		})
	}

	t.Run("data survives new containers", func(t *testing.T) {
		s.compose(t, "down")
		s.compose(t, "up", "--detach")
		awaitSweep(t, connect(t, s.port, ""), "first")
	})
}
