package script

import (
	"strconv"

	"github.com/tairproxy/tairproxy/internal/resp"
)

// MostWords is the longest command that ElastiCache Serverless takes, its name included. A script
// call has more words than the commands that it carries, so a long one is folded: its last word
// then holds all that did not fit, each as its length, a colon and its bytes. See lib/fold.lua.
const MostWords = 3999

// Beyond these, a call stands for commands that no such service would take, and stays as it is.
const (
	mostFoldedWords = 16 << 10
	mostFoldedBytes = 1 << 20 // the least that proto-max-bulk-len can be
)

// fold returns dst with the call at dst[start:] folded, if that has enough words. Every call of
// exactly MostWords is folded, which is how the script knows. keptWords, from the first key on, must stay as they are.
func fold(dst []byte, start, words, keptWords int) []byte {
	if words < MostWords || words > mostFoldedWords || keptWords > MostWords-4 {
		return dst
	}
	all := resp.Value(dst[start:]).Items()
	rest := all
	for range MostWords - 1 {
		rest.Next()
	}
	if words > MostWords && len(rest) > mostFoldedBytes {
		return dst
	}
	var last []byte
	for word := range rest.All {
		last = strconv.AppendInt(last, int64(len(word.Bytes())), 10)
		last = append(append(last, ':'), word.Bytes()...)
	}
	// The new first line is no longer than the old, so it overwrites none of the words.
	dst = resp.AppendLength(dst[:start], '*', MostWords)
	dst = append(dst, all[:len(all)-len(rest)]...)
	return resp.AppendBulk(dst, last)
}
