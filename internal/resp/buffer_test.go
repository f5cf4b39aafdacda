package resp

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"
)

func TestBufferKeepsEveryByteInOrder(t *testing.T) {
	input := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(input)
	source, random := iotest.DataErrReader(bytes.NewReader(input)), rand.New(rand.NewPCG(1, 2))
	var b Buffer
	var got []byte
	for b.Fill(source) == nil {
		if random.IntN(4) == 0 {
			n := random.IntN(len(b.Bytes()) + 1)
			got = append(got, b.Bytes()[:n]...)
			b.Consume(n)
		}
	}
	if !bytes.Equal(append(got, b.Bytes()...), input) {
		t.Fatal("the bytes changed")
	}
}

func TestBufferGrowsOnlyForAFrameThatNeedsIt(t *testing.T) {
	var b Buffer
	for source := strings.NewReader(strings.Repeat("x", 1<<20)); b.Fill(source) == nil; {
		b.Consume(len(b.Bytes()))
	}
	if cap(b.data) != busyBuffer {
		t.Errorf("a stream of small frames took %d bytes", cap(b.data))
	}
	for source := strings.NewReader(strings.Repeat("x", 3<<20)); b.Fill(source) == nil; {
		if cap(b.data) > max(busyBuffer, 2*len(b.Bytes())) {
			t.Fatalf("%d bytes took %d", len(b.Bytes()), cap(b.data))
		}
	}
	b.Consume(3 << 20)
	if err := b.Fill(strings.NewReader("")); !errors.Is(err, io.EOF) || cap(b.data) > busyBuffer {
		t.Errorf("after the large frame: %v, %d bytes", err, cap(b.data))
	}
}
