package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/tairproxy/tairproxy/internal/admin"
	"github.com/tairproxy/tairproxy/internal/batch"
	"github.com/tairproxy/tairproxy/internal/embedded"
	"github.com/tairproxy/tairproxy/internal/expiry"
	"github.com/tairproxy/tairproxy/internal/memory"
	"github.com/tairproxy/tairproxy/internal/metrics"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/settings"
	"github.com/tairproxy/tairproxy/internal/slowlog"
	"github.com/tairproxy/tairproxy/internal/upstream"
	"github.com/tairproxy/tairproxy/proxy"
)

type serveCommand struct {
	Listen         listenAddress  `default:"127.0.0.1:6380" placeholder:"127.0.0.1:6380" group:"Clients" help:"Where clients connect: host:port, a port on 127.0.0.1, or the path of a Unix socket, beginning with / or ./"`
	UnixSocketMode fileMode       `placeholder:"MODE" group:"Clients" help:"The permissions of that Unix socket, in octal, such as 660. Without this, the umask decides."`
	Dialect        string         `default:"documented" enum:"documented,module" group:"Clients" help:"Tair's manuals and its modules differ in a few replies. Follow the manuals (documented), or the modules (module), as Tair's SDKs expect."`
	HashGuard      bool           `default:"true" negatable:"" group:"Clients" help:"Answer WRONGTYPE when HSET, HGET and the like name a TairHash or TairString. On by default. Without it they are faster, but can damage such keys."`
	UnifiedHashes  []string       `sep:"none" placeholder:"GLOB" group:"Clients" help:"For keys that match this pattern, native hashes and TairHashes are one type, and HEXPIRE and its kin work on any Redis. Can be repeated."`
	OnOutage       string         `default:"reply" enum:"reply,disconnect" group:"Clients" help:"What a client gets when Redis cannot be reached: an error (reply), or a closed connection, as from Redis itself (disconnect)."`
	Connections    string         `default:"shared" enum:"shared,dedicated" group:"Clients" help:"Clients share connections to Redis (shared), or each keeps those that it logged in on (dedicated), as short-lived tokens need."`
	IdleTimeout    span           `default:"0" group:"Clients" help:"Close a client that has been idle for this long, as Redis's timeout does; 0 never does. Subscribers and clients that wait for a reply are not idle."`
	TLS            serverTLSFlags `embed:"" prefix:"tls-" group:"Clients"`

	Redis upstreamFlags `embed:""`

	ClusterAnnounce hostPort `placeholder:"HOST:PORT" group:"Cluster" help:"The address that cluster-mode clients are told to use. By default, each is told the one that it connected to."`
	ClusterPipeline bool     `group:"Cluster" help:"Send a client's pipelined commands for different slots at once. They may then take effect out of order."`

	SweepInterval  span  `default:"100ms" group:"Expiry" help:"The sweeper deletes expired fields. This is how often it looks for those that other proxies wrote; 0 turns the sweeper off."`
	SweepShare     share `default:"0.8" group:"Expiry" help:"While expired fields are waiting, the sweeper works for at most this fraction of the time."`
	RepairInterval span  `default:"25s" group:"Expiry" help:"The repair scan finds hashes that the expiry index has lost. Start one at most this often; 0 turns it off."`
	RepairShare    share `default:"0.01" group:"Expiry" help:"On a large database, the repair scan takes at most this fraction of Redis's time."`

	Stream streamFlags `embed:""`

	MaxClients           count    `default:"10000" group:"Limits" help:"Refuse clients beyond this number."`
	MaxMemory            byteSize `placeholder:"SIZE" group:"Limits" help:"Keep the whole process within this much memory, 64MB or more. Near it, large commands wait and the clients with the most unread are closed. By default, the container's limit if there is one."`
	MaxBulkBytes         byteSize `default:"512MB" group:"Limits" help:"The longest argument that a client may send."`
	MaxArgs              count    `default:"2147483647" group:"Limits" help:"The most arguments that a command may have."`
	MaxCommandBytes      byteSize `default:"1GB" group:"Limits" help:"The longest command or transaction that a client may send."`
	MaxOutputBytes       byteSize `default:"256MB" group:"Limits" help:"Close a client that leaves more than this of its replies unread."`
	MaxPubsubOutputBytes byteSize `default:"32MB" group:"Limits" help:"Close a subscriber that leaves more than this of its messages unread."`

	AdminListen      listenAddress `placeholder:"ADDRESS" group:"Operation" help:"Serve /healthz, /readyz, /metrics and /slowlog over HTTP at this address, written as --listen is."`
	Pprof            bool          `group:"Operation" help:"Also serve Go's profiles there, under /debug/pprof/."`
	Logs             logFlags      `embed:""`
	SlowlogThreshold span          `default:"0" group:"Operation" help:"Log each command that takes this long, with its key and client, and list the latest at /slowlog; 0 logs none."`
	ShutdownGrace    span          `default:"10s" group:"Operation" help:"After SIGTERM, wait this long for commands that are under way."`
	Threads          count         `default:"1" group:"Operation" help:"How many cores the proxy may use."`
}

