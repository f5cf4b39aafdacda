package safety

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// identity is a certificate and its key, in memory and in files.
type identity struct {
	tls.Certificate
	certFile, keyFile string
}

// issue makes a certificate for host in dir, replacing any that is there. With no issuer it makes an authority.
func issue(t *testing.T, issuer *identity, dir, host string) *identity {
	t.Helper()
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: rand.Text()},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: issuer == nil, BasicConstraintsValid: true,
	}
	if ip := net.ParseIP(host); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{host}
	}
	if issuer == nil {
		issuer = &identity{Certificate: tls.Certificate{Leaf: template, PrivateKey: key}}
	}
	der := must(x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey))
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return &identity{
		Certificate: tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: must(x509.ParseCertificate(der))},
		certFile:    writeFile(t, dir, "cert.pem", encode("CERTIFICATE", der)),
		keyFile:     writeFile(t, dir, "key.pem", encode("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))),
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newAuthority(t *testing.T) *identity { return issue(t, nil, t.TempDir(), "authority.test") }

// dialTLS connects to the proxy, trusting authority. The handshake comes with the first command.
func (s stack) dialTLS(authority *identity, own ...*identity) *harness.Client {
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1"}
	config.RootCAs.AddCert(authority.Leaf)
	if len(own) > 0 {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &own[0].Certificate, nil }
	}
	return harness.NewClient(s.t, tls.Client(s.dial().Conn, config))
}

func served(c *harness.Client) bool {
	got, err := c.TryDo("PING")
	return err == nil && got.Matches("+PONG")
}

func TestClientsConnectOverTLS(t *testing.T) {
	authority := newAuthority(t)
	server := issue(t, authority, t.TempDir(), "127.0.0.1")
	s := start(t, "--tls-cert", server.certFile, "--tls-key", server.keyFile)
	s.dial() // a handshake that never begins must hold up nobody
	c, value := s.dialTLS(authority), strings.Repeat("v", 1<<20)
	harness.Match(t, "over TLS", pipeline(c, "EXHSET x f "+value+" ; EXHGET x f"), "[:1 $"+value+"]")
	if served(s.dial()) {
		t.Error("a client without TLS was served")
	}
	old := &tls.Config{InsecureSkipVerify: true, MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11}
	if served(harness.NewClient(t, tls.Client(s.dial().Conn, old))) {
		t.Error("a client with TLS 1.1 was served")
	}
}

func TestClientCertificatesAreRequiredAndVerified(t *testing.T) {
	authority := newAuthority(t)
	server := issue(t, authority, t.TempDir(), "127.0.0.1")
	s := start(t, "--tls-cert", server.certFile, "--tls-key", server.keyFile, "--tls-client-ca", authority.certFile)
	if served(s.dialTLS(authority)) || served(s.dialTLS(authority, issue(t, newAuthority(t), t.TempDir(), "client.test"))) {
		t.Error("a client without a trusted certificate was served")
	}
	s.dialTLS(authority, issue(t, authority, t.TempDir(), "client.test")).Expect("PING", "+PONG")
}

func TestTheListenerPicksUpRenewedFiles(t *testing.T) {
	authorityDir, serverDir := t.TempDir(), t.TempDir()
	authority := issue(t, nil, authorityDir, "authority.test")
	server, client := issue(t, authority, serverDir, "127.0.0.1"), issue(t, authority, t.TempDir(), "client.test")
	s := start(t, "--tls-cert", server.certFile, "--tls-key", server.keyFile, "--tls-client-ca", authority.certFile)
	established := s.dialTLS(authority, client)
	established.Expect("PING", "+PONG")

	writeFile(t, serverDir, "cert.pem", "half written")
	harness.Never(t, 1500*time.Millisecond, "a broken file takes effect", func() bool { return !served(s.dialTLS(authority, client)) })

	renewed := issue(t, nil, authorityDir, "authority.test")
	issue(t, renewed, serverDir, "127.0.0.1")
	renewedClient := issue(t, renewed, t.TempDir(), "client.test")
	harness.Eventually(t, "the renewed files to take effect", func() bool { return served(s.dialTLS(renewed, renewedClient)) })
	if served(s.dialTLS(renewed, client)) {
		t.Error("the former authority is still trusted")
	}
	established.Expect("PING", "+PONG")
}

// serveTLS gives redis a TLS port, with a certificate for host, and returns its URL.
func serveTLS(t *testing.T, redis *harness.Redis, authority *identity, host string) string {
	t.Helper()
	server, port := issue(t, authority, t.TempDir(), host), harness.FreePort(t)
	for _, setting := range [][2]string{
		{"tls-cert-file", server.certFile}, {"tls-key-file", server.keyFile},
		{"tls-ca-cert-file", authority.certFile}, {"tls-port", strconv.Itoa(port)},
	} {
		if got := redis.Do(t, "CONFIG", "SET", setting[0], setting[1]); got.IsError() {
			t.Skipf("this build of %v cannot turn TLS on: %v", harness.ServerVersion(t), got)
		}
	}
	return "rediss://" + harness.Loopback(port)
}

func TestRedisIsVerifiedOverTLS(t *testing.T) {
	t.Parallel()
	redis, authority := harness.StartRedis(t), newAuthority(t)
	url, own := serveTLS(t, redis, authority, "redis.test"), issue(t, authority, t.TempDir(), "proxy.test")
	trust, name := " --upstream-tls-ca "+authority.certFile, " --upstream-tls-server-name redis.test"
	identify := " --upstream-tls-cert " + own.certFile + " --upstream-tls-key " + own.keyFile
	for flags, want := range map[string]string{
		identify + trust + name:               ":1",
		identify + " --upstream-tls-insecure": ":1",
		identify + name:                       unavailable + "certificate...",
		identify + trust:                      unavailable + "certificate...",
		trust + name:                          "-ERR tairproxy: ...",
	} {
		proxy := startProxy(t, url, strings.Fields(flags)...)
		harness.Match(t, flags, proxy.Dial(t).Do("EXHSET", "x", "f", "v", "PX", "1"), want)
		redis.Dial(t).Await("EXISTS x", ":0")
		proxy.Kill()
	}
}

func TestTheUpstreamPicksUpRenewedFiles(t *testing.T) {
	t.Parallel()
	authorityDir, ownDir := t.TempDir(), t.TempDir()
	redis, authority := harness.StartRedis(t), newAuthority(t)
	url := serveTLS(t, redis, authority, "127.0.0.1")
	stale := issue(t, nil, authorityDir, "authority.test")
	own := issue(t, stale, ownDir, "proxy.test")
	c := startProxy(t, url, "--upstream-tls-ca", stale.certFile, "--upstream-tls-cert", own.certFile, "--upstream-tls-key", own.keyFile).Dial(t)
	c.Expect("GET k", unavailable)

	writeFile(t, authorityDir, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: authority.Leaf.Raw})))
	issue(t, authority, ownDir, "proxy.test")
	c.Await("GET k", "nil")
}

