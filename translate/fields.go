package translate

import (
	"github.com/tidwall/redcon"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
	"github.com/tairproxy/tairproxy/internal/script"
)

// This file reads named fields, with one HMGET of the marker and the fields.

// sighting is what a read found of one field.
type sighting struct {
	format.Entry
	keyExists, live bool
	now             int64
	protocol        resp.Protocol
}

// A shower appends the reply for one field.
type shower func(dst []byte, s sighting) []byte

func showValue(dst []byte, s sighting) []byte {
	if !s.live {
		return s.protocol.AppendNull(dst)
	}
	return resp.AppendBulk(dst, s.Value)
}

func showValueAndVersion(dst []byte, s sighting) []byte {
	if !s.live {
		return s.protocol.AppendNull(dst)
	}
	return redcon.AppendInt(resp.AppendBulk(redcon.AppendArray(dst, 2), s.Value), s.Version)
}

func showExists(dst []byte, s sighting) []byte {
	if !s.live {
		return redcon.AppendInt(dst, 0)
	}
	return redcon.AppendInt(dst, 1)
}

func showLength(dst []byte, s sighting) []byte { return redcon.AppendInt(dst, int64(len(s.Value))) }

func showVersion(dst []byte, s sighting) []byte {
	switch {
	case s.live:
		return redcon.AppendInt(dst, s.Version)
	case s.keyExists:
		return redcon.AppendInt(dst, -2)
	}
	return redcon.AppendInt(dst, -1)
}

func showTimeLeft(unit, noField int64) shower {
	return func(dst []byte, s sighting) []byte {
		switch {
		case !s.keyExists:
			return redcon.AppendInt(dst, -2)
		case !s.live:
			return redcon.AppendInt(dst, noField)
		case s.Deadline == 0:
			return redcon.AppendInt(dst, -1)
		}
		return redcon.AppendInt(dst, (s.Deadline-s.now+unit/2)/unit)
	}
}

func oneField(show shower) form {
	shape := shapeFields(show, false)
	return form{params: []param{field}, read: func(p *plan.Plan, _ request) { fetch(p, p.Step.Op.Args, true, shape) }}
}

func manyFields(show shower) form {
	shape := shapeFields(show, true)
	return form{params: []param{field}, repeats: true, read: func(p *plan.Plan, _ request) { fetch(p, p.Step.Op.Args, true, shape) }}
}

func timeLeft(unit int64) form {
	documented, module := oneField(showTimeLeft(unit, -2)), oneField(showTimeLeft(unit, -3))
	return form{params: []param{field}, read: func(p *plan.Plan, q request) {
		if q.module {
			module.read(p, q)
		} else {
			documented.read(p, q)
		}
	}}
}

// fetch reads the marker and the fields. Nothing but nils could mean a missing key or a native hash,
// and how the two are told apart depends on the command's place.
func fetch(p *plan.Plan, fields [][]byte, needsTime bool, shape plan.Shape) {
	p.Fields = append(p.Fields, fields...)
	p.Step.NeedsTime = needsTime
	p.Step.Shape = shape
	// HMGET has the marker too, which would be one word too many for some services. A script call can be folded.
	tooLongForHMGet := 3+len(fields) == script.MostWords+1 && p.Request.Sharded && p.Rights().Scripts
	switch {
	case p.Place == plan.InScript && fitsScript(&p.Request), tooLongForHMGet:
		op := &p.Step.Op
		op.Keys = append(op.Keys, p.Key())
		op.Args = append(op.Args[:0], p.Fields...)
		op.Frees = true
		useOperation(p, "fetch", shape)
	case p.Place == plan.AmongReads:
		// Most keys are there. For one that seems not to be, fetched asks again.
		p.Scratch = appendHMGet(p.Scratch, p.Key(), p.Fields)
		p.Step.Commands = p.Scratch
		p.Step.Short = true
	default:
		fetchWithExists(p)
	}
}

// fetchWithExists puts EXISTS on both sides of the HMGET. Redis can run other
// clients' commands in one of the two gaps, where its read of the pipeline
// ends; a key that exists on both sides therefore existed in between. MULTI
// would be simpler, but Redis refuses it at maxmemory.
func fetchWithExists(p *plan.Plan) {
	commands := appendKeyed(p.Scratch[:0], "EXISTS", p.Key())
	commands = appendHMGet(commands, p.Key(), p.Fields)
	p.Scratch = appendKeyed(commands, "EXISTS", p.Key())
	p.Step.Commands = p.Scratch
	p.Step.Count = 3
	p.Step.Short = true
}

var markerArgument = resp.AppendBulk(nil, format.Marker)