func (c *serveCommand) Run(noticed warnings) error {
	runtime.GOMAXPROCS(int(c.Threads))
	log := c.Logs.logger()
	surviveHangups(log)
	noticed.log(log)
	if err := c.check(); err != nil {
		return err
	}
	tlsConfig, err := c.TLS.config()
	if err != nil {
		return err
	}
	var store *embedded.Store
	var config upstream.Config
	if c.Redis.Upstream == "" {
		store = embedded.New()
		defer store.Close()
		config.Addr, config.Seeds, config.Dial = "embedded", []string{"embedded"}, store.Dial
	} else if config, err = c.Redis.config(); err != nil {
		return err
	}
	servingWarnings(config).log(log)

	listener, err := c.Listen.listen(c.UnixSocketMode)
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	defer listener.Close()
	if tlsConfig != nil {
		listener = tls.NewListener(listener, tlsConfig)
	}
	var adminListener net.Listener
	if c.AdminListen.isSet() {
		if adminListener, err = c.AdminListen.listen(0); err != nil {
			return fmt.Errorf("--admin-listen: %w", err)
		}
	}
	c.serve(log, config, store, listener, adminListener)
	return nil
}

// check finds the faults that no single flag's type can.
func (c *serveCommand) check() error {
	if err := c.Stream.check(); err != nil {
		return err
	}
	switch {
	case !c.Listen.isSet():
		return errors.New("--listen is empty: give host:port, or leave the flag out")
	case c.Pprof && !c.AdminListen.isSet():
		return errors.New("--pprof needs --admin-listen")
	case c.MaxMemory != 0 && c.MaxMemory < memory.MinLimit:
		return fmt.Errorf("--max-memory: want %dMB or more", memory.MinLimit>>20)
	case c.UnixSocketMode != 0 && c.Listen.network != "unix":
		return errors.New("--unix-socket-mode needs --listen to be the path of a Unix socket")
	case c.Redis.Upstream != "":
		return nil
	}
	if err := c.Redis.checkUnused(); err != nil {
		return err
	}
	local, err := c.Listen.isLocal()
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	} else if !local {
		return fmt.Errorf("--listen %s is open to other machines, but without --upstream data is kept in memory only: "+
			"give --upstream, or listen on 127.0.0.1", c.Listen)
	}
	return nil
}

