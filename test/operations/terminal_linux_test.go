package operations

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// firstLineOnATerminal starts a proxy whose output is a pseudo-terminal.
func firstLineOnATerminal(t *testing.T, flags ...string) string {
	t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skipf("no pseudo-terminals: %v", err)
	}
	defer screen.Close()
	must(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)

	cmd := exec.Command(harness.Binary(t), append([]string{"--listen", "127.0.0.1:0"}, flags...)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = []string{}, terminal, terminal
	defer harness.StartProcess(t, cmd).Kill()
	terminal.Close()
	line, err := bufio.NewReader(screen).ReadString('\n')
	must(t, err)
	return line
}

func TestLogsAreTextOnATerminalUnlessJSONIsAskedFor(t *testing.T) {
	t.Parallel()
	if line := firstLineOnATerminal(t); json.Valid([]byte(line)) || !strings.Contains(line, "WARN") && !strings.Contains(line, "INFO") {
		t.Errorf("want a text entry, got %q", line)
	}
	entries(t, firstLineOnATerminal(t, "--log-format", "json"))
}
