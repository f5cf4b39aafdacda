package transparency

import (
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// cachedReads pairs a read with a change to what it returned. Each starts from the keys that fill sets.
var cachedReads = []struct{ key, read, change string }{
	{"native", "GET native", "SET native w"},
	{"hash", "HGET hash f", "HSET hash f w"},
	{"x", "EXHGET x f", "EXHSET x f w"},
	{"x", "EXHGETALL x", "EXHDEL x g"},
	{"x", "EXHLEN x", "EXHSET x h v"},
	{"x", "EXHSCAN x ^ \"\"", "EXHINCRBY x n 1"},
	{"x", "EXHVER x f", "DEL x"},
	{"absent", "EXHGET absent f", "EXHSET absent f v"},
	{"s", "EXGET s", "EXSET s w"},
	{"s", "MULTI ; EXGET s ; EXEC", "EXAPPEND s w"},
}

func fill(c *harness.Client) {
	c.Pipeline(commands("SET native v ; HSET hash f v ; EXHMSET x f v g v ; EXSET s v")...)
}

func TestTrackingInvalidatesNativeAndExtendedKeys(t *testing.T) {
	s := start(t)
	c, writer := s.dialRESP3(), s.dial()
	fill(writer)
	c.Expect("CLIENT TRACKING ON", "+OK")
	for _, r := range cachedReads {
		c.Pipeline(commands(r.read)...)
		writer.Must(harness.Words(r.change)...)
		harness.Match(t, r.read+", then "+r.change, c.Read(), ">[$invalidate [$"+r.key+"]]")
	}
	writer.Must("FLUSHALL")
	c.ExpectRead(">[$invalidate null]")
}

func TestTrackingRedirectsToAnotherClient(t *testing.T) {
	harness.NeedVersion(t, 6, 0, "CLIENT TRACKING")
	inBothProtocols(t, func(t *testing.T, protocol string) {
		m := startMirror(t)
		c, writer, listener := m.dial(), m.dial(), m.twin(protocol).proxied
		fill(writer)
		id := listener.Must("CLIENT", "ID").Text
		listener.Must("SUBSCRIBE", "__redis__:invalidate")
		c.Expect("CLIENT TRACKING ON REDIRECT 999999", "-ERR The client ID you want redirect to does not exist")
		c.Expect("CLIENT TRACKING ON REDIRECT "+id, "+OK")
		c.Expect("CLIENT GETREDIR", ":"+id)
		if harness.ServerVersion(t).AtLeast(6, 2) {
			c.Expect("CLIENT TRACKINGINFO", "[$flags [$on] $redirect :"+id+" $prefixes []]")
		}
		opening := map[string]string{"2": "[$message $__redis__:invalidate", "3": ">[$invalidate"}[protocol]
		for _, r := range cachedReads {
			c.Pipeline(commands(r.read)...)
			writer.Must(harness.Words(r.change)...)
			harness.Match(t, r.read+", then "+r.change, listener.Read(), opening+" [$"+r.key+"]]")
		}
	})
}

func TestTheTargetOfARedirectMaySubscribeLater(t *testing.T) {
	harness.NeedVersion(t, 6, 0, "CLIENT TRACKING")
	s := start(t)
	c, listener := s.dial(), s.dial()
	c.Expect("CLIENT TRACKING ON REDIRECT "+listener.Must("CLIENT", "ID").Text, "+OK")
	listener.Expect("PING", "+PONG")
	listener.Must("SUBSCRIBE", "__redis__:invalidate")
	c.Expect("EXHGET x f", "nil")
	s.dial().Must("EXHSET", "x", "f", "v")
	listener.ExpectRead("[$message $__redis__:invalidate [$x]]")
}

func TestAnExpiringFieldInvalidatesItsKey(t *testing.T) {
	s := start(t)
	c := s.dialRESP3()
	s.dial().Must("EXHSET", "x", "f", "v", "PX", "1000")
	c.Must("CLIENT", "TRACKING", "ON")
	if c.Must("EXHGET", "x", "f").Null {
		t.Skip("the machine took more than a second to read the field")
	}
	c.ExpectRead(">[$invalidate [$x]]")
}

func TestOptInTracksOnlyTheNextRead(t *testing.T) {
	s := start(t)
	c, writer := s.dialRESP3(), s.dial()
	fill(writer)
	c.Must("CLIENT", "TRACKING", "ON", "OPTIN")
	for _, r := range cachedReads {
		c.Pipeline(commands("GET unwanted ; CLIENT CACHING YES ; " + r.read + " ; GET unwanted")...)
		writer.Must("INCR", "unwanted")
		writer.Must(harness.Words(r.change)...)
		harness.Match(t, r.read+", then "+r.change, c.Read(), ">[$invalidate [$"+r.key+"]]")
	}
}

func TestBroadcastTrackingNamesNoBookkeepingKey(t *testing.T) {
	s := start(t)
	c, writer := s.dialRESP3(), s.dial()
	c.Must("CLIENT", "TRACKING", "ON", "BCAST")
	writer.Must("EXHSET", "x", "f", "v", "EX", "100")
	c.ExpectRead(">[$invalidate [$x]]")
	writer.Must("SET", "last", "v")
	c.ExpectRead(">[$invalidate [$last]]")
}

func TestTrackingOptionsMatchRedis(t *testing.T) {
	harness.NeedVersion(t, 6, 0, "CLIENT TRACKING")
	m := startMirror(t)
	w, writer := m.twin("3"), m.twin("2")
	w.same(`
		CLIENT GETREDIR ; CLIENT TRACKINGINFO ; CLIENT CACHING YES ; CLIENT TRACKING ; CLIENT TRACKING MAYBE
		CLIENT TRACKING ON PREFIX a ; CLIENT TRACKING ON OPTIN OPTOUT ; CLIENT TRACKING ON REDIRECT x
		CLIENT TRACKING ON NOLOOP ; CLIENT GETREDIR ; CLIENT TRACKINGINFO ; CLIENT TRACKING ON BCAST
		GET own ; SET own v ; GET theirs ; SELECT 1 ; GET elsewhere`)
	writer.same("SET theirs v ; SELECT 1 ; SET elsewhere v")
	w.read(2, "invalidations")
	w.same("GET late ; CLIENT TRACKING OFF")
	writer.same("SET late v")
	w.same("GET late ; CLIENT GETREDIR")
}
