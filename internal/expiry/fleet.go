package expiry

import (
	"context"
	"errors"
	"strconv"
	"time"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// This file carries the election over pub/sub, which leaves nothing in a database.

const (
	// Every proxy subscribes to a master's channel. Only leaders subscribe to the one with leaderSuffix.
	channelPrefix = format.Prefix + "fleet"
	leaderSuffix  = ":leader"

	rejoinPause = 500 * time.Millisecond
	// A follower passes deadlines on this long before the first is due, and leaves a gap between messages.
	forwardLead = 100 * time.Millisecond
	forwardGap  = 5 * time.Millisecond
)

var errSubscriptionLost = errors.New("the subscription was lost")

// refusal is Redis's answer to a proxy that may not take part.
type refusal struct{ error }

func replyError(reply resp.Value) error {
	if temporary(reply) {
		return errSubscriptionLost
	}
	return refusal{reply.Err()}
}

// channel names the master in a way that all proxies agree on. A cluster sends each message to every node.
func (m *master) channel() string {
	shards := m.shards()
	if len(shards) == 0 || shards[0] == format.Whole {
		return channelPrefix
	}
	return channelPrefix + ":" + strconv.Itoa(int(shards[0]))
}

// publish returns the number of subscribers on this node.
func (m *master) publish(ctx context.Context, channel string, content message) (int64, error) {
	content.From = m.id
	reply := m.up.Own(0).Do(ctx, m.node, "PUBLISH", channel, content.encode())
	if reply.IsError() {
		return 0, replyError(reply)
	}
	return reply.Int(), nil
}

// subscription is a connection to the fleet's channels.
type subscription struct {
	channel   string
	messages  chan message // but for deadlines, which go straight to the schedule
	confirmed chan struct{}
	failed    chan error
	stop      func()
}

func (s *subscription) fail(err error) {
	select {
	case s.failed <- err:
	default:
	}
}

// subscribe returns once Redis has confirmed the subscription.
func (m *master) subscribe(ctx context.Context) (*subscription, error) {
	s := &subscription{
		channel:  m.channel(),
		messages: make(chan message, 64), confirmed: make(chan struct{}, 1), failed: make(chan error, 1),
	}
	channels := []string{s.channel}
	if m.election.leading {
		channels = append(channels, s.channel+leaderSuffix)
	}
	heard := func(frame resp.Value) { m.receive(s, frame) }
	lost := func() { s.fail(errSubscriptionLost) }
	stop, err := subscribe(ctx, m.up, m.node, channels, heard, lost)
	if err != nil {
		return nil, err
	}
	s.stop = stop

	timeout := time.NewTimer(silenceLimit)
	defer timeout.Stop()
	select {
	case <-s.confirmed:
		return s, nil
	case err = <-s.failed:
	case <-timeout.C:
		err = errSubscriptionLost
	case <-ctx.Done():
		err = ctx.Err()
	}
	stop()
	return nil, err
}

// receive runs on the connection's goroutine.
func (m *master) receive(s *subscription, frame resp.Value) {
	switch {
	case frame.IsError():
		s.fail(replyError(frame))
	case frame.At(0).Text() == "subscribe":
		signal(s.confirmed)
	case frame.At(0).Text() == "message":
		content, ok := decodeMessage(frame.At(2).Bytes())
		if !ok {
			return
		}
		if content.Kind == deadlines {
			m.scheduleAll(content.Deadlines)
			return
		}
		select {
		case s.messages <- content:
		default: // Heartbeats are repeated.
		}
	}
}

func (m *master) scheduleAll(list []deadline) {
	for _, d := range list {
		m.schedule.add(target{d.DB, d.Shard}, d.At)
	}
}

// attend takes part in the election for as long as one subscription serves:
// until it fails, or the proxy's role or the master's channel changes.
func (m *master) attend(ctx context.Context) error {
	s, err := m.subscribe(ctx)
	if err != nil {
		return err
	}
	defer s.stop()
	if m.election.leading {
		return m.lead(ctx, s)
	}
	return m.follow(ctx, s)
}

func (m *master) serves(ctx context.Context, s *subscription) bool {
	return ctx.Err() == nil && !m.node.Replica() && m.channel() == s.channel
}

// listen waits until the election's next step, a message, a signal on wake, or at most limit.
// It reports whether it heard a message of the proxy's own.
func (m *master) listen(ctx context.Context, s *subscription, limit time.Duration, wake <-chan struct{}) (echo bool, err error) {
	if next := m.election.next(); !next.IsZero() {
		limit = min(limit, time.Until(next))
	}
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case content := <-s.messages:
		if content.From == m.id {
			return true, nil
		}
		if content.Kind == hello || content.Kind == heartbeat {
			m.compareStreams(content.Config.Stream)
		}
		m.election.hear(time.Now(), content, m.coping())
	case err = <-s.failed:
	case <-wake:
	case <-timer.C:
	case <-ctx.Done():
	}
	return false, err
}

