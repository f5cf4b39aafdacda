//go:build unix

package proxy

import (
	"net"
	"syscall"
)

// directWriter writes to a socket without ever waiting for it. That lets the
// goroutine that read a reply from Redis send it on, with no hand-over.
type directWriter struct {
	raw  syscall.RawConn // nil under TLS
	try  func(fd uintptr) bool
	data []byte
	sent int
}

func (w *directWriter) init(conn net.Conn) {
	if socket, ok := conn.(syscall.Conn); ok {
		w.raw, _ = socket.SyscallConn()
	}
	w.try = func(fd uintptr) bool {
		w.sent, _ = syscall.Write(int(fd), w.data)
		return true
	}
}

// write returns how much of data the socket took. An error shows when the rest is written.
func (w *directWriter) write(data []byte) int {
	if w.raw == nil {
		return 0
	}
	w.data, w.sent = data, 0
	_ = w.raw.Write(w.try)
	w.data = nil
	return max(w.sent, 0)
}
