package safety

import (
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestAClientOutlivesARestartWithItsLoginAndDatabase(t *testing.T) {
	s := startLocked(t)
	c := s.dial()
	harness.Match(t, "setting up", pipeline(c, "AUTH "+rootPassword+" ; SELECT 3 ; CLIENT SETNAME ada ; EXHSET x f v"), "[+OK +OK +OK :1]")
	s.redis.Kill()
	c.Await("GET k", unavailable)
	harness.Match(t, "while Redis is down", pipeline(c, "EXHSET x f v ; SET refused v"), "["+unavailable+" "+unavailable+"]")
	s.redis.Restart(t)
	c.Await("GET k", "nil")
	harness.Match(t, "afterwards", pipeline(c, "EXHSET x f w ; EXHGET x f ; CLIENT GETNAME"), "[:1 $w $ada]")
	s.redis.Dial(t).Script("SELECT 3 -> +OK\nKEYS * -> [$x]")
}

func TestAWriteWhoseReplyIsLostRunsOnce(t *testing.T) {
	s := startRelayed(t)
	c := s.dial()
	for _, w := range []struct{ write, read string }{
		{"INCR n", "GET n"}, {"HINCRBY h n 1", "HGET h n"}, {"EXHINCRBY x n 1", "EXHGET x n"},
		{`EVAL "return redis.call('EXHINCRBY', KEYS[1], 'n', 1)" 1 y`, "EXHGET y n"},
	} {
		c.Expect(w.write, ":1")
		s.relay.LoseReplyTo("\r\n" + harness.Words(w.read)[1] + "\r\n")
		c.Expect(w.write, fateUnknown)
		c.Await(w.read, "$2")
		c.Expect(w.write, ":3")
	}
}

func TestATransactionRunsWholeOrNotAtAllWhereverItIsCut(t *testing.T) {
	s := startRelayed(t)
	other := s.dial()
	steps := commands("MULTI ; INCR n ; EXHINCRBY x n 1 ; HINCRBY h n 1 ; EXEC")
	for cut := range 2 * len(steps) {
		c, ran := s.dial(), false
		other.Await("MSET n 0", "+OK")
		other.Pipeline(commands("EXHSET x n 0 ; HSET h n 0")...)
		for i, step := range steps {
			switch cut {
			case 2 * i:
				s.relay.CutAll()
			case 2*i + 1:
				s.relay.CutAfter(1)
			}
			got, err := c.TryDo(step...)
			if err != nil || i == 0 && got.IsError() {
				break
			}
			ran = got.Kind == '*'
		}
		s.relay.CutAfter(-1)
		other.Await("PING", "+PONG")
		if got := pipeline(other, "GET n ; EXHGET x n ; HGET h n").String(); got != "[$1 $1 $1]" && (ran || got != "[$0 $0 $0]") {
			t.Errorf("cut %d left %s", cut, got)
		}
	}
}

func TestALateReplyReachesNobody(t *testing.T) {
	s := startRelayed(t, "--upstream-timeout", "1s")
	a, b := s.dial(), s.dial()
	a.Await("MSET a secret b own", "+OK")
	b.Await("GET b", "$own")
	s.relay.Stall()
	a.Expect("GET a", fateUnknown)
	s.relay.Resume()
	harness.Eventually(t, "a reply", func() bool {
		got := b.Do("GET", "b")
		if !got.IsError() {
			harness.Match(t, "GET b", got, "$own")
		}
		return !got.IsError()
	})
	a.Await("ECHO next", "$next")
}

func TestNoCommandOvertakesOneThatTimedOut(t *testing.T) {
	s := start(t, "--upstream-timeout", "1s")
	c := s.dial()
	c.Await("RPUSH list start", ":1")
	s.redis.Pause()
	c.Expect("RPUSH list first", fateUnknown)
	c.Send("RPUSH", "list", "second")
	s.redis.Resume()
	c.Read()
	c.Await("PING", "+PONG")
	c.Must("RPUSH", "list", "third")
	got := strings.Join(c.Must("LRANGE", "list", "0", "-1").Strings(), " ")
	if !regexp.MustCompile(`^start( first)?( second)? third$`).MatchString(got) {
		t.Errorf("the list is %s", got)
	}
}

func TestFlushedScriptsGoUnnoticed(t *testing.T) {
	s := start(t)
	c, direct := s.dial(), s.redis.Dial(t)
	var done atomic.Bool
	var flusher sync.WaitGroup
	defer flusher.Wait()
	defer done.Store(true)
	for i := range 200 {
		// The first half flushes between pipelines, the second half during them.
		if i < 100 {
			direct.Must("SCRIPT", "FLUSH")
		} else if i == 100 {
			flusher.Go(func() {
				harness.Within(harness.Patience, func() bool {
					_, err := direct.TryDo("SCRIPT", "FLUSH")
					return err != nil || done.Load()
				})
			})
		}
		n, odd, even := strconv.Itoa(i+1), strconv.Itoa(2*i+1), strconv.Itoa(2*i+2)
		if i%2 == 0 {
			harness.Match(t, "a pipeline", pipeline(c, "INCR n ; EXHINCRBY x n 1 ; EXHGET x n ; HINCRBY h n 1 ; HGET h n ; EXHINCRBY x n 1"),
				"[:"+n+" :"+odd+" $"+odd+" :"+n+" $"+n+" :"+even+"]")
		} else {
			harness.Match(t, "a transaction", pipeline(c, "MULTI ; INCR n ; EXHINCRBY x n 2 ; HINCRBY h n 1 ; EXEC"),
				"[+OK +QUEUED +QUEUED +QUEUED [:"+n+" :"+even+" :"+n+"]]")
		}
	}
}

// refusesAll checks that while Redis answers with an error of that code, so does the proxy.
func refusesAll(c *harness.Client, code string) {
	for _, line := range []string{"GET n", "INCR n", "EXHGET x n", "EXHINCRBY x n 1", "HINCRBY h n 1"} {
		c.Expect(line, "-"+code+" ...")
	}
	if !c.Do("MULTI").IsError() {
		c.Pipeline(commands("INCR n ; EXHINCRBY x n 1")...)
		c.Expect("EXEC", "-...")
	}
}

const incrementAll = "INCR n ; EXHINCRBY x n 1 ; HINCRBY h n 1"

func TestLoadingIsPassedOn(t *testing.T) {
	harness.NeedVersion(t, 7, 0, "slowing down a load at will")
	s := start(t)
	old, direct, reloader := s.dial(), s.redis.Dial(t), s.redis.Dial(t)
	harness.Match(t, "before", pipeline(old, incrementAll), "[:1 :1 :1]")
	direct.Pipeline(commands(`DEBUG POPULATE 30000 key 100 ; SCRIPT FLUSH
		CONFIG SET rdbcompression no key-load-delay 1000 loading-process-events-interval-bytes 1024`)...)
	reloader.Send("DEBUG", "RELOAD")
	direct.Await("GET n", "-LOADING ...")
	fresh := s.dial()
	fresh.Must("SELECT", "1")
	refusesAll(old, "LOADING")
	refusesAll(fresh, "LOADING")
	direct.Must("CONFIG", "SET", "key-load-delay", "0")
	reloader.ExpectRead("+OK")
	harness.Match(t, "after", pipeline(old, incrementAll), "[:2 :2 :2]")
	harness.Match(t, "after, in database 1", pipeline(fresh, incrementAll), "[:1 :1 :1]")
}

func TestBusyIsPassedOn(t *testing.T) {
	s := start(t)
	c, direct, culprit := s.dial(), s.redis.Dial(t), s.redis.Dial(t)
	harness.Match(t, "before", pipeline(c, incrementAll), "[:1 :1 :1]")
	direct.Must("CONFIG", "SET", "lua-time-limit", "200")
	culprit.Send("EVAL", "while true do end", "0")
	direct.Await("GET n", "-BUSY ...")
	refusesAll(c, "BUSY")
	refusesAll(s.dial(), "BUSY")
	if !harness.ServerVersion(t).AtLeast(6, 0) {
		c.ReadToEnd() // Its MULTI was refused.
		c = s.dial()
	}
	c.Expect("SCRIPT KILL", "+OK")
	culprit.ExpectRead("-ERR ...killed...")
	harness.Match(t, "after", pipeline(c, incrementAll), "[:2 :2 :2]")
}

func TestARunawayScriptCanBeKilledThroughTheProxyThatSentIt(t *testing.T) {
	s := start(t)
	culprit, direct := s.dial(), s.redis.Dial(t)
	direct.Must("CONFIG", "SET", "lua-time-limit", "200")
	culprit.Send("EVAL", "while true do end", "0")
	direct.Await("GET n", "-BUSY ...")
	s.dial().Expect("SCRIPT KILL", "+OK")
	culprit.ExpectRead("-ERR ...killed...")
}

func TestAClientWhoseStateWasLostIsDisconnected(t *testing.T) {
	s := startRelayed(t)
	states := []string{"SUBSCRIBE c", "PSUBSCRIBE c*", "WATCH k", "WATCH k ; MULTI ; SET k v", "MONITOR"}
	if harness.ServerVersion(t).AtLeast(6, 0) {
		states = append(states, "HELLO 3 ; CLIENT TRACKING ON")
	}
	var stateful, plain []*harness.Client
	for _, state := range states {
		c := s.dial()
		c.Pipeline(commands(state)...)
		stateful = append(stateful, c)
	}
	for _, over := range []string{"GET k", "SUBSCRIBE c ; UNSUBSCRIBE c", "WATCH k ; UNWATCH", "WATCH k ; MULTI ; EXEC", "RPUSH l a ; BLPOP l 0"} {
		c := s.dial()
		c.Pipeline(commands(over + " ; PING")...)
		plain = append(plain, c)
	}
	s.relay.CutAll()
	for _, c := range stateful {
		c.ReadToEnd()
	}
	for _, c := range plain {
		c.Await("GET k", "nil")
	}
}

func TestEachReplyIsItsClientsOwnWhileConnectionsDrop(t *testing.T) {
	s := startRelayed(t)
	var workers sync.WaitGroup
	var rounds atomic.Int64
	var done atomic.Bool
	defer workers.Wait()
	defer done.Store(true)
	for i := range int64(4) {
		c, key := s.dial(), strconv.FormatInt(i, 10)
		last := (i + 1) << 32
		c.Must("EXHSET", key, "n", strconv.FormatInt(last, 10))
		workers.Go(func() {
			const depth = 10
			for doubtful := int64(0); !done.Load(); rounds.Add(1) {
				err := c.TryWrite(strings.Repeat("EXHINCRBY "+key+" n 1\r\n", depth))
				for range depth {
					var got harness.Reply
					if err == nil {
						got, err = c.TryRead()
					}
					switch {
					case got.Kind == ':' && got.Int > last && got.Int <= last+doubtful+1:
						last, doubtful = got.Int, 0
					case got.Matches(fateUnknown):
						doubtful++
					case !got.Matches(unavailable):
						t.Errorf("after %d and %d writes in doubt: %v, %v", last, doubtful, got, err)
						return
					}
				}
			}
		})
	}
	for range 15 {
		goal := rounds.Load() + 20
		_, connections := s.relay.Connections()
		s.relay.CutAll()
		harness.Eventually(t, "work on a new connection", func() bool {
			_, total := s.relay.Connections()
			return t.Failed() || total > connections && rounds.Load() >= goal
		})
	}
}
