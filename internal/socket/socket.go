// Package socket reads and writes connections at less cost than package net.
//
// A call on a non-blocking socket returns at once, so the Go scheduler need not
// be told of it. Telling it wakes the runtime's monitor thread, which on a busy
// machine then moves the work to another thread in the middle of the call.
package socket

import "net"

// Socket allows one reader and one writer at a time. It must not be copied after Init.
type Socket struct {
	conn net.Conn
	raw
}

// Write writes all of data, and waits if it has to.
func (s *Socket) Write(data []byte) (int, error) {
	sent := s.TryWrite(data)
	if sent == len(data) {
		return sent, nil
	}
	n, err := s.conn.Write(data[sent:])
	return sent + n, err
}
