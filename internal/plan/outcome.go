package plan

import (
	"bytes"
	"regexp"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// Outcome is the Shape of an operation whose result is the client's reply.
func Outcome(_ *Plan, r *Result) { r.Out = AppendOutcome(r.Out, resp.Value(r.In)) }

// AppendOutcome appends an operation's result as the reply of a command.
func AppendOutcome(dst []byte, v resp.Value) []byte {
	switch {
	case v.Kind() == '-':
		return append(dst, PlainError(v)...)
	case v.Kind() == '+' && v[1] == ':':
		// An integer too large for Lua; see lib/integer.lua.
		return append(dst, v[1:]...)
	case v.Kind() == '*' && len(v.Items()) > 0:
		dst = resp.AppendLength(dst, '*', v.Len())
		for item := range v.Items().All {
			dst = AppendOutcome(dst, item)
		}
		return dst
	}
	return append(dst, v...)
}

var (
	scriptPosition = regexp.MustCompile(`^(?:ERR )?@user_script: ?\d+: -?`)
	scriptACL      = regexp.MustCompile(`^(?:ERR )?(?:ACL failure in script: |The user executing the script )`)
	errorCode      = regexp.MustCompile(`^[A-Z]+ `)
)

// PlainError rewords an error that a command got inside a script, whose text
// varies between Redis versions, so that it begins with the code that the
// command would have got outside.
func PlainError(v resp.Value) resp.Value {
	text := bytes.TrimSpace(scriptPosition.ReplaceAll(v.Bytes(), nil))
	if rest := scriptACL.ReplaceAll(text, nil); len(rest) < len(text) {
		if bytes.HasPrefix(rest, []byte("can't")) {
			return resp.Error("NOPERM this user " + string(rest))
		}
		return resp.Error("NOPERM " + string(rest))
	}
	if !errorCode.Match(text) {
		return resp.Error("ERR " + string(text))
	}
	return resp.Error(string(text))
}