func TestBadTLSFlagsStopTheProxy(t *testing.T) {
	t.Parallel()
	server, other := newAuthority(t), newAuthority(t)
	closed := harness.Loopback(harness.FreePort(t))
	for flags, named := range map[string]string{
		"--tls-cert " + server.certFile:                                          "--tls-key",
		"--tls-cert " + server.certFile + " --tls-key " + other.keyFile:          "--tls-",
		"--tls-client-ca " + server.certFile:                                     "--tls-",
		"--upstream rediss://" + closed + " --upstream-tls-ca " + server.keyFile: "--upstream-tls-",
		"--upstream redis://" + closed + " --upstream-tls-ca " + server.certFile: "rediss://",
	} {
		if output, status := harness.Run(t, strings.Fields("--listen 127.0.0.1:0 "+flags)...); status == 0 || !strings.Contains(output, named) {
			t.Errorf("%s: status %d, %q", flags, status, output)
		}
	}
}

func TestImportOverTLSOutlastsRedissIdleTimeout(t *testing.T) {
	source, target, authority := start(t), harness.StartRedis(t), newAuthority(t)
	url := serveTLS(t, target, authority, "127.0.0.1")
	target.Do(t, "CONFIG", "SET", "tls-auth-clients", "no")
	target.Do(t, "CONFIG", "SET", "timeout", "1")
	// The target is not needed while the native keys of database 0 are passed over.
	client := source.dial()
	for i := range 400 {
		client.Must("SET", strconv.Itoa(i), "v")
	}
	client.Script("SELECT 1 -> +OK\nEXSET k v -> +OK")
	output, status := harness.Run(t, "import", "--from", source.proxy.Addr, "--rate", "100", "--upstream", url, "--upstream-tls-ca", authority.certFile)
	if status != 0 || target.Info(t, "db1") == "" {
		t.Fatalf("status %d:\n%s", status, output)
	}
}
