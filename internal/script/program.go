package script

import (
	"encoding/binary"
	"math"
	"slices"
	"strconv"
	"strings"
)

// This file has the records of the program that run/batch.lua describes.

const (
	headerSize = 38
	recordSize = 7
	detailSize = 20

	withTimeOffset = 4 // in the header
	detailOffset   = 4 // in a record
	singleMode     = 3
)

// A record says which detail has its settings.
const (
	noDetail byte = iota
	newDetail
	earlierDetail
)

// nativeForm says whether an operation is a native command, and where its key is.
type nativeForm byte

const (
	notNative nativeForm = iota
	wholeCommand
	keyLeftOut
)

// step is what the program says of one operation.
type step struct {
	number  byte
	keyStep int
	width   int // the number of its arguments
	frees   bool
	native  nativeForm
	settings
}

// settings are an operation's options: their position in ARGV (0 for none), and o.time.
type settings struct {
	optionsAt int
	time      int64
}

// program is the records so far. Like steps share one.
type program struct {
	bytes []byte
	// last is the latest step, and countAt is where its record has its count.
	last    step
	countAt int
	// lastDetail is the settings of the latest detail.
	lastDetail settings
}

func (p *program) add(s step) {
	if s == p.last && p.bytes[p.countAt] < math.MaxUint8 {
		p.bytes[p.countAt]++
		return
	}
	detail := p.detailFor(s)
	p.last, p.countAt = s, len(p.bytes)+1
	p.bytes = append(p.bytes, s.number, 1, byte(s.keyStep), byte(s.width), detail, flag(s.frees), byte(s.native))
	if detail == newDetail {
		p.addDetail(s)
	}
}

func (p *program) detailFor(s step) byte {
	switch {
	case max(s.keyStep, s.width) > math.MaxUint8:
		return newDetail
	case s.settings == settings{}:
		return noDetail
	case s.settings == p.lastDetail:
		return earlierDetail
	}
	return newDetail
}

func (p *program) addDetail(s step) {
	p.lastDetail = s.settings
	for _, n := range [...]int{s.keyStep, s.width, s.optionsAt} {
		p.bytes = binary.BigEndian.AppendUint32(p.bytes, uint32(n))
	}
	p.bytes = binary.BigEndian.AppendUint64(p.bytes, math.Float64bits(float64(s.time)))
}

// makeSingle gives a program of one step the mode SINGLE.
func (p *program) makeSingle() { p.bytes[0] = singleMode }

// Describe returns the name and options of each record in the words of an
// encoded Call, and nil for any other command. It is for tests that watch the wire.
func Describe(words []string) []string {
	if len(words) < 3 || words[0] != "EVAL" && words[0] != "EVALSHA" {
		return nil
	}
	keys, _ := strconv.Atoi(words[2])
	if keys < 0 || len(words) < 4+keys || len(words[3+keys]) < headerSize {
		return nil
	}
	args, operations := words[3+keys:], catalog().library.operations
	var described []string
	optionsAt := 0
	for rest := []byte(args[0][headerSize:]); len(rest) >= recordSize; {
		number, detail := int(rest[0]), rest[detailOffset]
		rest = rest[recordSize:]
		if detail == newDetail && len(rest) >= detailSize {
			optionsAt, rest = int(binary.BigEndian.Uint32(rest[8:])), rest[detailSize:]
		}
		if number == 0 || number > len(operations) || optionsAt > len(args) {
			return nil
		}
		text := operations[number-1].name[len("ops."):]
		if detail != noDetail && optionsAt != 0 {
			text += describeOptions(args[optionsAt-1])
		}
		described = append(described, text)
	}
	return described
}

// describeOptions returns an encoded string of options in the form of Op.Options.
func describeOptions(encoded string) (text string) {
	for pair := range slices.Chunk(strings.Split(encoded, "\x00"), 2) {
		if len(pair) == 2 {
			text += " " + pair[0] + "=" + pair[1]
		}
	}
	return text
}
