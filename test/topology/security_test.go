package topology

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestSentinelsAndDataNodesHaveTheirOwnPasswords(t *testing.T) {
	t.Parallel()
	const data, watch = "data-secret", "sentinel-secret"
	set := harness.StartSentinelSet(t, harness.SentinelOptions{
		RedisArgs: []string{"--requirepass", data, "--masterauth", data},
		Config:    append([]string{"sentinel auth-pass " + harness.SentinelName + " " + data}, steady...),
		Password:  watch,
	})
	url := strings.Replace(set.URL(), "://", "://:"+data+"@", 1)
	ways := [][]string{
		{"--upstream", url, "--sentinel-password", watch},
		{"--upstream", set.URL(), "--upstream-password-file", writeFile(t, data+"\n"), "--sentinel-password-file", writeFile(t, watch+"\n")},
	}
	if harness.ServerVersion(t).AtLeast(6, 2) {
		rules := harness.Words("ACL SETUSER proxy on >user-secret resetchannels &+switch-master +sentinel|get-master-addr-by-name +sentinel|master +subscribe +ping")
		harness.Match(t, "ACL SETUSER", set.Sentinels[0].Do(t, rules...), "+OK")
		ways = append(ways, []string{"--upstream", url, "--sentinel-username", "proxy", "--sentinel-password", "user-secret"})
	}
	var proxies []*harness.Proxy
	var clients []*harness.Client
	for _, flags := range ways {
		proxy := harness.StartProxy(t, append(flags, "--log-level", "debug")...)
		client := proxy.Dial(t)
		client.Script("GET k -> -NOAUTH ...\nAUTH " + watch + " -> -...\nAUTH " + data + " -> +OK\nEXHSET k f v PX 1 -> :1")
		client.Await("EXISTS k", ":0")
		proxies, clients = append(proxies, proxy), append(clients, client)
	}

	refused := harness.StartProxy(t, "--upstream", url, "--sentinel-password", data)
	if reply := refused.Dial(t).Expect("AUTH "+data, unavailable+"Sentinel..."); strings.Contains(reply.Text, "secret") {
		t.Errorf("the error shows a password: %v", reply)
	}

	promoted := forceFailover(t, set)
	for _, client := range clients {
		expectWritesOn(t, set.Nodes[1], client, promoted)
	}
	for _, proxy := range append(proxies, refused) {
		if strings.Contains(proxy.Log(), "secret") {
			t.Errorf("the log shows a password:\n%s", proxy.Log())
		}
	}
}

func TestClientsKeepTheirOwnRightsOnEveryMaster(t *testing.T) {
	t.Parallel()
	harness.NeedVersion(t, 6, 0, "ACL")
	c := startCluster(t, 0, append([]string{"--requirepass", "secret"}, patient...)...)
	for _, master := range c.Masters {
		master.Do(t, harness.Words("ACL SETUSER reader on >reading ~* +@read +@scripting +time")...)
	}
	proxy := harness.StartProxy(t, "--upstream", "redis://:secret@"+c.Addr())
	stranger, owner, reader := proxy.Dial(t), proxy.Dial(t), proxy.Dial(t)
	owner.Expect("AUTH secret", "+OK")
	reader.Expect("AUTH reader reading", "+OK")
	for _, key := range c.tagOnEach() {
		owner.Expect("EXHSET "+key+" f v", ":1")
		stranger.Expect("EXHGET "+key+" f", "-NOAUTH ...")
		reader.Script(fill("EXHGET {a} f -> $v\nEXHSET {a} f w -> -...\nFLUSHALL -> -NOPERM ...\nEXHGET {a} f -> $v", key))
	}
	for _, command := range []string{"CLUSTER SLOTS", "CLUSTER KEYSLOT k", "DBSIZE", "MGET a b", "READONLY"} {
		stranger.Expect(command, "-NOAUTH ...")
	}
	reader.Expect("CLUSTER NODES", "-NOPERM ...")
}

// certificate is self-signed for 127.0.0.1, and serves as authority, server and client alike.
type certificate struct{ cert, key string }

