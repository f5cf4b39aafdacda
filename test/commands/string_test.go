package commands

import "testing"

func TestStringWrites(t *testing.T) {
	table{examples: []example{
		{"EXSET counts versions", `
			EXGET k -> nil
			EXSET k a -> +OK
			exset k b withversion -> :2
			EXGET k -> [$b :2]`},
		{"NX and XX stop a write", `
			EXSET k a XX -> nil
			EXISTS k -> :0
			EXSET k a NX -> +OK
			EXSET k b NX WITHVERSION -> nil
			EXSET k c XX -> +OK
			EXGET k -> [$c :2]`},
		{"VER checks and ABS sets, 0 included", `
			EXSET k a VER 7 -> +OK
			EXSET k b VER 7 -> STALE
			EXSET k c VER 1 WITHVERSION -> :2
			EXSET k d VER 0 WITHVERSION -> :3
			EXSET k e ABS 50 WITHVERSION -> :50
			EXSET k f ABS 0 -> +OK
			EXGET k -> [$f :0]`},
		{"flags stay unless given", `
			EXSET k a -> +OK
			EXGET k WITHFLAGS -> [$a :1 :0]
			EXSET k b FLAGS 4294967295 -> +OK
			EXSET k 1 -> +OK
			EXINCRBY k 1 -> :2
			EXINCRBYFLOAT k 1 -> $3
			EXAPPEND k 0 -> :6
			EXCAS k c 6 -> [+OK +"" :7]
			EXSETVER k 9 -> :1
			EXGET k withflags -> [$c :9 :4294967295]
			EXSET k d FLAGS 0 -> +OK
			EXGET k WITHFLAGS -> [$d :10 :0]`},
		{"the expiry is the key's own TTL", `
			EXSET k v EX 100 -> +OK
			TTL k -> :90..100
			EXSET k v PX 200000 -> +OK
			EXSET k v KEEPTTL -> +OK
			TTL k -> :190..200
			EXSET k v EXAT {s+300} -> +OK
			TTL k -> :290..300
			EXSET k v PXAT {ms+400000} -> +OK
			TTL k -> :390..400
			EXSET k v -> +OK
			TTL k -> :-1
			EXPIRE k 100 -> :1
			PERSIST k -> :1
			EXGET k -> [$v :6]`},
		{"an expired key starts again", `
			EXSET k v PX 1 ABS 9 FLAGS 3 -> +OK
			await EXGET k -> nil
			EXSET k w NX -> +OK
			EXGET k WITHFLAGS -> [$w :1 :0]
			EXSET k v PXAT 1 -> +OK
			await EXISTS k -> :0`},
		{"EXSETVER keeps the value and the TTL", `
			EXSETVER k 5 -> :0
			EXSETVER k 0 -> :0
			EXSET k v EX 100 -> +OK
			EXSETVER k 5 -> :1
			EXGET k -> [$v :5]
			TTL k -> :90..100`},
		{"EXAPPEND and EXPREPEND keep the TTL", `
			EXAPPEND k a XX -> nil
			EXPREPEND k a XX -> nil
			EXAPPEND k b NX -> :1
			EXPIRE k 100 -> :1
			EXPREPEND k x NX -> nil
			EXPREPEND k a VER 1 -> :2
			EXAPPEND k x VER 1 -> STALE
			EXPREPEND k x VER 1 -> STALE
			EXAPPEND k c XX ABS 9 -> :9
			EXGET k -> [$abc :9]
			TTL k -> :90..100
			EXPREPEND j new ABS 4 -> :4
			EXGET j -> [$new :4]`},
		{"EXGAE sets the TTL and keeps the version", `
			EXGAE k EX 100 -> nil
			EXSET k v FLAGS 7 -> +OK
			EXGAE k EX 100 -> [$v :1 :7]
			TTL k -> :90..100
			EXGAE k px 200000 -> [$v :1 :7]
			TTL k -> :190..200
			EXGAE k EXAT {s+300} -> [$v :1 :7]
			TTL k -> :290..300
			EXGAE k PXAT {ms+400000} -> [$v :1 :7]
			TTL k -> :390..400`},
		{"keys and values may be empty or binary", `
			EXSET "" "" -> +OK
			EXGET "" -> [$"" :1]
			EXAPPEND "" "\x00\xff" -> :2
			EXPREPEND "" "\r\n" -> :3
			EXGET "" -> [$"\r\n\x00\xff" :3]`},
	}}.check(t)
}

