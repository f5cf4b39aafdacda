package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/redis/go-redis/v9"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

// plainOptions are those of a client that speaks RESP2 and never sends a command twice.
func plainOptions(config upstream.Config, addr string, login upstream.Identity) *redis.Options {
	timeout := cmp.Or(config.Timeout, -1)
	return &redis.Options{
		Addr: addr, Username: login.User, Password: login.Password, AuthEmptyPassword: login.User != "",
		Protocol: 2, DisableIdentity: true, MaxRetries: -1, DialerRetries: 1,
		ReadTimeout: timeout, WriteTimeout: timeout, PoolSize: 2 * parallelMasters,
	}
}

// newClient returns a client for a database of the node at addr.
func newClient(config upstream.Config, addr string, db int) *redis.Client {
	login := config.Identity
	if config.Password != nil {
		login.Password = config.Password()
	}
	options := plainOptions(config, addr, login)
	options.Network, options.DB = config.Network, db
	if config.TLS {
		options.TLSConfig = config.TLSConfig(config.ServerName(addr))
	}
	return redis.NewClient(options)
}

// locate returns the address in the URL, or that of the master on which the Sentinels agree. A run
// stays with that one server: following a failover would hide the writes that it lost.
func locate(ctx context.Context, config upstream.Config) (string, error) {
	if config.MasterName == "" {
		return config.Addr, nil
	}
	master := ""
	var lastErr error
	for _, sentinel := range config.Sentinels {
		switch named, err := askSentinel(ctx, config, sentinel); {
		case err != nil:
			lastErr = err
		case master != "" && named != master:
			return "", fmt.Errorf("the Sentinels disagree about the master %q; wait for the failover to end", config.MasterName)
		default:
			master = named
		}
	}
	if master == "" {
		return "", fmt.Errorf("no Sentinel names the master %q: %w", config.MasterName, lastErr)
	}
	return master, nil
}

func askSentinel(ctx context.Context, config upstream.Config, addr string) (string, error) {
	options := plainOptions(config, addr, config.SentinelIdentity)
	if config.SentinelTLS != nil {
		host, _, _ := net.SplitHostPort(addr)
		options.TLSConfig = config.SentinelTLS(host)
	}
	client := redis.NewSentinelClient(options)
	defer client.Close()
	named, err := client.GetMasterAddrByName(ctx, config.MasterName).Result()
	if errors.Is(err, redis.Nil) || err == nil && len(named) != 2 {
		return "", fmt.Errorf("%s does not know it", addr)
	} else if err != nil {
		return "", err
	}
	return net.JoinHostPort(named[0], named[1]), nil
}
