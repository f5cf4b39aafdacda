package format

import (
	"bytes"
	"math"
	"reflect"
	"testing"
)

func TestAnEntryTakesTheLongFormOnlyWhenANumberNeedsIt(t *testing.T) {
	for _, c := range []struct {
		entry  Entry
		header int
	}{
		{Entry{Version: 1}, shortHeader},
		{Entry{Version: 1<<32 - 1, Deadline: 1<<48 - 1, NoActive: true}, shortHeader},
		{Entry{Version: 1 << 32}, longHeader},
		{Entry{Deadline: 1 << 48, NoActive: true}, longHeader},
		{Entry{Version: math.MaxInt64, Deadline: math.MaxInt64}, longHeader},
	} {
		c.entry.Value = []byte("\xf8 looks like a header")
		stored := c.entry.Append(nil)
		got, sound := Decode(stored)
		if !sound || !reflect.DeepEqual(got, c.entry) || len(stored) != c.header+len(c.entry.Value) {
			t.Errorf("%+v is stored as %q, and read as %+v, %v", c.entry, stored, got, sound)
		}
	}
}

func TestAValueWrittenPastTheProxyIsDamage(t *testing.T) {
	for _, stored := range []string{"", "some ordinary text", "\xf8short", "\xfa" + string(bytes.Repeat([]byte("x"), longHeader))} {
		if entry, sound := Decode([]byte(stored)); sound {
			t.Errorf("%q is read as %+v", stored, entry)
		}
	}
}

func TestEscapingKeepsByteOrderAndTheMarkerApart(t *testing.T) {
	ascending := []string{"", "a", Marker[:5], Marker, Marker + "\x00", Marker + "#", Marker + "+", Marker + "z", "\xff\xff"}
	var previous []byte
	for i, field := range ascending {
		stored := Escape([]byte(field))
		if back, isUsers := Unescape(stored); !isUsers || string(back) != field || string(stored) == Marker {
			t.Errorf("%q is stored as %q, and read as %q, %v", field, stored, back, isUsers)
		}
		if i > 0 && bytes.Compare(previous, stored) >= 0 {
			t.Errorf("%q no longer sorts behind %q", field, ascending[i-1])
		}
		previous = stored
	}
	if _, isUsers := Unescape([]byte(Marker)); isUsers {
		t.Error("the marker is taken for a user's field")
	}
}

func TestBookkeepingIsInItsKeysSlotWhateverBracesThatHas(t *testing.T) {
	for _, key := range []string{"", "plain", "{tag}rest", "{}", "a}:d:b", "{", "}{x}"} {
		slot := Slot([]byte(key))
		side := AppendSideKey(nil, Deadlines, slot, []byte(key))
		if Slot(side) != slot || Slot([]byte(Shard(slot).DueKey())) != slot || len(side) != SideKeyLen(slot, []byte(key)) {
			t.Errorf("%q is in slot %d, but %q in %d", key, slot, side, Slot(side))
		}
		if kind, owner, ok := OwnerOf(side); !ok || kind != Deadlines || string(owner) != key {
			t.Errorf("%q is taken to belong to %q", side, owner)
		}
	}
}

func TestSlotsAreThoseOfRedis(t *testing.T) {
	for key, want := range map[string]int{"": 0, "foo": 12182, "hello": 866, "somekey": 11058, "123456789": 0x31C3, "x{foo}y": 12182} {
		if got := Slot([]byte(key)); got != want {
			t.Errorf("%q is in slot %d, want %d", key, got, want)
		}
	}
}
