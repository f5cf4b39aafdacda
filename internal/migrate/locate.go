package migrate

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/redis/go-redis/v9"

	"github.com/tairproxy/tairproxy/internal/upstream"
)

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
	client := config.SentinelClient(addr)
	defer client.Close()
	named, err := client.GetMasterAddrByName(ctx, config.MasterName).Result()
	if errors.Is(err, redis.Nil) || err == nil && len(named) != 2 {
		return "", fmt.Errorf("%s does not know it", addr)
	} else if err != nil {
		return "", err
	}
	return net.JoinHostPort(named[0], named[1]), nil
}
