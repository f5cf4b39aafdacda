package proxy

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestAnInterruptThatIsDueIsNotPutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, accepted := net.Pipe()
		defer client.Close()
		var in input
		in.init(accepted, accepted, func() { t.Error("the client was taken to have left") })

		for range 2 {
			began := time.Now()
			in.interruptWithin(time.Second)
			go func() { _, _ = io.WriteString(client, "PING\r\n") }()
			if !in.fill() {
				t.Fatal("the input was not read")
			}
			in.interruptWithin(time.Hour)
			if in.fill() || time.Since(began) != time.Second {
				t.Fatalf("the read ended after %v", time.Since(began))
			}
		}
	})
}
