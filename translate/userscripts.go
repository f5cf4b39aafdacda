package translate

import (
	"bytes"
	"container/list"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/redcon"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
)

// maxWrappedBytes bounds the cache. A script that falls out gets NOSCRIPT, as after a restart.
const maxWrappedBytes = 32 << 20

// userScripts puts the shim in front of users' scripts that mention an
// extended command. Redis never sees their original text, so its SHA-1 can
// only be known here, and can never run the script without the shim.
type userScripts struct {
	settings plan.Settings

	mu     sync.Mutex
	bySHA  map[string]*list.Element
	recent list.List // of *wrapped
	bytes  int
}

type wrapped struct {
	sha string // of the user's own text
	*script.Script
}

func newUserScripts(settings plan.Settings) *userScripts {
	return &userScripts{settings: settings, bySHA: map[string]*list.Element{}}
}

func (s *userScripts) register(native map[string]func(*plan.Plan)) {
	for _, suffix := range []string{"", "_ro"} {
		native["eval"+suffix] = func(p *plan.Plan) { s.planEval(p, suffix, s.wrap) }
		native["evalsha"+suffix] = func(p *plan.Plan) { s.planEval(p, suffix, s.find) }
	}
	native["script"] = s.planScript
}

func (s *userScripts) find(sha []byte) *wrapped {
	var buffer [40]byte
	s.mu.Lock()
	defer s.mu.Unlock()
	element := s.bySHA[string(resp.AppendLower(buffer[:0], sha))]
	if element == nil {
		return nil
	}
	s.recent.MoveToFront(element)
	return element.Value.(*wrapped)
}

func (s *userScripts) remember(w *wrapped) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.bySHA[w.sha] != nil {
		return
	}
	s.bySHA[w.sha] = s.recent.PushFront(w)
	for s.bytes += len(w.Source); s.bytes > maxWrappedBytes && s.recent.Len() > 1; {
		oldest := s.recent.Remove(s.recent.Back()).(*wrapped)
		delete(s.bySHA, oldest.sha)
		s.bytes -= len(oldest.Source)
	}
}

func (s *userScripts) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.bySHA)
	s.recent.Init()
	s.bytes = 0
}

var (
	byName = func() map[string]*command {
		all := map[string]*command{}
		for _, c := range table {
			all[c.name] = c
		}
		return all
	}()
	// A call whose first argument is not a plain literal could be any command.
	computedCall = regexp.MustCompile(`call\s*(?:\(\s*(?:[^'"\s]|['"]\w*['"]\s*[^,)\s])|[^(\s])`)
)

func isWordByte(c rune) bool {
	return c == '_' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}

// mentioned returns the extended commands that source may call, in the table's order.
func mentioned(source []byte) []*command {
	found := map[*command]bool{}
	for word := range bytes.FieldsFuncSeq(source, func(c rune) bool { return !isWordByte(c) }) {
		var buffer [32]byte
		if c := byName[string(resp.AppendLower(buffer[:0], word))]; c != nil && c.keyless == nil {
			found[c] = true
		}
	}
	if len(found) == 0 {
		return nil
	}
	computed := computedCall.Match(source)
	return slices.DeleteFunc(slices.Clone(table), func(c *command) bool { return c.keyless != nil || !computed && !found[c] })
}

// wrap returns nil for a script that needs no shim.
func (s *userScripts) wrap(source []byte) *wrapped {
	text := string(source)
	sha := script.New(text).SHA
	if w := s.find([]byte(sha)); w != nil {
		return w
	}
	commands := mentioned(source)
	if commands == nil {
		return nil
	}
	shebang := ""
	if end := strings.IndexByte(text, '\n'); strings.HasPrefix(text, "#!") {
		shebang, text = text[:end+1], text[end+1:]
	}
	grammar, ops := luaGrammar(commands, s.settings)
	prelude := "local redis,KEYS,ARGV=(function() " + grammar + " " + script.Shim(ops) + " end)();local server=redis;"
	w := &wrapped{sha, script.New(shebang + prelude + text)}
	s.remember(w)
	return w
}

