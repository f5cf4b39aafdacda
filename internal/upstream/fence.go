package upstream

import (
	"bytes"
	"crypto/rand"
	"errors"
	"slices"
	"strconv"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// Redis 7 and Valkey 8 put the text of a script's error on the wire as it is.
// With a line break in it, one reply reads as several, and every later reply on
// the connection would go to the wrong client. So a fence follows each such
// command: one whose reply repeats a word that no script can know.

var fenceWord = "tairproxy-fence-" + rand.Text()[:16] + "-"

// appendFence appends fence number n. Redis repeats the name of an unknown command to
// any user, but counts that as an error, so it is only for those who may not ECHO.
func appendFence(dst []byte, n int64, mayEcho bool) []byte {
	var buffer [64]byte
	word := append(strconv.AppendInt(append(buffer[:0], fenceWord...), n, 10), '.')
	if mayEcho {
		return resp.AppendBulk(resp.AppendBulk(resp.AppendLength(dst, '*', 2), "ECHO"), word)
	}
	return resp.AppendBulk(resp.AppendLength(dst, '*', 1), word)
}

// beforeScripts begin the errors that Redis gives in place of running a script. It may refuse the fence likewise.
var beforeScripts = []string{"BUSY Redis is busy", "BUSY Valkey is busy", "LOADING ", "MASTERDOWN ", "NOPERM ", "NOAUTH "}

var errFence = errors.New("a script's error could not be told from the replies behind it")

// nextReply is wire.next, except that the error of a fenced call reaches as far as the fence.
func (k *link) nextReply() (resp.Value, error) {
	data := k.in.Bytes()
	if len(data) == 0 || data[0] != '-' {
		return k.next()
	}
	x := k.oldest()
	if x == nil || x.call == nil || x.fence == 0 || k.got != x.dropped {
		return k.next()
	}
	line := bytes.Index(data, []byte("\r\n")) + 2
	if line < 2 {
		return nil, nil
	} else if slices.ContainsFunc(beforeScripts, resp.Value(data[:line]).Fails) {
		return k.next()
	}

	before, after, _ := bytes.Cut(data, []byte(fenceWord))
	number, _, whole := bytes.Cut(after, []byte("."))
	if !whole {
		return nil, nil
	} else if string(number) != strconv.FormatInt(x.fence, 10) {
		return nil, errFence
	}
	// The fence's reply is "$n\r\nword", or "-ERR unknown command 'word".
	end := bytes.LastIndex(bytes.TrimSuffix(before, []byte("\r\n")), []byte("\r\n")) + 2
	if end < line {
		return nil, errFence
	}
	if b := k.lane.session.binding.Load(); b != nil && b.Push != nil && end > line {
		// Invalidations may have come in between. The connection is one client's, so nobody else is at risk.
		if data[line] != '>' {
			return nil, errFence
		}
		end = line
	}
	k.in.Consume(end)
	return resp.Error(string(data[1 : end-2])), nil
}
