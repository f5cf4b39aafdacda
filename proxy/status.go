package proxy

import (
	"cmp"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/replies"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/settings"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// A client that has not logged in is owed only short errors.
const maxNoAuthOutput = 64 << 10

// status is what other clients may see of a client. Any goroutine may use it.
type status struct {
	id          int64
	conn        net.Conn
	born        upstream.Instant
	queue       *replies.Queue
	connections *connections
	config      *settings.Proxy

	activeAt    atomic.Int64 // an upstream.Instant
	lastCommand atomic.Pointer[command]
	lastRow     atomic.Pointer[plan.Command]

	mu          sync.Mutex
	description description
}

// description is a copy of the state that the parts of a client own.
type description struct {
	name, libName, libVersion string

	identity      upstream.Identity
	db            int
	subscriptions [families]int
	queued        int // -1 outside a transaction
	watched       int
	redirect      int64
	protocol      resp.Protocol
	tracking      trackingMode

	admitted       bool
	noTouch        bool
	noEvict        bool
	monitoring     bool
	brokenRedirect bool
	capaRedirect   bool // Valkey's CLIENT CAPA redirect
}

func (s *status) init(id int64, conn net.Conn, queue *replies.Queue, connections *connections, config *settings.Proxy) {
	s.id = id
	s.conn = conn
	s.born = upstream.Present()
	s.touch(s.born)
	s.queue = queue
	s.connections = connections
	s.config = config
	s.reset()
}

func (s *status) reset() {
	s.edit(func(d *description) {
		*d = description{
			libName: d.libName, libVersion: d.libVersion, capaRedirect: d.capaRedirect,
			protocol: resp.RESP2, queued: -1,
		}
	})
	s.limitOutput()
}

func (s *status) describe() description {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.description
}

func (s *status) edit(change func(*description)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.description)
}

func (s *status) touch(now upstream.Instant) { s.activeAt.Store(int64(now)) }

func (s *status) age() time.Duration { return upstream.Present().Sub(s.born) }

func (s *status) idle() time.Duration {
	return upstream.Present().Sub(upstream.Instant(s.activeAt.Load()))
}

func (s *status) noteCommand(known *command, row *plan.Command) {
	if s.lastRow.Load() != row {
		s.lastCommand.Store(known)
		s.lastRow.Store(row)
	}
}

func (s *status) setProfile(profile upstream.Profile) {
	s.edit(func(d *description) {
		d.identity = profile.Identity
		d.db = profile.DB
		d.protocol = profile.Protocol
		d.noTouch = profile.NoTouch
		d.admitted = true
	})
	s.limitOutput()
}

func (s *status) setSubscriptions(counts [families]int) {
	s.edit(func(d *description) { d.subscriptions = counts })
	s.limitOutput()
}

func (s *status) setQueued(count int) { s.edit(func(d *description) { d.queued = count }) }

func (s *status) setWatched(count int) { s.edit(func(d *description) { d.watched = count }) }

func (s *status) setTracking(mode trackingMode, redirect int64) {
	s.edit(func(d *description) {
		d.tracking = mode
		d.redirect = redirect
		d.brokenRedirect = false
	})
}

func (s *status) limitOutput() {
	switch d := s.describe(); {
	case !d.admitted:
		s.queue.SetLimit(maxNoAuthOutput)
	case d.isSubscriber():
		s.queue.SetLimit(s.config.MaxPubSubOutputBytes)
	default:
		s.queue.SetLimit(s.config.MaxOutputBytes)
	}
}

// push gives the client a push from another's tracking. In RESP2 only a subscriber can take it, as a message.
func (s *status) push(push resp.Value) upstream.Flusher {
	d := s.describe()
	if d.protocol == resp.RESP3 {
		return s.queue.Push(push)
	}
	if !d.isSubscriber() || push.At(0).Text() != "invalidate" {
		return nil
	}
	keys := push.At(1)
	if keys.IsNull() {
		keys = resp.RESP2.AppendNull(nil)
	}
	message := resp.AppendBulk(resp.AppendBulk([]byte("*3\r\n"), "message"), "__redis__:invalidate")
	return s.queue.Push(append(message, keys...))
}

func (d *description) user() string { return cmp.Or(d.identity.User, "default") }

func (d *description) isSubscriber() bool { return d.subscriptions != [families]int{} }

