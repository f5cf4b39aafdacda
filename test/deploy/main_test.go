// Package deploy tests the ways of installing and running tairproxy: go install, a release archive,
// Docker Compose and the Kubernetes example. It is a module of its own to keep Kubernetes's types out
// of the product's dependencies.
package deploy

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	checkout string // the repository's root
	scratch  string // for what several tests share
)

func TestMain(m *testing.M) {
	var err error
	if checkout, err = filepath.Abs("../.."); err == nil {
		scratch, err = os.MkdirTemp("", "tairproxy-deploy")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := m.Run()
	_ = os.RemoveAll(scratch)
	os.Exit(code)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// need skips the test if a program is missing, except in CI, which installs them all.
func need(t *testing.T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			if os.Getenv("CI") == "true" {
				t.Fatal(err)
			}
			t.Skipf("%s is not installed", program)
		}
	}
}

// shell is a working directory and additions to the environment.
type shell struct {
	dir string
	env []string
}

func (s shell) command(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), s.env...)
	return cmd
}

// run returns the trimmed output of a command that must succeed.
func (s shell) run(t *testing.T, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := s.command(args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v\n%s%s", args, err, out, &stderr)
	}
	return string(bytes.TrimSpace(out))
}

// start runs a server until the test ends.
func (s shell) start(t *testing.T, args ...string) {
	t.Helper()
	cmd := s.command(args...)
	cmd.Stderr = t.Output()
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
}

func freePort(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return fmt.Sprint(listener.Addr().(*net.TCPAddr).Port)
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// connect waits until Redis can be reached through the loopback port.
func connect(t *testing.T, port, password string) *redis.Client {
	t.Helper()
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:" + port, Password: password, MaxRetries: -1})
	t.Cleanup(func() { client.Close() })
	eventually(t, "port "+port+" serves", func() bool { return client.Exists(t.Context(), "any").Err() == nil })
	return client
}

// doMainJob stores a lasting and an expiring field, and waits for the sweeper to free the second.
func doMainJob(t *testing.T, client *redis.Client, key string) {
	t.Helper()
	must(t, client.Do(t.Context(), "EXHSET", key, "lasting", "value").Err())
	must(t, client.Do(t.Context(), "EXHSET", key, "brief", "value", "PX", 200).Err())
	awaitSweep(t, client, key)
}

// awaitSweep relies on EXHLEN counting expired fields until they are deleted, and deleting none itself.
func awaitSweep(t *testing.T, client *redis.Client, key string) {
	t.Helper()
	eventually(t, "the sweeper has freed the expired field of "+key, func() bool {
		fields, err := client.Do(t.Context(), "EXHLEN", key).Int()
		return err == nil && fields == 1
	})
	if got, err := client.Do(t.Context(), "EXHGET", key, "lasting").Text(); got != "value" {
		t.Fatalf("EXHGET %s lasting = %q, %v; want value", key, got, err)
	}
}
