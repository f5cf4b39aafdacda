//go:build !unix

package proxy

import "net"

// directWriter takes nothing here, so all output goes through writeSlowly.
type directWriter struct{}

func (*directWriter) init(net.Conn)    {}
func (*directWriter) write([]byte) int { return 0 }
