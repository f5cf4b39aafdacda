package main

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/tairproxy/tairproxy/internal/secrets"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// upstreamFlags says how to reach Redis, for every subcommand that does.
type upstreamFlags struct {
	Upstream             string         `placeholder:"URL" group:"Redis" help:"redis://[user:password@]host:port, rediss:// for TLS, unix:///path, host:port, or redis+sentinel://host:port[,host:port]/name. A cluster is detected. The login is for the proxy's own work, never for clients."`
	UpstreamPasswordFile string         `placeholder:"FILE" group:"Redis" help:"Read the password for --upstream from this file."`
	UpstreamTimeout      span           `default:"30s" group:"Redis" help:"Give up a connection on which Redis owes a reply and stays silent for this long; 0 waits for ever. Blocking commands are exempt."`
	UpstreamTLS          clientTLSFlags `embed:"" prefix:"upstream-tls-" group:"Redis"`

	SentinelUsername     string         `placeholder:"USER" group:"Sentinel" help:"The user for the Sentinels."`
	SentinelPassword     string         `placeholder:"PASSWORD" group:"Sentinel" help:"The password for the Sentinels."`
	SentinelPasswordFile string         `placeholder:"FILE" group:"Sentinel" help:"Read that password from this file."`
	SentinelTLS          bool           `name:"sentinel-tls" group:"Sentinel" help:"Use TLS to the Sentinels. For TLS to the data nodes, use rediss+sentinel://."`
	SentinelTLSFlags     clientTLSFlags `embed:"" prefix:"sentinel-tls-" group:"Sentinel"`
}

// config checks the flags. --upstream must not be empty.
func (f *upstreamFlags) config() (config upstream.Config, err error) {
	if config, err = serverConfig("--upstream", f.Upstream, f.UpstreamPasswordFile, &f.UpstreamTLS); err != nil {
		return config, err
	}
	config.Timeout = time.Duration(f.UpstreamTimeout)
	if config.MasterName == "" {
		return config, f.refuseSentinelFlags()
	}

	password := f.SentinelPassword
	if f.SentinelPasswordFile != "" {
		read, err := secrets.Password(f.SentinelPasswordFile)
		if err != nil {
			return config, fmt.Errorf("--sentinel-password-file: %w", err)
		}
		password = read()
	}
	config.SentinelIdentity = upstream.Identity{User: f.SentinelUsername, Password: password}
	if f.SentinelTLS || f.SentinelTLSFlags != (clientTLSFlags{}) {
		config.SentinelTLS, err = f.SentinelTLSFlags.config("--sentinel-tls-")
	}
	return config, err
}

// checkUnused is config for an empty --upstream, where the other flags would have no effect.
func (f *upstreamFlags) checkUnused() error {
	if f.UpstreamPasswordFile != "" {
		return errors.New("--upstream-password-file needs --upstream")
	}
	if f.UpstreamTLS != (clientTLSFlags{}) {
		return errors.New("the --upstream-tls-* flags need --upstream")
	}
	return f.refuseSentinelFlags()
}

func (f *upstreamFlags) refuseSentinelFlags() error {
	if f.SentinelUsername+f.SentinelPassword+f.SentinelPasswordFile != "" || f.SentinelTLS || f.SentinelTLSFlags != (clientTLSFlags{}) {
		return errors.New("the --sentinel-* flags need --upstream to begin with redis+sentinel:// or rediss+sentinel://")
	}
	return nil
}

// serverConfig checks a flag that holds a server's URL, and the flags that are named after it.
func serverConfig(flag, url, passwordFile string, secure *clientTLSFlags) (config upstream.Config, err error) {
	if config.Target, err = upstream.ParseURL(url); err != nil {
		return config, fmt.Errorf("%s: %w", flag, err)
	}
	if passwordFile != "" {
		if config.Password, err = secrets.Password(passwordFile); err != nil {
			return config, fmt.Errorf("%s-password-file: %w", flag, err)
		}
	}
	if !config.TLS && *secure != (clientTLSFlags{}) {
		return config, fmt.Errorf("the %s-tls-* flags need %[1]s to begin with rediss:// or rediss+sentinel://", flag)
	}
	config.TLSConfig, err = secure.config(flag + "-tls-")
	return config, err
}

// clientTLSFlags configures TLS to a server.
type clientTLSFlags struct {
	CA         string `name:"ca" placeholder:"FILE" help:"Trust these PEM certificates, in place of the system's."`
	Cert       string `placeholder:"FILE" help:"Present this PEM certificate."`
	Key        string `placeholder:"FILE" help:"The key of that certificate."`
	ServerName string `placeholder:"NAME" help:"Expect this name in the server's certificate, in place of its host."`
	Insecure   bool   `help:"Do not verify the server's certificate."`
}

// config returns the settings for a connection to a host, from the files as they are at that moment.
func (f *clientTLSFlags) config(prefix string) (func(host string) *tls.Config, error) {
	certificate, err := loadCertificate(prefix, f.Cert, f.Key)
	if err != nil {
		return nil, err
	}
	authorities, err := loadAuthorities(prefix+"ca", f.CA)
	if err != nil {
		return nil, err
	}
	return func(host string) *tls.Config {
		config := &tls.Config{ServerName: cmp.Or(f.ServerName, host), InsecureSkipVerify: f.Insecure, RootCAs: authorities()}
		if certificate != nil {
			config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return certificate(), nil }
		}
		return config
	}, nil
}