func (d *description) capabilities() (letters string) {
	if d.capaRedirect {
		return "r"
	}
	return ""
}

func (d *description) kind() string {
	if d.isSubscriber() {
		return "pubsub"
	}
	return "normal"
}

func (s *status) isUnix() bool { return s.conn.LocalAddr().Network() == "unix" }

func (s *status) remoteAddress() string {
	if s.isUnix() {
		return s.localAddress()
	}
	return s.conn.RemoteAddr().String()
}

func (s *status) localAddress() string {
	if socket, ok := s.conn.LocalAddr().(*net.UnixAddr); ok {
		return socket.Name + ":0"
	}
	return s.conn.LocalAddr().String()
}

func (s *status) announcedAddress() string { return cmp.Or(s.config.ClusterAnnounce, s.localAddress()) }

// defaultLine stands in for the line of a server that has no CLIENT INFO.
const defaultLine = "id= addr= laddr= fd=-1 name= age= idle= flags= db= sub= psub= ssub= multi= " +
	"qbuf= qbuf-free= argv-mem= obl= oll= omem= tot-mem= events=r cmd= user= redir= resp= lib-name= lib-ver="

// line describes the client as CLIENT LIST does. Clients parse that, so it has the fields of
// sample, which is a line of Redis's own. Those that the proxy has nothing to report in are 0.
func (s *status) line(sample string) string {
	values := s.fields()
	var fields []string
	for field := range strings.FieldsSeq(sample) {
		name, fromRedis, _ := strings.Cut(field, "=")
		value, known := values[name]
		_, isNumber := resp.ParseInt([]byte(fromRedis))
		switch {
		case known:
		case name == "fd" || !isNumber && fromRedis != "":
			value = fromRedis
		case isNumber || sample == defaultLine:
			value = "0"
		}
		fields = append(fields, name+"="+value)
	}
	// An older server does not list what the proxy has been told.
	for _, name := range []string{"lib-name", "lib-ver"} {
		if values[name] != "" && !strings.Contains(sample, " "+name+"=") {
			fields = append(fields, name+"="+values[name])
		}
	}
	return strings.Join(fields, " ") + "\n"
}

func (s *status) fields() map[string]string {
	d := s.describe()
	number := func(n int64) string { return strconv.FormatInt(n, 10) }
	unread := strconv.Itoa(s.queue.Unread())
	if d.tracking == trackingOff {
		d.redirect = -1
	}
	return map[string]string{
		"id": number(s.id), "addr": s.remoteAddress(), "laddr": s.localAddress(), "name": d.name,
		"age": number(int64(s.age() / time.Second)), "idle": number(int64(s.idle() / time.Second)),
		"flags": s.flags(&d), "db": strconv.Itoa(d.db), "multi": strconv.Itoa(d.queued),
		"sub":   strconv.Itoa(d.subscriptions[channels]),
		"psub":  strconv.Itoa(d.subscriptions[patterns]),
		"ssub":  strconv.Itoa(d.subscriptions[shardChannels]),
		"watch": strconv.Itoa(d.watched),
		"omem":  unread, "tot-mem": unread, "cmd": s.commandName(), "user": d.user(), "redir": number(d.redirect),
		"resp": strconv.Itoa(int(d.protocol)), "lib-name": d.libName, "lib-ver": d.libVersion,
		"capa": d.capabilities(),
	}
}

// flags are in Redis's order.
func (s *status) flags(d *description) (letters string) {
	for _, flag := range []struct {
		letter string
		on     bool
	}{
		{"O", d.monitoring},
		{"P", d.isSubscriber()},
		{"x", d.queued >= 0},
		{"b", s.connections.waits.waiter() != nil},
		{"t", d.tracking != trackingOff},
		{"R", d.brokenRedirect},
		{"B", d.tracking == broadcast},
		{"U", s.isUnix()},
		{"e", d.noEvict},
		{"T", d.noTouch},
	} {
		if flag.on {
			letters += flag.letter
		}
	}
	return cmp.Or(letters, "N")
}

func (s *status) commandName() string {
	known, row := s.lastCommand.Load(), s.lastRow.Load()
	switch {
	case known == nil || row == nil || known.Name == "other":
		return "NULL"
	case row != &known.Command && known.Server != nil && known.Server.Subcommands != nil:
		return known.Name + "|" + row.Name
	}
	return known.Name
}
