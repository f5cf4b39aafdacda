// Package format is the Go side's one description of what is stored in Redis.
// scripts/lua/lib/format.lua is its twin, and docs/architecture.md the prose.
package format

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"
)

// Marker is the reserved field that makes a native hash an extended key. Its
// value is a kind letter, the format version, and then a stamp (large hashes)
// or the flags (strings).
const Marker = "\xfftairproxy"

// StringField is the field that holds a TairString's entry.
const StringField = "v"

// Kind is what a marker says a key is.
type Kind int

// The kinds of marker.
const (
	Unmarked Kind = iota
	Hash
	String
	Unknown // written by a later release, or damaged
)

// Marker values without their suffix.
const (
	HashMarker   = "H1"
	StringMarker = "S1"
)

// KindOf classifies a marker's value, which is nil when the field is absent.
func KindOf(marker []byte) Kind {
	switch {
	case marker == nil:
		return Unmarked
	case len(marker) < 2:
		return Unknown
	case string(marker[:2]) == HashMarker:
		return Hash
	case string(marker[:2]) == StringMarker:
		return String
	}
	return Unknown
}

// TypeName returns what TYPE says of a marked key, whatever its format version.
func TypeName(marker []byte) string {
	if len(marker) > 0 && marker[0] == StringMarker[0] {
		return StringType
	}
	return HashType
}

// The modules' type names.
const (
	HashType   = "tairhash-"
	StringType = "exstrtype"
)

// Flags returns the flags in a TairString's marker.
func Flags(marker []byte) int64 {
	flags, _ := strconv.ParseUint(string(marker[len(StringMarker):]), 10, 32)
	return int64(flags)
}

func reserved(field []byte) bool {
	return len(field) >= len(Marker) && string(field[:len(Marker)]) == Marker
}

// Escape returns the name under which a user's field is stored. It keeps byte order.
func Escape(field []byte) []byte {
	if !reserved(field) {
		return field
	}
	return append([]byte(Marker+"+"), field[len(Marker):]...)
}

// Unescape reverses Escape. It reports false for a field that is not a user's.
func Unescape(stored []byte) ([]byte, bool) {
	if !reserved(stored) {
		return stored, true
	}
	rest, ok := bytes.CutPrefix(stored[len(Marker):], []byte("+"))
	return append([]byte(Marker), rest...), ok
}

// An entry's first byte is a tag, plus 1 for NOACTIVE. No UTF-8 text begins
// with a tag, so a value written past the proxy is recognised as damage.
const (
	shortTag    = 0xF8 // then 6 bytes of deadline and 4 of version, big-endian
	longTag     = 0xFA // then 19 decimal digits of each
	shortHeader = 11
	longHeader  = 39
)

// Entry is a stored value.
type Entry struct {
	Value    []byte
	Version  int64
	Deadline int64 // Unix milliseconds; 0 for none
	NoActive bool
}

// Expired reports whether the entry is gone at the time now.
func (e Entry) Expired(now int64) bool { return e.Deadline != 0 && e.Deadline <= now }

// Decode reads an entry, and reports false if it is damaged.
func Decode(stored []byte) (Entry, bool) {
	switch {
	case len(stored) >= shortHeader && stored[0]&^1 == shortTag:
		return Entry{
			Deadline: int64(binary.BigEndian.Uint64(stored[1:]) >> 16),
			Version:  int64(binary.BigEndian.Uint32(stored[7:])),
			NoActive: stored[0]&1 != 0,
			Value:    stored[shortHeader:],
		}, true
	case len(stored) >= longHeader && stored[0]&^1 == longTag:
		deadline, err1 := strconv.ParseUint(string(stored[1:20]), 10, 63)
		version, err2 := strconv.ParseUint(string(stored[20:longHeader]), 10, 63)
		return Entry{
			Deadline: int64(deadline),
			Version:  int64(version),
			NoActive: stored[0]&1 != 0,
			Value:    stored[longHeader:],
		}, err1 == nil && err2 == nil
	}
	return Entry{}, false
}

// Append appends the stored form of e.
func (e Entry) Append(dst []byte) []byte {
	var noActive byte
	if e.NoActive {
		noActive = 1
	}
	if e.Deadline >= 1<<48 || e.Version >= 1<<32 {
		dst = fmt.Appendf(append(dst, longTag|noActive), "%019d%019d", e.Deadline, e.Version)
		return append(dst, e.Value...)
	}
	dst = binary.BigEndian.AppendUint16(append(dst, shortTag|noActive), uint16(e.Deadline>>32))
	dst = binary.BigEndian.AppendUint32(dst, uint32(e.Deadline))
	dst = binary.BigEndian.AppendUint32(dst, uint32(e.Version))
	return append(dst, e.Value...)
}

// Channel returns the channel on which a key's expired fields are announced.
func Channel(db int, key []byte) string { return fmt.Sprintf("tairhash@%d@%s__:expired", db, key) }
