//go:build !linux

package socket

import "net"

type raw struct{}

// Init makes s stand for conn.
func (s *Socket) Init(conn net.Conn) { s.conn = conn }

// Read is the connection's.
func (s *Socket) Read(into []byte) (int, error) { return s.conn.Read(into) }

// TryWrite takes nothing here, since it must not wait.
func (*Socket) TryWrite([]byte) int { return 0 }