// stepIsDue lets messages that have already arrived go first.
func (m *master) stepIsDue(s *subscription) bool {
	next := m.election.next()
	return !next.IsZero() && !time.Now().Before(next) && len(s.messages) == 0
}

func (m *master) lead(ctx context.Context, s *subscription) error {
	m.election.nextBeat = time.Now()
	// Deadlines that were published while it had no subscription are lost.
	m.poller.distrust()
	unechoed := 0
	for m.serves(ctx, s) && m.election.leading {
		if m.stepIsDue(s) && !m.coping() {
			m.election.skipBeat(time.Now())
		}
		if m.stepIsDue(s) {
			// A leader that cannot hear itself cannot hear its followers either.
			if time.Duration(unechoed)*heartbeatPeriod > silenceLimit {
				return errSubscriptionLost
			}
			subscribers, err := m.publish(ctx, s.channel, m.election.beat(time.Now(), m.node.Now()))
			if err != nil {
				return err
			}
			m.election.reached(time.Now(), subscribers)
			unechoed++
		}
		m.startWork(ctx)
		echo, err := m.listen(ctx, s, topologyPeriod, nil)
		if err != nil {
			return err
		}
		if echo {
			unechoed = 0
		}
	}
	return nil
}

func (m *master) follow(ctx context.Context, s *subscription) error {
	m.stopWork()
	subscribers, err := m.publish(ctx, s.channel, message{Kind: hello, Config: m.config})
	if err != nil {
		return err
	}
	m.election.join(time.Now(), subscribers)
	m.contested = subscribers > 1
	for m.serves(ctx, s) {
		if m.stepIsDue(s) {
			m.election.lead(time.Now(), m.node.Now())
			return nil
		}
		wait := m.schedule.untilFirst(m.node.Time(), topologyPeriod+forwardLead) - forwardLead
		if wait <= 0 {
			if err := m.forward(ctx, s); err != nil {
				return err
			}
			sleep(ctx, forwardGap)
		}
		if _, err := m.listen(ctx, s, wait, m.schedule.sooner); err != nil {
			return err
		}
	}
	return nil
}

// forward empties a follower's schedule, and tells the leader what its polling would find too late.
func (m *master) forward(ctx context.Context, s *subscription) error {
	var urgent []deadline
	for _, d := range m.schedule.takeAll() {
		if m.urgent(d.At) {
			urgent = append(urgent, d)
		}
	}
	if urgent == nil {
		return nil
	}
	leaders, err := m.publish(ctx, s.channel+leaderSuffix, message{Kind: deadlines, Deadlines: urgent})
	if err == nil && leaders == 0 {
		m.election.vacate(time.Now())
	}
	return err
}

// workAlone does the work without an election, for a while.
func (m *master) workAlone(ctx context.Context, span time.Duration) {
	m.election.lead(time.Now(), m.node.Now())
	m.contested = false
	m.startWork(ctx)
	for end := time.Now().Add(span); time.Now().Before(end) && !m.node.Replica(); {
		if !sleep(ctx, topologyPeriod) {
			return
		}
	}
}

// recoverFrom deals with the end of a subscription.
func (m *master) recoverFrom(ctx context.Context, err error) {
	var refused refusal
	if errors.As(err, &refused) {
		m.refusalLogged.Do(func() {
			m.log.Info("this proxy cannot share background work with others, and does all of it; "+
				"sharing takes +subscribe, +publish and &"+format.Prefix+"* for the login in --upstream",
				zap.String("master", m.node.Addr), zap.Error(refused.error))
		})
		m.workAlone(ctx, refusalMemory)
		return
	}
	// One failure is tried again at once. After more, Redis is either down or takes no further connection.
	repeated := time.Since(m.failedAt) < 2*silenceLimit
	m.failedAt = time.Now()
	if !repeated {
		return
	}
	if temporary(m.up.Own(0).Do(ctx, m.node, "PING")) {
		sleep(ctx, rejoinPause)
	} else {
		m.workAlone(ctx, rejoinPause)
	}
}

// resign may be called from any goroutine.
func (m *master) resign(ctx context.Context) {
	m.leaving.Store(true)
	if m.leading.Load() {
		// If this fails, the others notice the silence.
		_, _ = m.publish(ctx, m.channel(), message{Kind: resignation, Config: m.config})
	}
}
