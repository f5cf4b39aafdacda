package harness

import "syscall"

// dieWithParent has the kernel kill a child when a timeout or a panic leaves no time for cleanups.
func dieWithParent() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
