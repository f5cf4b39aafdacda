// Package resp frames the Redis protocol: commands from clients, replies from
// Redis. Both readers are incremental, and neither allocates for a length that
// is only declared.
package resp

import "io"

const (
	minBuffer = 1 << 10
	// A buffer doubles up to busyBuffer while reads fill it, and beyond that
	// only for a single frame that needs the room.
	busyBuffer = 64 << 10
)

// Buffer holds bytes that were read and not yet consumed. The zero value is
// ready to use.
type Buffer struct {
	data   []byte
	start  int
	filled bool
}

// Bytes returns the unconsumed bytes. They stay valid until the next Fill.
func (b *Buffer) Bytes() []byte { return b.data[b.start:] }

// Consume drops the first n unconsumed bytes.
func (b *Buffer) Consume(n int) { b.start += n }

// Filled reports whether the last read used all the room, so that more input
// is probably waiting.
func (b *Buffer) Filled() bool { return b.filled }

// Fill reads from r once.
func (b *Buffer) Fill(r io.Reader) error {
	b.makeRoom()
	room := b.data[len(b.data):cap(b.data)]
	n, err := r.Read(room)
	b.data = b.data[:len(b.data)+n]
	b.filled = n == len(room)
	if n > 0 {
		return nil
	}
	return err
}

func (b *Buffer) makeRoom() {
	pending, size := b.Bytes(), cap(b.data)
	switch {
	case size == 0:
		size = minBuffer
	case len(pending) == size, b.filled && size < busyBuffer:
		size *= 2
	case size > busyBuffer && len(pending) < busyBuffer/2:
		size = busyBuffer
	}
	if size != cap(b.data) {
		b.data = append(make([]byte, 0, size), pending...)
	} else if b.start > 0 {
		b.data = b.data[:copy(b.data, pending)]
	}
	b.start = 0
}
