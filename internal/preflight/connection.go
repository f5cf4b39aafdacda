package preflight

import (
	"strings"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// remedies pairs parts of an error's text with the advice for it. The first match counts.
var remedies = []struct {
	signs []string
	fix   string
}{
	{[]string{"no Sentinel names"}, "Check the Sentinels' addresses and the master's name in --upstream, and the --sentinel-* flags."},
	{[]string{format.ErrReserved}, "This is a tairproxy. Give --upstream the address of the Redis behind it."},
	{[]string{"DENIED"}, "Give the server a password, or turn its protected-mode off."},
	{[]string{"the login", "password"},
		"Put the right user and password in --upstream (redis://user:password@host:port), or use --upstream-password-file."},
	{[]string{"certificate"}, "Name the server's CA with --upstream-tls-ca and its name with --upstream-tls-server-name. " +
		"Give --upstream-tls-cert and --upstream-tls-key if it asks clients for a certificate."},
	{[]string{"LOADING", "BUSY", "MASTERDOWN", "MISCONF", "max number of clients"},
		"The address is right. Try again when the server is out of this state."},
	{[]string{"no slots", "no master"}, "Assign every slot of the cluster to a master."},
	{[]string{"cluster node"}, "Every master must be reachable at the address that the cluster announces for it."},
}

// unreachable explains why no command could be run.
func unreachable(cause string, config upstream.Config) Finding {
	finding := Finding{Problem, "Connection", "Cannot use the server: " + sentence(cause),
		"Check the address in --upstream, that Redis is running, and that the scheme is rediss:// if and only if it uses TLS."}
	if strings.Contains(cause, "CLUSTER SLOTS") && strings.Contains(cause, "NOPERM") {
		finding.Fix = setUser(config, "+cluster|slots")
		return finding
	}
	for _, remedy := range remedies {
		for _, sign := range remedy.signs {
			if strings.Contains(cause, sign) {
				finding.Fix = remedy.fix
				return finding
			}
		}
	}
	return finding
}