// appendHMGet appends the command that reads the marker and then the fields.
func appendHMGet(dst, key []byte, fields [][]byte) []byte {
	dst = append(resp.AppendLength(dst, '*', 3+len(fields)), "$5\r\nHMGET\r\n"...)
	dst = append(resp.AppendBulk(dst, key), markerArgument...)
	for _, name := range fields {
		dst = resp.AppendBulk(dst, name)
	}
	return dst
}

// appendKeyed appends a command of a name, a key and further arguments.
func appendKeyed(dst []byte, name string, key []byte, args ...string) []byte {
	dst = resp.AppendBulk(resp.AppendBulk(resp.AppendLength(dst, '*', 2+len(args)), name), key)
	for _, arg := range args {
		dst = resp.AppendBulk(dst, arg)
	}
	return dst
}

// fetched returns the marker and the entries, both nil for a missing key. If
// it reports false, it has answered or is asking again.
func fetched(p *plan.Plan, r *plan.Result, want format.Kind) (marker []byte, entries resp.Values, ok bool) {
	var reply resp.Value
	var exists bool
	hasExists := p.Step.Count == 3
	if hasExists {
		before := r.In.Next()
		reply = r.In.Next()
		exists = before.Int() == 1 && r.In.Next().Int() == 1
	} else {
		reply = resp.Value(r.In)
		exists = reply.Int() == 1 // the operation's answer for a key without a marker
	}
	if reply.IsError() {
		r.Reply(reply)
		return nil, nil, false
	}
	marker, entries = splitFetched(reply)
	askedAgain := hasExists && p.Place == plan.AmongReads
	switch {
	case marker == nil && !hasExists && !p.Step.IsOperation():
		fetchWithExists(p)
		r.Again = true
		return nil, nil, false
	case marker == nil && !exists:
		return nil, nil, true
	case marker != nil && askedAgain:
		// A key that has appeared since the first try is answered as of then,
		// since the client's later reads may have been too.
		return nil, nil, true
	}
	if err := checkKind(marker, want); err != "" {
		fail(r, err)
		return nil, nil, false
	}
	return marker, entries, true
}

var smallHashMarker = []byte(format.HashMarker)

// splitFetched takes the reply to HMGET, or the result of the fetch operation, which may be one entry alone.
func splitFetched(reply resp.Value) (marker []byte, entries resp.Values) {
	if reply.Kind() == '$' {
		return smallHashMarker, resp.Values(reply)
	}
	entries = reply.Items()
	marker = entries.Next().Bytes()
	return marker, entries
}

func shapeFields(show shower, asArray bool) plan.Shape {
	return func(p *plan.Plan, r *plan.Result) {
		marker, entries, ok := fetched(p, r, format.Hash)
		if !ok {
			return
		}
		start := len(r.Out)
		if asArray {
			r.Out = redcon.AppendArray(r.Out, len(p.Fields))
		}
		var expired []expiredField
		for _, name := range p.Fields {
			s := sighting{keyExists: marker != nil, now: r.Now, protocol: p.Request.Protocol}
			if stored := entries.Next().Bytes(); stored != nil {
				entry, sound := format.Decode(stored)
				switch {
				case !sound:
					r.Out = append(r.Out[:start], resp.Error(errDamaged(name))...)
					return
				case entry.Expired(r.Now):
					expired = append(expired, expiredField{name: name, valueSize: len(entry.Value)})
				default:
					s.Entry, s.live = entry, true
				}
			}
			r.Out = show(r.Out, s)
		}
		reap(p, r, start, expired)
	}
}

var (
	stringField            = [][]byte{[]byte(format.StringField)}
	shapeGet, shapeGetFull = shapeString(false), shapeString(true)
)

func planGet(p *plan.Plan, q request) {
	if _, withFlags := q.get("withflags"); withFlags {
		fetch(p, stringField, false, shapeGetFull)
	} else {
		fetch(p, stringField, false, shapeGet)
	}
}

func shapeString(withFlags bool) plan.Shape {
	return func(p *plan.Plan, r *plan.Result) {
		marker, entries, ok := fetched(p, r, format.String)
		if !ok {
			return
		}
		entry, sound := format.Decode(entries.Next().Bytes())
		switch {
		case marker == nil:
			r.Out = p.Request.Protocol.AppendNull(r.Out)
		case !sound:
			fail(r, errDamaged(stringField[0]))
		case withFlags:
			r.Out = redcon.AppendInt(resp.AppendBulk(redcon.AppendArray(r.Out, 3), entry.Value), entry.Version)
			r.Out = redcon.AppendInt(r.Out, format.Flags(marker))
		default:
			r.Out = showValueAndVersion(r.Out, sighting{Entry: entry, live: true})
		}
	}
}
