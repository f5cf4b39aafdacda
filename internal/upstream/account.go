package upstream

import (
	"bytes"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
)

// An ACL can widen without any error to tell of it, so a denial is believed only for this long.
const denialLife = time.Minute

// account is what is known of one login's rights. It only chooses between ways
// of asking: Redis checks every command whatever it says.
type account struct {
	identity Identity
	sessions int // guarded by Upstream.mu

	probing sync.Mutex
	rights  atomic.Pointer[probed]
	anyKey  atomic.Bool
	mayEcho atomic.Bool
}

type probed struct {
	plan.Rights
	at time.Time
}

var (
	fullRights    = plan.Rights{Clock: true, Scripts: true, Books: true, AnyKey: true}
	closedAccount = new(account)
	ownAccount    = func() *account {
		a := new(account)
		a.anyKey.Store(true)
		return a
	}()
)

// joinAccount needs u.mu.
func (u *Upstream) joinAccount(profile Profile) *account {
	if profile.Own {
		return ownAccount
	}
	a := u.accounts[profile.Identity]
	if a == nil {
		a = &account{identity: profile.Identity}
		u.accounts[profile.Identity] = a
	}
	a.sessions++
	return a
}

// leaveAccount needs u.mu.
func (u *Upstream) leaveAccount(a *account) {
	if a == nil || a == ownAccount {
		return
	}
	if a.sessions--; a.sessions == 0 {
		delete(u.accounts, a.identity)
	}
}

// doubt has the rights probed again.
func (a *account) doubt() {
	if known := a.rights.Load(); known != nil && (known.AnyKey || time.Since(known.at) > time.Second) {
		a.rights.Store(nil)
	}
}

func (a *account) known() *probed {
	if known := a.rights.Load(); known != nil && (known.Rights == fullRights || time.Since(known.at) < denialLife) {
		return known
	}
	return nil
}

// probeScript has a text that no client is likely to expect to be missing from the script cache.
var probeScript = script.New("return 'tairproxy'")

var rightsProbe = bytes.Join([][]byte{
	timeCommand,
	resp.Encode("EVAL", probeScript.Source, "0"),
	resp.Encode("EVALSHA", probeScript.SHA, "0"),
	resp.Encode("EVAL", probeScript.Source, "1", format.Whole.DueKey()),
	resp.Encode("EVAL", probeScript.Source, "1", "\x01tairproxy probe\x01"),
	resp.Encode("ECHO", ""),
}, nil)

// Rights returns what the login of a shared session may do. It asks Redis the first time.
func (s *Session) Rights() plan.Rights {
	a := s.account.Load()
	if known := a.known(); known != nil {
		return known.Rights
	}
	a.probing.Lock()
	defer a.probing.Unlock()
	if known := a.known(); known != nil {
		return known.Rights
	}
	replies, fate := s.askAny(rightsProbe, 6)
	if fate != Answered {
		return plan.Rights{Clock: true, Scripts: true, Books: true}
	}
	// Redis checks the ACL before anything else that could refuse these commands.
	allowed := func() bool {
		reply := replies.Next()
		return !reply.Fails("NOPERM") && !reply.Fails("ERR unknown command")
	}
	clock, bySource, bySHA := allowed(), allowed(), allowed()
	rights := plan.Rights{Clock: clock, Scripts: bySource && bySHA, Books: allowed(), AnyKey: allowed()}
	a.anyKey.Store(rights.AnyKey)
	a.mayEcho.Store(allowed())
	a.rights.Store(&probed{rights, time.Now()})
	return rights
}
