package script

import "strings"

// minify puts a fragment on one line, without comments. One line keeps the line
// numbers of a user's script, and EVAL hashes every byte that it is sent. The
// fragments use neither long strings nor block comments.
func minify(source string) string {
	var out []byte
	gap := false
	for i := 0; i < len(source); i++ {
		c := source[i]
		switch {
		case strings.HasPrefix(source[i:], "--"):
			for i < len(source) && source[i] != '\n' {
				i++
			}
			gap = true
			continue
		case c == ' ' || c == '\n':
			gap = true
			continue
		case gap && len(out) > 0 && wouldFuse(out[len(out)-1], c):
			out = append(out, ' ')
		}
		gap = false
		start := i
		if c == '\'' || c == '"' {
			for i++; source[i] != c; i++ {
				if source[i] == '\\' {
					i++
				}
			}
		}
		out = append(out, source[start:i+1]...)
	}
	return string(out)
}

func wouldFuse(a, b byte) bool {
	return isWord(a) && isWord(b) || a == '-' && b == '-' || isDigit(a) && b == '.' || a == '.' && isDigit(b)
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isWord(c byte) bool { return c == '_' || isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' }
