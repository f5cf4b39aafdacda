package socket

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

type raw struct {
	fd               syscall.RawConn // nil under TLS
	reading, writing transfer
}

// transfer is the state of one direction. Its function is made once, so that a call allocates nothing.
type transfer struct {
	try   func(fd uintptr) bool
	data  []byte
	done  uintptr
	errno syscall.Errno
}

// The runtime cannot stop a goroutine during a raw call, so each moves no more than this.
const maxTransfer = 256 << 10

// call is recvfrom or sendto, which go to the socket without the work that read and write do for files.
func (t *transfer) call(trap, fd, flags uintptr) {
	size := uintptr(min(len(t.data), maxTransfer))
	for t.errno = syscall.EINTR; t.errno == syscall.EINTR; {
		t.done, _, t.errno = syscall.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(unsafe.SliceData(t.data))), size, flags, 0, 0)
	}
}

// Init makes s stand for conn.
func (s *Socket) Init(conn net.Conn) {
	s.conn = conn
	if plain, ok := conn.(syscall.Conn); ok {
		s.fd, _ = plain.SyscallConn()
	}
	s.reading.try = func(fd uintptr) bool {
		s.reading.call(unix.SYS_RECVFROM, fd, 0)
		return s.reading.errno != syscall.EAGAIN
	}
	s.writing.try = func(fd uintptr) bool {
		s.writing.call(unix.SYS_SENDTO, fd, unix.MSG_NOSIGNAL)
		return true
	}
}

// Read is the connection's, deadlines included.
func (s *Socket) Read(into []byte) (int, error) {
	if s.fd == nil || len(into) == 0 {
		return s.conn.Read(into)
	}
	t := &s.reading
	t.data = into
	err := s.fd.Read(t.try)
	switch t.data = nil; {
	case err != nil:
		return 0, err
	case t.errno != 0:
		return 0, os.NewSyscallError("read", t.errno)
	case t.done == 0:
		return 0, io.EOF
	}
	return int(t.done), nil
}

// TryWrite returns how much of data the socket took without a wait. An error shows when the rest is written.
func (s *Socket) TryWrite(data []byte) int {
	if s.fd == nil {
		return 0
	}
	t := &s.writing
	t.data = data
	err := s.fd.Write(t.try)
	if t.data = nil; err != nil || t.errno != 0 {
		return 0
	}
	return int(t.done)
}