// serve runs until a signal. It then stops, in this order: readiness, the
// listener, the clients, background work, the upstream, and the admin server.
func (c *serveCommand) serve(log *zap.Logger, config upstream.Config, store *embedded.Store, listener, adminListener net.Listener) {
	signalled, stopSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stopSignals()
	set := metrics.New()
	set.DescribeBuild(buildVersion())
	maxMemory := cmp.Or(int64(c.MaxMemory), memory.ContainerLimit(os.DirFS("/")))
	budget := memory.NewBudget(maxMemory)
	config.Allocate = budget.ForReply
	config.Received = budget.Received
	up := upstream.New(config, log, set)
	workers := expiry.New(expiry.Config{
		SweepInterval: time.Duration(c.SweepInterval), SweepShare: float64(c.SweepShare),
		RepairInterval: time.Duration(c.RepairInterval), RepairShare: float64(c.RepairShare),
		Stream: c.Stream.stream(),
	}, up, log, set)
	slow := slowlog.New(time.Duration(c.SlowlogThreshold), log)
	server := proxy.New(c.settings(set, workers, slow, budget), up, log)

	var running sync.WaitGroup
	background, stopBackground := context.WithCancel(context.Background())
	if store != nil {
		log.Warn("no --upstream was given: data is in memory only, and is lost when the proxy stops")
		running.Go(func() { store.Run(background) })
	}
	running.Go(func() { budget.Run(background) })
	up.Start()
	running.Go(func() { workers.Run(background) })
	if adminListener != nil {
		ready := func() error {
			if signalled.Err() != nil {
				return errors.New("shutting down")
			}
			if err := up.Serving(); err != nil {
				return fmt.Errorf("cannot use Redis: %w", err)
			}
			return nil
		}
		routes := admin.Routes{Ready: ready, Masters: up.DescribeMasters, Metrics: set.Registry, SlowLog: slow, Pprof: c.Pprof}
		web := &http.Server{
			Handler: routes.Handler(), ErrorLog: zap.NewStdLog(log),
			ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute,
		}
		defer web.Close()
		go func() { _ = web.Serve(adminListener) }()
		log.Info("admin listening", zap.Stringer("address", adminListener.Addr()))
	}
	running.Go(func() { server.Serve(listener) })
	log.Info("listening", zap.Stringer("address", listener.Addr()), zap.String("version", buildVersion()), zap.String("dialect", c.Dialect),
		zap.Int64("max_memory_bytes", maxMemory))

	<-signalled.Done()
	// A second signal ends the process at once.
	stopSignals()
	log.Info("shutting down", zap.Duration("grace", time.Duration(c.ShutdownGrace)))
	grace, cancel := context.WithTimeout(context.Background(), time.Duration(c.ShutdownGrace))
	defer cancel()
	workers.HandOver(background)
	server.Shutdown(grace)
	stopBackground()
	up.Close()
	running.Wait()
}

func (c *serveCommand) settings(set *metrics.Set, hints batch.Hints, slow *slowlog.Log, budget *memory.Budget) settings.Proxy {
	return settings.Proxy{
		Settings: plan.Settings{
			Module: c.Dialect == "module", HashGuard: c.HashGuard, Sweeping: c.SweepInterval > 0,
			Embedded: c.Redis.Upstream == "", Metrics: set, Stream: c.Stream.stream(), UnifiedHashes: plan.NewPatterns(c.UnifiedHashes),
		},
		Hints:   hints,
		Memory:  budget,
		SlowLog: slow,
		Version: buildVersion(),
		Limits:  resp.Limits{Args: int64(c.MaxArgs), BulkBytes: int64(c.MaxBulkBytes), CommandBytes: int64(c.MaxCommandBytes)},

		MaxClients: int(c.MaxClients), MaxOutputBytes: int64(c.MaxOutputBytes), MaxPubSubOutputBytes: int64(c.MaxPubsubOutputBytes),
		IdleTimeout:     time.Duration(c.IdleTimeout),
		ClusterAnnounce: string(c.ClusterAnnounce), ClusterPipeline: c.ClusterPipeline,
		DisconnectOnOutage: c.OnOutage == "disconnect", Dedicated: c.Connections == "dedicated",
	}
}