func TestStringCounters(t *testing.T) {
	table{examples: []example{
		{"EXINCRBY starts from 0", `
			EXINCRBY k 5 -> :5
			EXINCRBY k -7 WITHVERSION -> [:-2 :2]
			EXGET k -> [$-2 :2]`},
		{"DEF is stored, not incremented", `
			EXINCRBY k 5 DEF 100 -> :100
			EXINCRBY k 5 DEF 100 -> :105`},
		{"NX and XX stop an increment", `
			EXINCRBY k 1 XX -> nil
			EXINCRBYFLOAT k 1 XX -> nil
			EXINCRBY k 1 NX -> :1
			EXINCRBY k 1 NX -> nil
			EXINCRBYFLOAT k 1 NX -> nil
			EXINCRBYFLOAT k 0.5 XX -> $1.5`},
		{"bounds are inclusive and come before NONEGATIVE", `
			EXINCRBY k 10 MAX 10 -> :10
			EXINCRBY k 1 MAX 10 -> OVERFLOW
			EXINCRBY k -20 MIN -5 NONEGATIVE -> OVERFLOW
			EXINCRBY k -15 MIN -5 NONEGATIVE -> :0
			EXGET k -> [$0 :2]`},
		{"increments check and set versions", `
			EXINCRBY k 1 ABS 7 WITHVERSION -> [:1 :7]
			EXINCRBY k 1 VER 6 -> STALE
			EXINCRBYFLOAT k 1 VER 6 -> STALE
			EXINCRBY k 1 VER 7 -> :2
			EXINCRBYFLOAT k 1 VER 8 -> $3
			EXINCRBYFLOAT k 1 ABS 0 -> $4
			EXGET k -> [$4 :0]`},
		{"increments clear the TTL unless told", `
			EXINCRBY k 1 EX 100 -> :1
			EXINCRBY k 1 KEEPTTL -> :2
			EXINCRBYFLOAT k 1 KEEPTTL -> $3
			TTL k -> :90..100
			EXINCRBY k 1 -> :4
			TTL k -> :-1
			EXINCRBYFLOAT k 1 PXAT {ms+200000} -> $5
			TTL k -> :190..200
			EXINCRBYFLOAT k 1 -> $6
			TTL k -> :-1`},
		{"floats keep to their bounds and stay finite", `
			EXINCRBYFLOAT k 2.5 MIN -1.5 MAX 2.5 -> $2.5
			EXINCRBYFLOAT k 0.25 MAX 2.5 -> OVERFLOW
			EXINCRBYFLOAT k -4.25 MIN -1.5 -> OVERFLOW
			EXINCRBYFLOAT k inf -> OVERFLOW
			EXINCRBY k 1 -> -ERR value is not an integer
			EXGET k -> [$2.5 :1]
			EXSET k text -> +OK
			EXINCRBYFLOAT k 1 -> -ERR value is not a float`},
		{"a refused increment creates no key", `
			EXINCRBY k 5 MAX 1 -> OVERFLOW
			EXINCRBYFLOAT k 5 MAX 1 -> OVERFLOW
			DBSIZE -> :0`},
	}}.check(t)
}

func TestCompareAndSwap(t *testing.T) {
	table{examples: []example{
		{"EXCAS returns the current state when stale", `
			EXCAS k v 1 -> :-1
			EXSET k a -> +OK
			EXCAS k b 1 -> [+OK +"" :2]
			EXCAS k c 1 -> [+ERR update version is stale $b :2] || [+CAS_FAILED $b :2]
			EXGET k -> [$b :2]`},
		{"EXCAS clears the TTL unless told", `
			EXSET k a -> +OK
			EXCAS k b 1 EX 100 -> [+OK +"" :2]
			EXCAS k c 2 KEEPTTL -> [+OK +"" :3]
			TTL k -> :90..100
			EXCAS k d 3 -> [+OK +"" :4]
			TTL k -> :-1`},
		{"EXCAD needs the exact version", `
			EXCAD k 1 -> :-1
			EXSET k v -> +OK
			EXCAD k 0 -> :0
			EXCAD k 2 -> :0
			EXCAD k 1 -> :1
			EXISTS k -> :0`},
		{"CAS swaps a native string", `
			CAS k a b -> :-1
			SET k "a\x00" -> +OK
			CAS k a b -> :0
			CAS k "a\x00" b EX 100 -> :1
			CAS k b c KEEPTTL -> :1
			TTL k -> :90..100
			CAS k c d PXAT {ms+200000} -> :1
			TTL k -> :190..200
			CAS k d "" -> :1
			TTL k -> :-1
			GET k -> $""
			TYPE k -> +string`},
		{"CAD deletes a native string", `
			CAD k v -> :-1
			SET k 1 -> +OK
			CAD k 1.0 -> :0
			CAD k 1 -> :1
			EXISTS k -> :0`},
	}}.check(t)
}
