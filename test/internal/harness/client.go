package harness

import (
	"bufio"
	"errors"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"time"
)

// Client is one connection that retries nothing and hides nothing. The Try methods return I/O
// errors and suit any goroutine; the others fail the test on them. One goroutine may send while
// another reads.
type Client struct {
	Conn net.Conn
	// Timeout bounds each read and write. It starts as Patience.
	Timeout time.Duration

	t  TB
	in *bufio.Reader
}

// Dial connects to host:port, /path or unix:///path.
func Dial(t TB, addr string) *Client {
	t.Helper()
	c, err := TryDial(t, addr)
	check(t, err)
	return c
}

// TryDial is Dial that returns its error.
func TryDial(t TB, addr string) (*Client, error) {
	network := "tcp"
	if addr = strings.TrimPrefix(addr, "unix://"); strings.HasPrefix(addr, "/") {
		network = "unix"
	}
	conn, err := net.DialTimeout(network, addr, Patience)
	if err != nil {
		return nil, err
	}
	return NewClient(t, conn), nil
}

// NewClient wraps a connection made elsewhere, such as a TLS one. It is closed when t ends.
func NewClient(t TB, conn net.Conn) *Client {
	c := &Client{Conn: conn, Timeout: Patience, t: t, in: bufio.NewReader(conn)}
	t.Cleanup(c.Close)
	return c
}

// Close hangs up.
func (c *Client) Close() { _ = c.Conn.Close() }

// Encode returns the RESP frames of commands.
func Encode(commands ...[]string) string {
	var out strings.Builder
	for _, args := range commands {
		out.WriteString("*" + strconv.Itoa(len(args)) + "\r\n")
		for _, arg := range args {
			out.WriteString("$" + strconv.Itoa(len(arg)) + "\r\n")
			out.WriteString(arg)
			out.WriteString("\r\n")
		}
	}
	return out.String()
}

// TryWrite sends raw bytes.
func (c *Client) TryWrite(raw string) error {
	_ = c.Conn.SetWriteDeadline(time.Now().Add(c.Timeout)) // the write reports a closed connection
	_, err := io.WriteString(c.Conn, raw)
	return err
}

// TryRead reads one reply or push.
func (c *Client) TryRead() (Reply, error) {
	_ = c.Conn.SetReadDeadline(time.Now().Add(c.Timeout)) // the read reports a closed connection
	return ReadReply(c.in)
}

// TryDo sends a command and reads one reply. An error reply is a Reply, not an error.
func (c *Client) TryDo(args ...string) (Reply, error) {
	if err := c.TryWrite(Encode(args)); err != nil {
		return Reply{}, err
	}
	return c.TryRead()
}

// Write sends raw bytes.
func (c *Client) Write(raw string) {
	c.t.Helper()
	check(c.t, c.TryWrite(raw))
}

// Send sends a command and reads nothing.
func (c *Client) Send(args ...string) {
	c.t.Helper()
	c.Write(Encode(args))
}

// Read reads one reply or push.
func (c *Client) Read() Reply {
	c.t.Helper()
	reply, err := c.TryRead()
	check(c.t, err)
	return reply
}

// Do sends a command and reads one reply, which may be an error.
func (c *Client) Do(args ...string) Reply {
	c.t.Helper()
	reply, err := c.TryDo(args...)
	if err != nil {
		c.t.Fatalf("%.300s: %v", Line(args...), err)
	}
	return reply
}

// Must is Do that fails the test on an error reply.
func (c *Client) Must(args ...string) Reply {
	c.t.Helper()
	reply := c.Do(args...)
	if reply.IsError() {
		c.t.Fatalf("%.300s: %v", Line(args...), reply)
	}
	return reply
}

// Pipeline writes all the commands at once and then reads a reply to each.
func (c *Client) Pipeline(commands ...[]string) []Reply {
	c.t.Helper()
	c.Write(Encode(commands...))
	replies := make([]Reply, len(commands))
	for i := range replies {
		replies[i] = c.Read()
	}
	return replies
}

// Expect runs a command line (see Words) and stops the test unless the reply matches want (see
// Reply.String and Reply.Matches).
func (c *Client) Expect(line, want string) Reply {
	c.t.Helper()
	reply := c.Do(Words(line)...)
	Match(c.t, line, reply, want)
	return reply
}

// ExpectRead is Expect for the next reply or push, with nothing sent.
func (c *Client) ExpectRead(want string) Reply {
	c.t.Helper()
	reply := c.Read()
	Match(c.t, "the next reply", reply, want)
	return reply
}

// Await repeats a command line until its reply matches want, for at most Patience.
func (c *Client) Await(line, want string) {
	c.t.Helper()
	var reply Reply
	Within(Patience, func() bool {
		reply = c.Do(Words(line)...)
		return reply.Matches(want)
	})
	Match(c.t, line+" (repeated until the time ran out)", reply, want)
}

// Script calls Expect for each line of the form "COMMAND ARG… -> REPLY". Blank lines are skipped.
func (c *Client) Script(text string) {
	c.t.Helper()
	for line := range strings.Lines(text) {
		if command, want, ok := strings.Cut(line, " -> "); ok {
			c.Expect(strings.TrimSpace(command), strings.TrimSpace(want))
		} else if strings.TrimSpace(line) != "" {
			c.t.Fatalf("no arrow in %q", line)
		}
	}
}

// ReadToEnd waits until the other side closes or resets the connection, and returns what came first.
func (c *Client) ReadToEnd() string {
	c.t.Helper()
	_ = c.Conn.SetReadDeadline(time.Now().Add(c.Timeout)) // the read reports a closed connection
	data, err := io.ReadAll(c.in)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("the connection is still open after %v; it gave %.300q", c.Timeout, data)
	}
	return string(data)
}

// ExpectSilence fails if anything arrives, or the connection closes, within span.
func (c *Client) ExpectSilence(span time.Duration) {
	c.t.Helper()
	_ = c.Conn.SetReadDeadline(time.Now().Add(span)) // the read reports a closed connection
	if _, err := c.in.Peek(1); err == nil {
		c.t.Fatalf("want silence, got %.300v", c.Read())
	} else if !errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("want silence, got %v", err)
	}
}

// Match stops the test unless got matches want. what names the command in the failure.
func Match(t TB, what string, got Reply, want string) {
	t.Helper()
	if !got.Matches(want) {
		t.Fatalf("%.1000s\n  got  %.2000v\n  want %.2000s", what, got, want)
	}
}

// AsScript returns an EVAL that runs a command through redis.pcall and returns its reply. The command's
// first argument, if any, is taken for its key.
func AsScript(args []string) []string {
	if len(args) == 1 {
		return []string{"EVAL", "return redis.pcall('" + args[0] + "')", "0"}
	}
	return append([]string{"EVAL", "return redis.pcall('" + args[0] + "', KEYS[1], unpack(ARGV))", "1"}, args[1:]...)
}