func newCertificate(t *testing.T) certificate {
	t.Helper()
	port := strconv.Itoa(harness.FreePort(t))
	output, _ := exec.Command(harness.ServerBinary(t), "--port", "0", "--tls-port", port).CombinedOutput() // it exits for want of a certificate
	if !strings.Contains(string(output), "tls-cert-file") {
		t.Skipf("this build of %v has no TLS", harness.ServerVersion(t))
	}
	c := certificate{writeFile(t, ""), writeFile(t, "")}
	output, err := exec.Command(harness.Tool(t, "openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
		"-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-out", c.cert, "-keyout", c.key).CombinedOutput()
	if err != nil {
		t.Fatalf("openssl: %v\n%s", err, output)
	}
	return c
}

// serverArgs makes a server present the certificate, and demand it of its clients.
func (c certificate) serverArgs() []string {
	return []string{"--tls-cert-file", c.cert, "--tls-key-file", c.key, "--tls-ca-cert-file", c.cert}
}

// flags makes the proxy trust and present the certificate. side is "upstream" or "sentinel".
func (c certificate) flags(side string) []string {
	return []string{"--" + side + "-tls-ca", c.cert, "--" + side + "-tls-cert", c.cert, "--" + side + "-tls-key", c.key}
}

func TestSentinelsAndDataNodesHaveTheirOwnTLS(t *testing.T) {
	t.Parallel()
	data, watch := newCertificate(t), newCertificate(t)
	securePort := harness.FreePort(t)
	master := harness.StartRedis(t, append(data.serverArgs(), "--tls-port", strconv.Itoa(securePort))...)

	// The Sentinel has a name for each port of the master. It cannot reach the secure one, and names it all the same.
	plainSentinel, secureSentinel := harness.FreePort(t), harness.FreePort(t)
	config := writeFile(t, fmt.Sprintf("sentinel monitor plain 127.0.0.1 %d 2\nsentinel monitor secure 127.0.0.1 %d 2\n", master.Port, securePort))
	harness.StartProcess(t, exec.Command(harness.ServerBinary(t), append([]string{
		config, "--sentinel", "--bind", "127.0.0.1", "--port", strconv.Itoa(plainSentinel), "--tls-port", strconv.Itoa(secureSentinel),
	}, watch.serverArgs()...)...)).AwaitLog(t, "+monitor master")

	upstream := func(sentinelTLS, dataTLS bool) []string {
		url, port, flags := "redis+sentinel://%s/plain", plainSentinel, []string{}
		if dataTLS {
			url = "rediss+sentinel://%s/secure"
		}
		if sentinelTLS {
			port, flags = secureSentinel, []string{"--sentinel-tls"}
		}
		return append(flags, "--upstream", fmt.Sprintf(url, harness.Loopback(port)))
	}
	for name, run := range map[string]struct {
		flags []string
		want  string
	}{
		"Sentinels only":         {slices.Concat(upstream(true, false), watch.flags("sentinel")), ":1"},
		"data nodes only":        {slices.Concat(upstream(false, true), data.flags("upstream")), ":1"},
		"both":                   {slices.Concat(upstream(true, true), watch.flags("sentinel"), data.flags("upstream")), ":1"},
		"an untrusted Sentinel":  {slices.Concat(upstream(true, true), data.flags("sentinel"), data.flags("upstream")), unavailable + "certificate..."},
		"an untrusted data node": {slices.Concat(upstream(true, true), watch.flags("sentinel"), watch.flags("upstream")), unavailable + "certificate..."},
	} {
		t.Run(name, func(t *testing.T) {
			harness.StartProxy(t, run.flags...).Dial(t).Expect("EXHSET k f v PX 1", run.want)
			master.Dial(t).Await("EXISTS k", ":0")
		})
	}
}

func TestEveryMasterIsReachedOverTLS(t *testing.T) {
	t.Parallel()
	cert := newCertificate(t)
	c := &cluster{Cluster: &harness.Cluster{}}
	var ports []int
	for i := range 3 {
		ports = append(ports, harness.FreePort(t))
		c.Masters = append(c.Masters, harness.StartRedis(t, slices.Concat(cert.serverArgs(), patient, []string{
			"--cluster-enabled", "yes", "--tls-cluster", "yes", "--tls-port", strconv.Itoa(ports[i]),
		})...))
	}
	create := []string{"--tls", "--cacert", cert.cert, "--cert", cert.cert, "--key", cert.key, "--cluster-yes", "--cluster", "create"}
	for _, port := range ports {
		create = append(create, harness.Loopback(port))
	}
	if cli := harness.StartProcess(t, exec.Command(harness.Tool(t, "redis-cli"), create...)); cli.Wait(t) != 0 {
		t.Fatalf("redis-cli: %s", cli.Log())
	}
	for _, master := range c.Masters {
		master.Dial(t).Await("CLUSTER INFO", "...cluster_state:ok...")
	}

	proxy := harness.StartProxy(t, append(cert.flags("upstream"), "--upstream", "rediss://"+harness.Loopback(ports[0]))...)
	client := proxy.Dial(t)
	for _, key := range c.tagOnEach() {
		client.Expect("EXHSET "+key+" f v PX 1", ":1")
	}
	harness.Eventually(t, "the fields to be swept", func() bool { return c.storedKeys(t) == 0 })
}
