package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tairproxy/tairproxy/internal/migrate"
	"github.com/tairproxy/tairproxy/internal/secrets"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

type importCommand struct {
	From             string         `required:"" placeholder:"URL" group:"Source" help:"The server to read: Redis with the modules, Tair or a tairproxy. The forms are those of --upstream, and a cluster is detected."`
	FromPasswordFile string         `placeholder:"FILE" group:"Source" help:"Read the password for --from from this file."`
	FromTLS          clientTLSFlags `embed:"" prefix:"from-tls-" group:"Source"`

	Match   string       `default:"*" placeholder:"GLOB" help:"Copy only the keys that match."`
	Replace bool         `help:"Overwrite keys that Redis already has, whatever their type, in place of skipping them."`
	Shared  migrateFlags `embed:""`
}

func (c *importCommand) Run() error {
	target, options, err := c.Shared.check(c.Match)
	if err != nil {
		return err
	}
	source, err := c.source(target.Timeout)
	if err != nil {
		return err
	}
	_, err = runMigration(func(ctx context.Context) (migrate.Summary, error) {
		return migrate.Import(ctx, source, target, migrate.ImportOptions{Options: options, Replace: c.Replace})
	})
	return err
}

func (c *importCommand) source(timeout time.Duration) (config upstream.Config, err error) {
	config.Timeout = timeout
	if config.Target, err = upstream.ParseURL(c.From); err != nil {
		return config, fmt.Errorf("--from: %w", err)
	}
	if err := refuseDatabase("--from", config.Target); err != nil {
		return config, err
	}
	if c.FromPasswordFile != "" {
		if config.Password, err = secrets.Password(c.FromPasswordFile); err != nil {
			return config, fmt.Errorf("--from-password-file: %w", err)
		}
	}
	if !config.TLS && c.FromTLS != (clientTLSFlags{}) {
		return config, errors.New("the --from-tls-* flags need a --from that begins with rediss:// or rediss+sentinel://")
	}
	config.TLSConfig, err = c.FromTLS.config("--from-tls-")
	return config, err
}
