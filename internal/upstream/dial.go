package upstream

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/tairproxy/tairproxy/internal/resp"
)

const dialTimeout = 3 * time.Second

// refusal is an error reply to a command of the handshake.
type refusal struct {
	reply resp.Value
	login bool
}

func (r refusal) Error() string { return r.reply.Text() }

// failure returns how to answer the calls that a connection could not be made for.
func failure(err error) (Fate, resp.Value) {
	var r refusal
	switch {
	case !errors.As(err, &r):
		return Unsent, unavailable(err)
	case r.login:
		return Rejected, r.reply
	}
	return Unsent, r.reply
}

// Undelivered reports whether reply is the proxy's word that Redis gave none.
func Undelivered(reply resp.Value) bool {
	return reply.Fails("ERR tairproxy: Redis is unavailable") || reply.Fails("ERR tairproxy: the connection to Redis was lost")
}

// wire is a connection and what has been read from it.
type wire struct {
	conn    net.Conn
	tcp     *net.TCPConn // nil on other networks
	in      resp.Buffer
	scanner resp.Scanner
	id      int64 // Redis's name for the connection, where that was asked for
}

// next returns a reply that has already been read, or nil.
func (w *wire) next() (resp.Value, error) {
	data := w.in.Bytes()
	n, err := w.scanner.Next(data)
	if n == 0 {
		return nil, err
	}
	w.in.Consume(n)
	return resp.Value(data[:n:n]), nil
}

func (w *wire) read() (resp.Value, error) {
	for {
		reply, err := w.next()
		if reply != nil || err != nil {
			return reply, err
		}
		if err := w.in.Fill(w.conn); err != nil {
			return nil, err
		}
	}
}

// abort closes the connection at once. What the kernel has not sent is
// discarded, so that it cannot arrive after commands on a later connection.
func (w *wire) abort() {
	if w.tcp != nil {
		_ = w.tcp.SetLinger(0)
		w.tcp.Close()
	} else if secure, ok := w.conn.(*tls.Conn); ok {
		secure.NetConn().Close()
	} else {
		w.conn.Close()
	}
}

func (u *Upstream) dial(ctx context.Context, node *Node) (*wire, error) {
	if u.config.Dial != nil {
		conn, err := u.config.Dial()
		return &wire{conn: conn}, err
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, u.config.Network, node.Addr)
	if err != nil {
		return nil, err
	}
	w := &wire{conn: conn}
	w.tcp, _ = conn.(*net.TCPConn)
	if u.config.TLS {
		secure := tls.Client(conn, u.config.TLSConfig(u.config.ServerName(node.Addr)))
		if err := secure.HandshakeContext(ctx); err != nil {
			w.abort()
			return nil, fmt.Errorf("TLS handshake with %s: %w", node.Addr, err)
		}
		w.conn = secure
	}
	return w, nil
}

// greeting is what a new connection is told before it is used.
type greeting struct {
	profile Profile
	extra   [][]string
	// withID asks for the connection's id, which CLIENT UNBLOCK and tracking redirection need.
	withID bool
}

// connect returns a connection to node that is ready for commands.
func (u *Upstream) connect(ctx context.Context, node *Node, g greeting) (*wire, error) {
	w, err := u.dial(ctx, node)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, w.abort)()
	if u.config.Timeout > 0 {
		_ = w.conn.SetDeadline(time.Now().Add(u.config.Timeout))
	}
	if err := u.greet(w, node, g); err != nil {
		w.abort()
		return nil, err
	}
	_ = w.conn.SetDeadline(time.Time{})
	return w, nil
}

func (u *Upstream) greet(w *wire, node *Node, g greeting) error {
	if g.profile.Own {
		g.profile.Identity = u.config.ownIdentity()
	}
	required := append(Profile{Protocol: resp.RESP2}.Transition(g.profile), g.extra...)
	// The optional commands may be denied. The last one also shows whether
	// Redis takes the connection at all, before a command's fate depends on it.
	optional := [][]string{{"PING"}}
	switch {
	case g.withID:
		optional = [][]string{{"CLIENT", "ID"}}
	case g.profile.Own && u.hasNoTouch.Load():
		optional = [][]string{{"CLIENT", "NO-TOUCH", "ON"}}
	case len(required) > 0:
		optional = nil
	}
	commands := append(required, optional...)
	var raw []byte
	for _, command := range commands {
		raw = resp.AppendCommand(raw, command...)
	}
	if _, err := w.conn.Write(raw); err != nil {
		return err
	}
	for i, command := range commands {
		reply, err := w.read()
		if err != nil {
			return fmt.Errorf("greeting %s: %w", node.Addr, err)
		}
		switch {
		case !reply.IsError():
			w.id = reply.Int()
		case turnsAway(reply.Text()):
			return reply.Err()
		case reply.Fails("NOAUTH") && !g.profile.stranger:
			return refusal{bytes.Clone(reply), true}
		case command[0] == "AUTH":
			return refusal{resp.Error(withoutPassword(reply.Text())), !reply.Fails("BUSY") && !reply.Fails("LOADING")}
		case i < len(required):
			return refusal{reply: bytes.Clone(reply)}
		}
	}
	return nil
}

// turnsAway reports whether an error reply is the one that Redis sends before it closes a new connection.
func turnsAway(reply string) bool {
	return strings.HasPrefix(reply, "ERR max number of clients") || strings.HasPrefix(reply, "DENIED")
}

// withoutPassword makes an error reply to AUTH fit to show. Redis quotes the arguments of an unknown command.
func withoutPassword(reply string) string {
	if strings.HasPrefix(reply, "ERR unknown command") {
		return "ERR unknown command 'AUTH'"
	}
	return reply
}
