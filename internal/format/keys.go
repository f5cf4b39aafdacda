package format

import (
	"bytes"
	"strconv"
)

// Prefix begins the name of every bookkeeping key.
const Prefix = "__tairproxy:"

// ErrReserved is the reply to a client that names a bookkeeping key.
const ErrReserved = "ERR tairproxy: key names that begin with " + Prefix + " are reserved"

// Slots is the number of hash slots in a Redis Cluster.
const Slots = 16384

// Reserved reports whether name belongs to the proxy.
func Reserved(name []byte) bool {
	return len(name) >= len(Prefix) && string(name[:len(Prefix)]) == Prefix
}

// Side names a kind of bookkeeping key that belongs to one user key.
type Side byte

// The kinds of side key.
const (
	Deadlines Side = 'd' // level two: a large hash's fields by deadline
	Order     Side = 'o' // a large hash's fields in byte order
	Staging   Side = 's' // a copy under construction; it has a TTL
)

// AppendSideKey appends the name of a side key of key, which is in slot.
func AppendSideKey(dst []byte, side Side, slot int, key []byte) []byte {
	dst = append(appendSlotPrefix(dst, slot), byte(side), ':')
	return append(dst, key...)
}

// SideKeyLen returns the length of what AppendSideKey appends.
func SideKeyLen(slot int, key []byte) int {
	return len(Prefix) + len("{}:d:") + len(tagOf(slot)) + len(key)
}

// OwnerOf returns the kind and the user key of a side key.
func OwnerOf(name []byte) (side Side, key []byte, ok bool) {
	_, rest, _ := bytes.Cut(name, []byte("}:"))
	if !Reserved(name) || len(rest) < 2 || rest[1] != ':' {
		return 0, nil, false
	}
	return Side(rest[0]), rest[2:], true
}

// Shard is the part of a database that shares one level-one index and one
// registry: a slot in a cluster, and Whole otherwise.
type Shard int

// Whole is the only shard of a database that is not clustered.
const Whole Shard = -1

const (
	dueName      = "due"
	registryName = "keys"
)

// DueKey names level one: the shard's keys by their earliest deadline.
func (s Shard) DueKey() string { return s.key(dueName) }

// AppendDueKey appends DueKey.
func (s Shard) AppendDueKey(dst []byte) []byte { return s.appendKey(dst, dueName) }

// RegistryKey names the set of the shard's side keys, which lets DBSIZE leave them out.
func (s Shard) RegistryKey() string { return s.key(registryName) }

// AppendRegistryKey appends RegistryKey.
func (s Shard) AppendRegistryKey(dst []byte) []byte { return s.appendKey(dst, registryName) }

// BarrierKey names a key that exists only inside the script that precedes a WAIT.
func (s Shard) BarrierKey() string { return s.key("barrier") }

func (s Shard) key(name string) string {
	var buffer [32]byte
	return string(s.appendKey(buffer[:0], name))
}

func (s Shard) appendKey(dst []byte, name string) []byte {
	if s == Whole {
		return append(append(dst, Prefix...), name...)
	}
	return append(appendSlotPrefix(dst, int(s)), name...)
}

func appendSlotPrefix(dst []byte, slot int) []byte {
	return append(append(append(dst, Prefix+"{"...), tagOf(slot)...), "}:"...)
}

// Slot returns the cluster slot of key.
func Slot(key []byte) int {
	if open := bytes.IndexByte(key, '{'); open >= 0 {
		if n := bytes.IndexByte(key[open+1:], '}'); n > 0 {
			key = key[open+1 : open+1+n]
		}
	}
	return int(checksum(key) % Slots)
}

// checksum is CRC-16/XMODEM. It takes four bytes at a time, whose look-ups need not wait for each other.
func checksum(data []byte) (crc uint16) {
	for ; len(data) >= 4; data = data[4:] {
		first, second := data[0]^byte(crc>>8), data[1]^byte(crc)
		crc = crcTables[3][first] ^ crcTables[2][second] ^ crcTables[1][data[2]] ^ crcTables[0][data[3]]
	}
	for _, c := range data {
		crc = crc<<8 ^ crcTables[0][byte(crc>>8)^c]
	}
	return crc
}

// crcTables[n][c] is the checksum of the byte c with n zero bytes behind it.
var crcTables = func() (tables [4][256]uint16) {
	for c := range 256 {
		crc := uint16(c) << 8
		for n := range tables {
			for range 8 {
				crc = crc<<1 ^ 0x1021*(crc>>15)
			}
			tables[n][c] = crc
		}
	}
	return tables
}()

// tags holds, for each slot, the smallest base-36 numeral that hashes to it. A
// key may be empty or hold braces, so it cannot serve as its own hash tag.
var tags = func() (table [Slots]slotTag) {
	var buffer [8]byte
	for n, missing := int64(0), Slots; missing > 0; n++ {
		numeral := strconv.AppendInt(buffer[:0], n, 36)
		if tag := &table[Slot(numeral)]; tag.length == 0 {
			tag.length = byte(copy(tag.digits[:], numeral))
			missing--
		}
	}
	return table
}()

type slotTag struct {
	digits [4]byte
	length byte
}

func tagOf(slot int) []byte { return tags[slot].digits[:tags[slot].length] }