func (s *userScripts) planEval(p *plan.Plan, suffix string, lookUp func([]byte) *wrapped) {
	args := p.Command.Args
	if len(args) < 3 {
		return
	}
	count, ok := resp.ParseInt(args[2])
	if !ok || count < 0 || count > int64(len(args)-3) {
		return
	}
	keys, rest := args[3:3+count], args[3+count:]
	if count > 0 {
		p.RouteBy(keys[0])
	}
	w := lookUp(args[1])
	if w == nil {
		return
	}
	p.Op.Keys = append(p.Op.Keys, keys...)
	p.Quick, p.Books, p.Bare = true, true, count == 0 && p.Clustered || !p.Caller.Rights().Books
	p.Rebuild = func(p *plan.Plan) { w.build(p, suffix, rest) }
	p.Shape = func(p *plan.Plan, r *plan.Result) {
		if reply := resp.Value(r.In); p.Quick && plan.LostScript(reply) {
			p.Bounce(r)
		} else {
			s.reply(r, w, reply)
		}
	}
	p.Rebuild(p)
}

// Before Redis 7, a command's error comes behind the script's name. It is put in front, where clients look for it.
var buriedError = regexp.MustCompile(`^-ERR Error running script \(call to f_(\w+)\): (@user_script:\d+): ([A-Z]+ .*?) ?\r\n`)

// reply passes on what Redis said of a wrapped script, under the script's own name.
func (s *userScripts) reply(r *plan.Result, w *wrapped, reply resp.Value) {
	if reply.Kind() == '-' {
		reply = bytes.ReplaceAll(reply, []byte(w.SHA), []byte(w.sha))
		reply = buriedError.ReplaceAll(reply, []byte("-$3 script: $1, on $2.\r\n"))
	}
	if reply.Fails("ERR Error compiling script") {
		s.mu.Lock()
		defer s.mu.Unlock()
		if element := s.bySHA[w.sha]; element != nil {
			delete(s.bySHA, w.sha)
			s.bytes -= len(s.recent.Remove(element).(*wrapped).Source)
		}
	}
	r.Reply(reply)
}

// build writes the call that run/shim.lua describes.
func (w *wrapped) build(p *plan.Plan, suffix string, args [][]byte) {
	keys := len(p.Op.Keys)
	if !p.Bare {
		keys = 2 + 3*keys
	}
	raw := resp.AppendLength(p.Scratch[:0], '*', 3+keys+len(args)+3)
	if p.Quick {
		raw = resp.AppendBulk(resp.AppendBulk(raw, "evalsha"+suffix), w.SHA)
	} else {
		raw = resp.AppendBulk(resp.AppendBulk(raw, "eval"+suffix), w.Source)
	}
	raw = plan.AppendNumber(raw, keys)
	for _, key := range p.Op.Keys {
		raw = resp.AppendBulk(raw, key)
	}
	if !p.Bare {
		raw = plan.AppendShardKeys(raw, p.Shard())
		for _, key := range p.Op.Keys {
			raw = plan.AppendSideKeys(raw, key)
		}
	}
	for _, arg := range args {
		raw = resp.AppendBulk(raw, arg)
	}
	p.Scratch = plan.AppendNumber(plan.AppendNonce(plan.AppendNumber(raw, p.DB)), len(p.Op.Keys))
	p.Raw = p.Scratch
}

func (s *userScripts) planScript(p *plan.Plan) {
	args := p.Command.Args
	switch {
	case len(args) == 3 && resp.Is(args[1], "load"):
		w := s.wrap(args[2])
		if w == nil {
			return
		}
		p.Step = plan.Native(func(_ *plan.Plan, r *plan.Result) {
			if reply := resp.Value(r.In); reply.IsError() {
				s.reply(r, w, reply)
			} else {
				s.remember(w)
				r.Out = resp.AppendBulk(r.Out, w.sha)
			}
		}, "SCRIPT", "LOAD", w.Source)
	case len(args) > 2 && resp.Is(args[1], "exists"):
		p.Shape = s.shapeExists
	case len(args) > 1 && resp.Is(args[1], "flush"):
		p.Shape = func(_ *plan.Plan, r *plan.Result) {
			if r.Reply(resp.Value(r.In)); !resp.Value(r.In).IsError() {
				s.forget()
			}
		}
	default:
		return
	}
	// The cache is consulted when the client's next command is planned.
	p.Serial = true
}

func (s *userScripts) shapeExists(p *plan.Plan, r *plan.Result) {
	reply := resp.Value(r.In)
	if reply.IsError() {
		r.Reply(reply)
		return
	}
	r.Out = redcon.AppendArray(r.Out, reply.Len())
	answers := reply.Items()
	for _, sha := range p.Command.Args[2:] {
		if answer := answers.Next(); s.find(sha) == nil {
			r.Reply(answer)
		} else {
			r.Out = redcon.AppendInt(r.Out, 1)
		}
	}
}
