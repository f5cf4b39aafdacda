package commands

import (
	"strconv"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// transfer is a way to bring the key "from" of database 0 to key in db.
type transfer struct {
	name     string
	script   string
	db       int
	key      string
	replaces bool // it can overwrite a key
	copies   bool // the source stays
}

var transfers = []transfer{
	{name: "RENAME", script: "RENAME from to -> +OK", key: "to", replaces: true},
	{name: "RENAME to itself", script: "RENAME from from -> +OK", key: "from"},
	{name: "RENAMENX", script: "RENAMENX from to -> :1", key: "to"},
	{name: "refused RENAMENX", script: "SET to v -> +OK\nRENAMENX from to -> :0", key: "from"},
	{name: "MOVE", script: "MOVE from 3 -> :1", db: 3, key: "from"},
	{name: "refused MOVE", script: "MOVE from 99 -> -ERR ...", key: "from"},
	{name: "SWAPDB", script: "SWAPDB 0 6 -> +OK", db: 6, key: "from", replaces: true},
	{name: "COPY", script: "COPY from to REPLACE -> :1", key: "to", replaces: true, copies: true},
	{name: "COPY to a database", script: "COPY from to DB 2 REPLACE -> :1", db: 2, key: "to", replaces: true, copies: true},
	{name: "RESTORE", key: "to", replaces: true, copies: true},
}

func (tr transfer) perform(t *testing.T, c *harness.Client, send route) {
	t.Helper()
	if tr.name == "RESTORE" {
		harness.Match(t, tr.name, send(c, []string{"RESTORE", "to", "500000", c.Must("DUMP", "from").Text, "REPLACE"}), "+OK")
		return
	}
	if tr.copies {
		harness.NeedVersion(t, 6, 2, "COPY")
	}
	play(t, c, documented, send, tr.script)
}

// The sweeper starts only after the transfer, and no repair scan runs: the command alone must have
// told the indexes.
func TestKeyCommandsCarryAHashWhole(t *testing.T) {
	t.Parallel()
	redis, proxy := onRedis(t, noBackground...)
	for name, send := range map[string]route{"direct": directly, "multi": inTransaction} {
		for _, tr := range transfers {
			t.Run(name+"/"+tr.name, func(t *testing.T) {
				forEachShape(t, func(t *testing.T, s shape) {
					c, target, heard := fresh(t, proxy), proxy.Dial(t), listen(t, redis.Addr)
					target.Must("SELECT", strconv.Itoa(tr.db))
					if tr.replaces {
						indexed(target, tr.key)
					}
					s.apply(c, "from")
					c.Expect("EXHSET from versioned v ABS 9007199254740993 EX 500", ":1")
					expectOrder(t, c, "from", s.fields+1)
					run(t, c, `
						EXHSET from due v PXAT 1 -> :1
						EXHSET from "\x7fpassive" v PXAT 1 NOACTIVE -> :1
						EXPIRE from 500 -> :1`)

					tr.perform(t, c, send)
					proxyFor(t, redis, noRepair...)
					want := []string{announcement(tr.db, tr.key, "due")}
					if tr.copies {
						want = append(want, announcement(0, "from", "due"))
					}
					heard.expect(want...)
					if tr.copies {
						c.Expect("DEL from", ":1")
					}
					target.Expect("TYPE "+tr.key, "+tairhash-")
					target.Expect("TTL "+tr.key, ":450..500")
					target.Expect("EXHLEN "+tr.key, integer(s.fields+2))
					target.Expect("EXHGETWITHVER "+tr.key+" versioned", "[$v :9007199254740993]")
					target.Expect("EXHTTL "+tr.key+" versioned", ":450..500")
					target.Expect("EXHSET "+tr.key+" added v", ":1")
					expectOrder(t, target, tr.key, s.fields+2)
				})
			})
		}
	}
}

func TestKeyCommandsCarryAStringWhole(t *testing.T) {
	t.Parallel()
	_, proxy := onRedis(t)
	for _, tr := range transfers {
		t.Run(tr.name, func(t *testing.T) {
			c := fresh(t, proxy)
			c.Expect("EXSET from v ABS 9 FLAGS 7 EX 500", "+OK")
			tr.perform(t, c, directly)
			c.Must("SELECT", strconv.Itoa(tr.db))
			c.Expect("EXGET "+tr.key+" WITHFLAGS", "[$v :9 :7]")
			c.Expect("TTL "+tr.key, ":450..500")
			c.Expect("TYPE "+tr.key, "+exstrtype")
		})
	}
}

func TestKeyCommandsKeepTheirRepliesAndErrors(t *testing.T) {
	t.Parallel()
	checkDirect(t, example{"on any type", keysOfEveryType + `
		RENAME none other -> -ERR no such key
		RENAMENX none other -> -ERR no such key
		RENAME tairhash -> -ERR wrong number of arguments for 'rename' command
		DEL -> -ERR wrong number of arguments for 'del' command
		MOVE none 1 -> :0
		RENAME list renamed -> +OK
		LRANGE renamed 0 -1 -> [$1]
		RENAME tairhash moved -> +OK
		MOVE moved 1 -> :1
		EXISTS tairstring tairstring tairhash moved -> :2
		DEL tairstring none string string -> :2
		UNLINK hash zset renamed -> :3
		DBSIZE -> :0
		SELECT 1 -> +OK
		EXHTTL moved f -> :450..500`})
}

// With no repair scan, the former hash's indexes are still there when its successor arrives.
func TestAHashInheritsNothingFromItsPredecessor(t *testing.T) {
	t.Parallel()
	onBothStores(t, noRepair, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		forEachShape(t, func(t *testing.T, s shape) {
			for _, ending := range []string{"PEXPIRE k 1 -> :1\nawait EXISTS k -> :0", "SET k v -> +OK\nCAD k v -> :1"} {
				c := fresh(t, proxy)
				indexed(c, "k")
				run(t, c, "EXHSET k f v PX 100 ABS 9 -> :1\n"+ending+"\nEXHSET k f new -> :1")
				s.apply(c, "k")
				run(t, c, "EXHSET k last v PX 120 -> :1\nawait EXHLEN k -> "+integer(s.fields+1))
				c.Expect("EXHGETWITHVER k f", "[$new :1]")
				expectOrder(t, c, "k", s.fields+1)
			}
		})
	})
}
