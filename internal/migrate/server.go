package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/upstream"
)

// server is a standalone server or a cluster. It routes commands itself, because go-redis's cluster
// client sends a write again after a lost reply.
type server struct {
	seed      *node
	clustered bool
	atStart   []*node // the owner of each slot when the run began, if it had one

	mu     sync.Mutex
	nodes  map[string]*node
	owners []*node
}

// open connects to a server and learns whether it is a cluster.
func open(ctx context.Context, role string, config upstream.Config) (*server, error) {
	addr, err := locate(ctx, config)
	if err != nil {
		return nil, err
	}
	seed := newNode(role, config, addr)
	s := &server{seed: seed, nodes: map[string]*node{addr: seed}}
	switch err := s.refresh(ctx); {
	case err == nil:
		s.clustered, s.atStart = true, s.owners
	case says(err, "cluster support disabled"):
	case fatal(err):
		s.close()
		return nil, err
	case strings.Contains(seed.ask(ctx, 0, "INFO", "cluster").text, "cluster_enabled:0"), says(err, "unknown command"):
	default:
		// To go on would be to take one node's keys for all of them.
		s.close()
		return nil, fmt.Errorf("cannot tell whether the %s is a cluster; allow CLUSTER SLOTS: %w", role, err)
	}
	return s, nil
}

// openTarget is open for the Redis that is written to.
func openTarget(ctx context.Context, config upstream.Config) (*server, error) {
	s, err := open(ctx, "target", config)
	if err != nil {
		return nil, err
	}
	if says(s.seed.ask(ctx, 0, "EXISTS", format.Whole.DueKey()).err, "ERR tairproxy:") {
		s.close()
		return nil, errors.New("--upstream is a tairproxy; give the address of the Redis behind it")
	}
	return s, nil
}

func (s *server) close() {
	for _, n := range s.nodes {
		for _, client := range n.clients {
			_ = client.Close()
		}
	}
}

// refresh asks for the owners of the slots.
func (s *server) refresh(ctx context.Context) error {
	spans := s.seed.ask(ctx, 0, "CLUSTER", "SLOTS")
	if spans.err != nil {
		return spans.err
	}
	seedHost, _, _ := net.SplitHostPort(s.seed.addr)
	s.mu.Lock()
	defer s.mu.Unlock()
	owners := make([]*node, format.Slots)
	for _, span := range spans.items {
		if span.expect(3) != nil || span.items[2].expect(2) != nil {
			return errors.New("its reply to CLUSTER SLOTS is malformed")
		}
		host, port := span.items[2].items[0].text, span.items[2].items[1].number
		addr := net.JoinHostPort(cmp.Or(host, seedHost), strconv.FormatInt(port, 10))
		if port == 0 && len(spans.items) == 1 { // a lone server with no address to give
			addr = s.seed.addr
		}
		if s.nodes[addr] == nil {
			config := s.seed.config
			config.Network = "tcp" // also when the seed is a Unix socket
			s.nodes[addr] = newNode(s.seed.role, config, addr)
		}
		for slot := max(span.items[0].number, 0); slot <= min(span.items[1].number, format.Slots-1); slot++ {
			owners[slot] = s.nodes[addr]
		}
	}
	s.owners = owners
	return nil
}

// checkMastersStayed fails after a failover, which can lose writes, and after a slot has moved, whose
// keys can dodge the SCANs of both masters.
func (s *server) checkMastersStayed(ctx context.Context) error {
	if !s.clustered {
		addr, err := locate(ctx, s.seed.config)
		if err == nil && addr != s.seed.addr {
			return fmt.Errorf("the %s failed over during the run, so keys may have been missed", s.seed.role)
		}
		return err
	}
	if err := s.refresh(ctx); err != nil {
		return err
	}
	if !slices.Equal(s.owners, s.atStart) {
		return fmt.Errorf("slots of the %s moved during the run, so keys may have been missed", s.seed.role)
	}
	return nil
}

