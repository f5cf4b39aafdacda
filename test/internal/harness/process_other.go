//go:build !linux

package harness

import "syscall"

// dieWithParent has no means outside Linux; there only the cleanups stop children.
func dieWithParent() *syscall.SysProcAttr { return nil }
