// Package metrics holds everything that the proxy counts. The names are a
// public interface; docs/operations.md explains them.
package metrics

import (
	"maps"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

const prefix = "tairproxy_"

// Set is the metrics of one proxy.
type Set struct {
	Registry *prometheus.Registry

	Clients         prometheus.Gauge
	ClientsAccepted prometheus.Counter
	ClientsDropped  *prometheus.CounterVec

	UpstreamConnections prometheus.Gauge
	UpstreamReconnects  prometheus.Counter
	UpstreamUp          prometheus.Gauge
	UpstreamNodeUp      *prometheus.GaugeVec
	BatchSize           prometheus.Histogram

	SweepLag     prometheus.Gauge
	SweepBacklog prometheus.Gauge
	MastersLed   prometheus.Gauge
	Repairs      *prometheus.CounterVec

	StreamFailures *prometheus.CounterVec

	commands *commands
	expired  *prometheus.CounterVec

	mu         sync.Mutex
	expiredPer map[int]Expired
}

// New returns a set with its own registry.
func New() *Set {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	perCommand := &commands{byName: map[string]*Command{}}
	registry.MustRegister(perCommand)
	factory := promauto.With(prometheus.WrapRegistererWithPrefix(prefix, registry))
	gauge := func(name, help string) prometheus.Gauge {
		return factory.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	// Values that are known beforehand start at 0, so that rate() sees their first increment.
	counters := func(name, help, label string, values ...string) *prometheus.CounterVec {
		vec := factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
		for _, value := range values {
			vec.WithLabelValues(value)
		}
		return vec
	}
	return &Set{
		Registry:        registry,
		Clients:         gauge("clients", "Connected clients."),
		ClientsAccepted: counter("clients_accepted_total", "Client connections accepted."),
		ClientsDropped: counters("clients_dropped_total", "Clients that the proxy disconnected.", "reason",
			DropMaxClients, DropProtocol, DropOutput, DropMemory, DropStateLost, DropOutage, DropKilled, DropIdle, DropPanic),
		UpstreamConnections: gauge("upstream_connections", "Open connections to Redis."),
		UpstreamReconnects:  counter("upstream_reconnects_total", "Connections to Redis opened in place of a lost one."),
		UpstreamUp:          gauge("upstream_up", "1 while Redis is usable."),
		UpstreamNodeUp: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "upstream_node_up", Help: "1 while this master answers.",
		}, []string{"node"}),
		BatchSize: factory.NewHistogram(prometheus.HistogramOpts{
			Name: "batch_size", Help: "Clients' writes per script call.", Buckets: prometheus.ExponentialBuckets(1, 2, 9),
		}),
		SweepLag:     gauge("sweep_lag_seconds", "How long the oldest due key has waited for the sweeper."),
		SweepBacklog: gauge("sweep_backlog_keys", "Keys that are due and not yet swept."),
		StreamFailures: counters("expiry_stream_failures_total", "Tries to add waiting events to the expiry stream that Redis refused.", "reason",
			StreamWrongType, StreamRights, StreamOther),
		MastersLed: gauge("masters_led", "Redis masters whose background work this proxy is doing."),
		Repairs:    counters("repairs_total", "Index entries that the repair scan put right.", "action", "filed", "dropped"),
		commands:   perCommand,
		expired:    counters("expired_fields_total", "Expired fields that this proxy deleted.", "cause", "active", "passive"),
		expiredPer: map[int]Expired{},
	}
}

// The reasons why the expiry stream cannot be written.
const (
	StreamWrongType = "wrong_type"
	StreamRights    = "rights"
	StreamOther     = "other"
)

// The reasons for dropping a client.
const (
	DropMaxClients = "max_clients"
	DropProtocol   = "protocol"
	DropOutput     = "output_limit"
	DropMemory     = "max_memory"
	DropStateLost  = "state_lost"
	DropOutage     = "outage"
	DropKilled     = "killed"
	DropIdle       = "idle"
	DropPanic      = "panic"
)

// Command returns the metrics for name, which must come from a bounded set.
func (s *Set) Command(name string) *Command { return s.commands.named(name) }

// Expired counts deleted fields by what found them.
type Expired struct{ Active, Passive int64 }

// AddExpired records expired fields of one database.
func (s *Set) AddExpired(db int, n Expired) {
	s.expired.WithLabelValues("active").Add(float64(n.Active))
	s.expired.WithLabelValues("passive").Add(float64(n.Passive))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expiredPer[db] = Expired{s.expiredPer[db].Active + n.Active, s.expiredPer[db].Passive + n.Passive}
}

// ExpiredByDB returns the totals of the databases that have any.
func (s *Set) ExpiredByDB() map[int]Expired {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.expiredPer)
}
