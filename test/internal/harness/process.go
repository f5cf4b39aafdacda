package harness

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Process is a child process whose output is captured. Redis and Proxy embed it.
type Process struct {
	cmd    *exec.Cmd
	output lockedBuffer
	exited chan struct{}
}

// StartProcess starts cmd, which is killed when t ends. Stdout and Stderr go to Log unless already set.
func StartProcess(t TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := spawn(t, cmd)
	t.Cleanup(p.Kill)
	return p
}

func spawn(t TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	cmd.SysProcAttr = dieWithParent()
	cmd.WaitDelay = time.Second // a fork of Redis can outlive it and hold the pipe
	started := make(chan error)
	go func() {
		// The kernel ties the child to the thread that started it, so that thread must stay.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // ProcessState holds the outcome
		}
	}()
	check(t, <-started)
	return p
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns all output so far.
func (p *Process) Log() string { return p.output.String() }

// Signal sends sig. It does nothing to a process that has exited.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Pause freezes the process: its sockets stay open and nothing answers.
func (p *Process) Pause() { p.Signal(syscall.SIGSTOP) }

// Resume undoes Pause.
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }

// Kill sends SIGKILL and waits for the exit.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Stop sends SIGTERM, waits, and returns the exit status.
func (p *Process) Stop(t TB) int {
	t.Helper()
	p.Signal(syscall.SIGTERM)
	p.Resume()
	return p.Wait(t)
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Wait waits up to Patience for the exit and returns its status, -1 if a signal ended the process.
func (p *Process) Wait(t TB) int {
	t.Helper()
	return p.WaitFor(t, Patience)
}

// WaitFor is Wait with its own limit.
func (p *Process) WaitFor(t TB, limit time.Duration) int {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(limit):
		t.Fatalf("%s still runs after %v:\n%s", p.cmd, limit, tail(p.Log()))
	}
	return p.cmd.ProcessState.ExitCode()
}

// AwaitLog waits until the output contains text.
func (p *Process) AwaitLog(t TB, text string) {
	t.Helper()
	if !p.awaitOutput(func(log string) bool { return strings.Contains(log, text) }) {
		t.Fatalf("%s never logged %q:\n%s", p.cmd, text, tail(p.Log()))
	}
}

// awaitOutput reports whether the output satisfied ok before the process ended or Patience ran out.
func (p *Process) awaitOutput(ok func(log string) bool) bool {
	Within(Patience, func() bool { return p.Exited() || ok(p.Log()) })
	return ok(p.Log())
}

// tail shortens a log to what is worth printing with a failure.
func tail(log string) string {
	const keep = 4000
	if len(log) > keep {
		return "…" + log[len(log)-keep:]
	}
	return log
}

type lockedBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// Ports and their cluster bus ports (10000 higher) lie below the kernel's ephemeral range, so that no
// outgoing connection takes the port of a server while it restarts.
const firstPort, portCount = 12000, 10000

// portsGiven keeps one process from using a port twice, even while its server is down.
var portsGiven sync.Map

// FreePort returns a loopback port on which nothing listens. Prefer port 0 where it can be used.
func FreePort(t TB) int {
	t.Helper()
	for range portCount {
		port := firstPort + rand.IntN(portCount)
		if _, given := portsGiven.LoadOrStore(port, true); given {
			continue
		}
		if listener, err := net.Listen("tcp", Loopback(port)); err == nil {
			check(t, listener.Close())
			return port
		}
	}
	t.Fatalf("no free port from %d to %d", firstPort, firstPort+portCount)
	return 0
}

// Loopback returns 127.0.0.1:port.
func Loopback(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }

func portOf(t TB, addr string) int {
	t.Helper()
	_, text, err := net.SplitHostPort(addr)
	check(t, err)
	port, err := strconv.Atoi(text)
	check(t, err)
	return port
}
