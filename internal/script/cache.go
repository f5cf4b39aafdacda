package script

import (
	"bytes"
	"container/list"
	"regexp"
	"sync"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// maxWrappedBytes bounds the cache. A script that falls out gets NOSCRIPT, as after a restart.
const maxWrappedBytes = 32 << 20

// Cache holds wrapped scripts by the SHA-1 of the user's text. Redis never
// sees that text, so it can never run the script without the shim.
// The zero value is ready to use.
type Cache struct {
	mu     sync.Mutex
	bySHA  map[string]*list.Element
	recent list.List // of *Wrapped
	bytes  int
}

// Find returns nil for a script that the cache does not hold.
func (c *Cache) Find(sha []byte) *Wrapped {
	var buffer [40]byte
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.bySHA[string(resp.AppendLower(buffer[:0], sha))]
	if element == nil {
		return nil
	}
	c.recent.MoveToFront(element)
	return element.Value.(*Wrapped)
}

// Add keeps w, and drops the least recently used scripts if the cache is full.
func (c *Cache) Add(w *Wrapped) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bySHA[w.UserSHA] != nil {
		return
	}
	if c.bySHA == nil {
		c.bySHA = map[string]*list.Element{}
	}
	c.bySHA[w.UserSHA] = c.recent.PushFront(w)
	c.bytes += w.size()
	for c.bytes > maxWrappedBytes && c.recent.Len() > 1 {
		c.remove(c.recent.Back())
	}
}

func (c *Cache) remove(element *list.Element) {
	w := c.recent.Remove(element).(*Wrapped)
	delete(c.bySHA, w.UserSHA)
	c.bytes -= w.size()
}

// Flush empties the cache.
func (c *Cache) Flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.bySHA)
	c.recent.Init()
	c.bytes = 0
}

// Before Redis 7, a command's error comes behind the script's name. It is put in front, where clients look for it.
var buriedError = regexp.MustCompile(`^-ERR Error running script \(call to f_(\w+)\): (@user_script:\d+): ([A-Z]+ .*?) ?\r\n`)

// AppendReply appends what Redis said of w, under the name that the user knows.
// It drops a script that does not compile from the cache, as Redis does.
func (c *Cache) AppendReply(dst []byte, w *Wrapped, reply resp.Value) []byte {
	if reply.Kind() == '-' {
		reply = bytes.ReplaceAll(reply, []byte(w.SHA), []byte(w.UserSHA))
		reply = buriedError.ReplaceAll(reply, []byte("-$3 script: $1, on $2.\r\n"))
	}
	if reply.Fails("ERR Error compiling script") {
		c.mu.Lock()
		defer c.mu.Unlock()
		if element := c.bySHA[w.UserSHA]; element != nil {
			c.remove(element)
		}
	}
	return append(dst, reply...)
}

// AppendExists appends the reply to SCRIPT EXISTS of shas, given Redis's own.
func (c *Cache) AppendExists(dst []byte, shas [][]byte, reply resp.Value) []byte {
	if reply.IsError() {
		return append(dst, reply...)
	}
	dst = resp.AppendLength(dst, '*', reply.Len())
	answers := reply.Items()
	for _, sha := range shas {
		answer := answers.Next()
		if c.Find(sha) != nil {
			answer = resp.Integer(1)
		}
		dst = append(dst, answer...)
	}
	return dst
}
