package main

import (
	"context"
	"errors"
	"os"

	"github.com/tairproxy/tairproxy/internal/preflight"
)

// checkCommand is the preflight. It takes the flags and variables that the proxy will be given.
type checkCommand struct {
	Redis upstreamFlags `embed:""`
}

func (c *checkCommand) Run() error {
	if c.Redis.Upstream == "" {
		return errors.New("--upstream: name the Redis to check")
	}
	config, err := c.Redis.config()
	if err != nil {
		return err
	}
	report := preflight.Check(context.Background(), config)
	if report.Print(os.Stdout); report.Has(preflight.Problem) {
		return errors.New("this Redis will not do yet: fix each PROBLEM above, and check again")
	}
	return nil
}
