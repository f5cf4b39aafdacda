package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/tairproxy/tairproxy/internal/secrets"
)

// splitAddress reads host:port, or the path of a Unix socket with or without unix://.
func splitAddress(address string) (network, rest string) {
	if path, ok := strings.CutPrefix(address, "unix://"); ok || strings.HasPrefix(address, "/") || strings.HasPrefix(address, ".") {
		return "unix", path
	}
	return "tcp", address
}

func listen(address string) (net.Listener, error) {
	network, address := splitAddress(address)
	if network == "unix" {
		removeStaleSocket(address)
	}
	return net.Listen(network, address)
}

// removeStaleSocket clears what a killed proxy leaves behind, and nothing else.
func removeStaleSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	if conn, err := net.Dial("unix", path); err == nil {
		conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}

// isLocal reports whether only this machine can reach address. It does not listen to find out.
func isLocal(address string) (bool, error) {
	network, address := splitAddress(address)
	if network == "unix" {
		return true, nil
	}
	resolved, err := net.ResolveTCPAddr(network, address)
	return err == nil && resolved.IP.IsLoopback(), err
}

// serverTLSFlags configures TLS from clients.
type serverTLSFlags struct {
	Cert     string `placeholder:"FILE" help:"Serve TLS with this PEM certificate. A renewed file is picked up."`
	Key      string `placeholder:"FILE" help:"The key of that certificate."`
	ClientCA string `name:"client-ca" placeholder:"FILE" help:"Require of each client a certificate that one of these has signed."`
}

// config returns nil if TLS is off.
func (f *serverTLSFlags) config() (*tls.Config, error) {
	certificate, err := loadCertificate("--tls-", f.Cert, f.Key)
	if err != nil || *f == (serverTLSFlags{}) {
		return nil, err
	} else if certificate == nil {
		return nil, errors.New("--tls-client-ca needs --tls-cert and --tls-key")
	}
	authorities, err := loadAuthorities("--tls-client-ca", f.ClientCA)
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := &tls.Config{Certificates: []tls.Certificate{*certificate()}, ClientCAs: authorities()}
		if f.ClientCA != "" {
			config.ClientAuth = tls.RequireAndVerifyClientCert
		}
		return config, nil
	}}, err
}

// loadCertificate returns nil if neither file is given.
func loadCertificate(prefix, cert, key string) (func() *tls.Certificate, error) {
	if cert == "" && key == "" {
		return nil, nil
	} else if cert == "" || key == "" {
		return nil, fmt.Errorf("%scert and %[1]skey go together", prefix)
	}
	certificate, err := secrets.Certificate(cert, key)
	if err != nil {
		return nil, fmt.Errorf("%scert, %[1]skey: %w", prefix, err)
	}
	return certificate, nil
}

func loadAuthorities(flag, path string) (func() *x509.CertPool, error) {
	if path == "" {
		return func() *x509.CertPool { return nil }, nil
	}
	authorities, err := secrets.Authorities(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	return authorities, nil
}
