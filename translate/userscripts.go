package translate

import (
	"strings"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
)

// userScripts plans EVAL and SCRIPT, so that users' scripts can call extended commands.
type userScripts struct {
	settings plan.Settings
	cache    script.Cache
}

func newUserScripts(settings plan.Settings) *userScripts { return &userScripts{settings: settings} }

// wrap returns nil for a script that needs no shim.
func (s *userScripts) wrap(source []byte) *script.Wrapped {
	user := script.New(string(source))
	if w := s.cache.Find([]byte(user.SHA)); w != nil {
		return w
	}
	w := wrapScript(user, s.settings, nil)
	if w != nil {
		s.cache.Add(w)
	}
	return w
}

func (s *userScripts) planEval(p *plan.Plan) { s.planCall(p, s.wrap) }

func (s *userScripts) planEvalSHA(p *plan.Plan) { s.planCall(p, s.cache.Find) }

// refuses keeps users' scripts from the embedded store, where they could read the host's files.
func (s *userScripts) refuses(p *plan.Plan) bool {
	if s.settings.Embedded {
		p.Refuse("ERR tairproxy: the embedded store does not run scripts; start the proxy with --upstream")
	}
	return s.settings.Embedded
}

func (s *userScripts) planCall(p *plan.Plan, lookUp func([]byte) *script.Wrapped) {
	args := p.Request.Args
	if s.refuses(p) || len(args) < 3 {
		return
	}
	count, ok := resp.ParseInt(args[2])
	if !ok || count < 0 || count > int64(len(args)-3) {
		return
	}
	if count > 0 {
		p.RouteBy(args[3])
	}
	wrapped := lookUp(args[1])
	if wrapped == nil {
		return
	}
	maySendText := p.Rights().Scripts || !strings.HasPrefix(p.Request.Command.Name, "evalsha")
	if !maySendText && !wrapped.WasLoaded() {
		s.planEitherForm(p, wrapped, int(count))
		return
	}
	form, isNew := wrapped.NextForm()
	// The calls of one flight have the same form, and must keep it if they are planned again.
	p.Translate = func(p *plan.Plan) { s.planWrapped(p, form, int(count), isNew) }
	p.Translate(p)
}

// planEitherForm is for a caller who may not send a script's text, and so has to find the form that Redis has.
func (s *userScripts) planEitherForm(p *plan.Plan, wrapped *script.Wrapped, count int) {
	s.planWrapped(p, wrapped, count, false)
	p.Serial = true
	p.Step.SendText = func() { s.planWrapped(p, wrapped.FirstForm(), count, false) }
}

// planWrapped plans a call that has count keys. isNew says that Redis is not expected to have the script.
func (s *userScripts) planWrapped(p *plan.Plan, wrapped *script.Wrapped, count int, isNew bool) {
	args := p.Request.Args
	keys := args[3 : 3+count]
	// The services that limit a command's words are all sharded.
	noRoomForIndexes := p.Request.Sharded && (count == 0 || count > script.MostIndexedKeys)
	p.WithoutIndexes = p.WithoutIndexes || noRoomForIndexes || !p.Rights().Indexes
	encode := func(withText bool) {
		call := script.UserCall{
			Script: wrapped, Keys: keys, Args: args[3+count:], DB: p.Request.DB, Shard: p.Shard(),
			ReadOnly: strings.HasSuffix(p.Request.Command.Name, "_ro"), WithoutIndexes: p.WithoutIndexes, WithText: withText,
			Now:    p.Request.Caller.Now(p.Slot),
			Stream: s.settings.Stream,
		}
		p.Scratch = call.Append(p.Scratch[:0])
		p.Step.Commands = p.Scratch
	}
	// NOSCRIPT in the middle of a transaction would leave half of it undone.
	encode(p.Request.InTransaction || isNew)
	p.Step.Script = wrapped.Script
	p.Step.SendText = func() { encode(true) }
	p.Step.Indexed = keys
	p.Step.Shape = func(_ *plan.Plan, r *plan.Result) { r.Out = s.cache.AppendReply(r.Out, wrapped, resp.Value(r.In)) }
}

// The commands below are serial because the cache is consulted when the client's next command is planned.

func (s *userScripts) planLoad(p *plan.Plan) {
	if s.refuses(p) || len(p.Request.Args) != 3 {
		return
	}
	wrapped := s.wrap(p.Request.Args[2])
	if wrapped == nil {
		return
	}
	p.Serial = true
	p.Step = plan.Native(func(_ *plan.Plan, r *plan.Result) {
		if reply := resp.Value(r.In); reply.IsError() {
			r.Out = s.cache.AppendReply(r.Out, wrapped, reply)
		} else {
			wrapped.NoteLoaded()
			s.cache.Add(wrapped)
			r.Out = resp.AppendBulk(r.Out, wrapped.UserSHA)
		}
	}, "SCRIPT", "LOAD", wrapped.Source)
}

func (s *userScripts) planExists(p *plan.Plan) {
	p.Serial = true
	p.Step.Shape = func(p *plan.Plan, r *plan.Result) {
		r.Out = s.cache.AppendExists(r.Out, p.Request.Args[2:], resp.Value(r.In))
	}
}

func (s *userScripts) planFlush(p *plan.Plan) {
	p.Serial = true
	p.Step.Shape = func(_ *plan.Plan, r *plan.Result) {
		reply := resp.Value(r.In)
		if !reply.IsError() {
			s.cache.Flush()
		}
		r.Reply(reply)
	}
}