func (s *server) owner(key string) *node {
	if !s.clustered {
		return s.seed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return cmp.Or(s.owners[format.Slot([]byte(key))], s.seed)
}

// masters returns the nodes that held slots when the run began.
func (s *server) masters() []*node {
	var masters []*node
	for _, n := range s.atStart {
		if n != nil && !slices.Contains(masters, n) {
			masters = append(masters, n)
		}
	}
	if len(masters) == 0 {
		return []*node{s.seed}
	}
	return masters
}

// parts returns the databases to walk on each master, and how many keys they hold.
func (s *server) parts(ctx context.Context, chosen []int) (work [][]part, keys int64, err error) {
	databases := slices.Compact(slices.Sorted(slices.Values(chosen)))
	for _, n := range s.masters() {
		if len(chosen) == 0 {
			databases = n.databases(ctx)
		}
		var parts []part
		for _, db := range databases {
			size := n.ask(ctx, db, "DBSIZE")
			if size.err != nil {
				return nil, 0, fmt.Errorf("database %d: %w", db, size.err)
			}
			parts, keys = append(parts, part{n, db}), keys+size.number
		}
		work = append(work, parts)
	}
	return work, keys, nil
}

var keyspaceLine = regexp.MustCompile(`(?m)^db([1-9]\d*):`)

// mostDatabases ends the search for databases on a server that lets SELECT name any.
const mostDatabases = 256

// databases returns 0 and the numbers of the other databases that hold keys.
func (n *node) databases(ctx context.Context) []int {
	found := []int{0}
	if info := n.ask(ctx, 0, "INFO", "keyspace").text; strings.Contains(info, "# Keyspace") {
		for _, match := range keyspaceLine.FindAllStringSubmatch(info, -1) {
			db, _ := strconv.Atoi(match[1]) // the pattern allows only digits
			found = append(found, db)
		}
		return found
	}
	for db := 1; db < mostDatabases; db++ {
		size := n.ask(ctx, db, "DBSIZE")
		if size.number > 0 || fatal(size.err) { // the caller meets that error again
			found = append(found, db)
		}
		if size.err != nil {
			break
		}
	}
	return found
}

// request is a command and the key that decides where it goes.
type request struct {
	key     string
	command command
	source  string // the script, if the command is EVALSHA
}

const (
	redirectPause    = 50 * time.Millisecond
	redirectPatience = 10 * time.Second
)

// send pipelines requests, which must not depend on one another, to the owners of their keys. It
// repeats only those that a server says it did not run.
func (s *server) send(ctx context.Context, db int, requests []request) []reply {
	replies := make([]reply, len(requests))
	pending := make([]int, 0, len(requests))
	for i := range requests {
		pending = append(pending, i)
	}
	for began, round := time.Now(), 0; ; round++ {
		queues := map[*node][]int{}
		for _, i := range pending {
			n := s.owner(requests[i].key)
			queues[n] = append(queues[n], i)
		}
		pending = nil
		for n, queue := range queues {
			n.sendQueue(ctx, db, requests, queue, replies)
			for _, i := range queue {
				if s.clustered && says(replies[i].err, "MOVED ", "ASK ", "TRYAGAIN ", "CLUSTERDOWN ") {
					pending = append(pending, i)
				}
			}
		}
		if len(pending) == 0 || time.Since(began) > redirectPatience || ctx.Err() != nil {
			return replies
		}
		if round > 0 {
			time.Sleep(redirectPause)
		}
		_ = s.refresh(ctx) // the old map serves for another try
	}
}

// sendQueue sends the requests that queue points to, loading any script that the node lacks.
func (n *node) sendQueue(ctx context.Context, db int, requests []request, queue []int, replies []reply) {
	commands := make([]command, 0, len(queue))
	for _, i := range queue {
		commands = append(commands, requests[i].command)
	}
	var again []int
	loaded := map[string]bool{}
	for at, r := range n.pipeline(ctx, db, commands) {
		if replies[queue[at]] = r; says(r.err, "NOSCRIPT ") {
			again = append(again, queue[at])
		}
	}
	commands = commands[:0]
	for _, i := range again {
		c := requests[i].command
		if !loaded[c[1]] {
			loaded[c[1]], c = true, requests[i].inFull()
		}
		commands = append(commands, c)
	}
	for at, r := range n.pipeline(ctx, db, commands) {
		replies[again[at]] = r
	}
}

// inFull returns an EVALSHA request as EVAL.
func (r request) inFull() command { return append(command{"EVAL", r.source}, r.command[2:]...) }
