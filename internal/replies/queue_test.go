package replies

import (
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

// recorder is a client that takes all that is written.
type recorder struct {
	mu     sync.Mutex
	writes []string
}

func (r *recorder) TryWrite(data []byte) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.writes = append(r.writes, string(data))
	return len(data)
}

func (r *recorder) Write(data []byte) (int, error) { return r.TryWrite(data), nil }
func (*recorder) Progressed()                      {}
func (*recorder) Overflowed(int64)                 {}
func (*recorder) Broken()                          {}
func (*recorder) IsMemoryShort() bool              { return false }

// expect checks the writes since the last call.
func (r *recorder) expect(t *testing.T, want ...string) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.writes, want) {
		t.Fatalf("the writes are %.40q, want %.40q", r.writes, want)
	}
	r.writes = nil
}

func newQueue() (*Queue, *recorder) {
	q, client := new(Queue), new(recorder)
	q.Init(client, client)
	return q, client
}

func flush(flusher upstream.Flusher) {
	if flusher != nil {
		flusher.Flush()
	}
}

func TestRepliesKeepTheirOrderInALineThatNeverEmpties(t *testing.T) {
	q, client := newQueue()
	oldest := q.Add(Command{})
	for i := range 1000 {
		second, third := q.Add(Command{}), q.Add(Command{})
		flush(q.Complete(second, []byte(strconv.Itoa(i))))
		client.expect(t)
		flush(q.Complete(oldest, []byte("first")))
		client.expect(t, "first"+strconv.Itoa(i))
		oldest = third
	}
	if room := cap(q.line.entries); room > 16 {
		t.Errorf("the line has room for %d entries, though it never had more than 3", room)
	}
}

func TestAnEmptyLineLetsGoOfALongTransactionsRoom(t *testing.T) {
	q, _ := newQueue()
	const count = 10 * keptEntries
	first := q.Add(make([]Command, count)...)
	for i := range Place(count) {
		q.Complete(first+i, nil)
	}
	if room := cap(q.line.entries); room > keptEntries {
		t.Errorf("the line has room for %d entries", room)
	}
}

func TestAPushGoesBehindWhatRedisHasAnswered(t *testing.T) {
	q, client := newQueue()
	a, b, c := q.Add(Command{}), q.Add(Command{}), q.Add(Command{})
	flush(q.Complete(b, []byte("b")))
	flush(q.Push([]byte("!")))
	flush(q.Complete(c, []byte("c")))
	flush(q.Complete(a, []byte("a")))
	client.expect(t, "ab!c")
}

func TestAFollowedReplyLingers(t *testing.T) {
	long := string(make([]byte, lingerBytes))
	for name, c := range map[string]struct {
		then func(q *Queue, next Place)
		want string
	}{
		"until the next reply":   {func(q *Queue, next Place) { flush(q.Complete(next, []byte("b"))) }, "ab"},
		"until a muted reply":    {func(q *Queue, next Place) { flush(q.Complete(next, nil)) }, "a"},
		"until a push":           {func(q *Queue, _ Place) { flush(q.Push([]byte("!"))) }, "a!"},
		"until the replies end":  {func(q *Queue, next Place) { flush(q.EndAt(next)) }, "a"},
		"until the client's end": {func(q *Queue, _ Place) { q.FlushNow() }, "a"},
		"until there is much": {func(q *Queue, next Place) {
			q.ExpectAnother()
			flush(q.Complete(next, []byte(long)))
		}, "a" + long},
		"for a time that later replies do not extend": {func(q *Queue, next Place) {
			q.ExpectAnother()
			time.Sleep(lingerTime / 2)
			flush(q.Complete(next, []byte("b")))
			time.Sleep(lingerTime / 2)
			synctest.Wait()
		}, "ab"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				q, client := newQueue()
				first := q.Add(Command{})
				q.ExpectAnother()
				flush(q.Complete(first, []byte("a")))
				client.expect(t)
				c.then(q, q.Add(Command{}))
				client.expect(t, c.want)
			})
		})
	}
}
