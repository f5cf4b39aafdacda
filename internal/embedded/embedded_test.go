package embedded

import (
	"io"
	"sync"
	"testing"

	"github.com/tairproxy/tairproxy/internal/resp"
)

func TestCloseEndsConnectionsThatAreAtWork(t *testing.T) {
	commands := [][]string{{"GET", "k"}, {"EVAL", "return redis.call('INCR', 'n')", "0"}, {"BLPOP", "empty", "0"}}
	for range 50 {
		store := New()
		var clients sync.WaitGroup
		for _, command := range commands {
			conn, err := store.Dial()
			if err != nil {
				t.Fatal(err)
			}
			request := resp.Encode(command...)
			if _, err := conn.Write(request); err != nil {
				t.Fatal(err)
			}
			clients.Go(func() {
				for {
					if _, err := conn.Write(request); err != nil {
						return
					}
				}
			})
			clients.Go(func() {
				if _, err := io.Copy(io.Discard, conn); err != nil {
					t.Errorf("%s: the connection ended with %v, want EOF", command[0], err)
				}
			})
		}
		store.Close()
		clients.Wait()
	}
}
