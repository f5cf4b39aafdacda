package script

import (
	"slices"
	"strings"
)

// tokenize splits Lua source into tokens and drops its comments. The sources
// use neither long strings nor block comments.
func tokenize(source string) []string {
	var tokens []string
	for source = skipSpace(source); source != ""; source = skipSpace(source) {
		n := tokenLength(source)
		tokens = append(tokens, source[:n])
		source = source[n:]
	}
	return tokens
}

func skipSpace(source string) string {
	source = strings.TrimSpace(source)
	for strings.HasPrefix(source, "--") {
		_, rest, _ := strings.Cut(source, "\n")
		source = strings.TrimSpace(rest)
	}
	return source
}

func tokenLength(source string) int {
	first, n := source[0], 1
	switch {
	case first == '\'' || first == '"':
		for source[n] != first {
			if source[n] == '\\' {
				n++
			}
			n++
		}
		return n + 1
	case isWordByte(first):
		for n < len(source) && (isWordByte(source[n]) || isDigit(first) && source[n] == '.') {
			n++
		}
		return n
	}
	for _, operator := range []string{"...", "..", "==", "~=", "<=", ">="} {
		if strings.HasPrefix(source, operator) {
			return len(operator)
		}
	}
	return 1
}

// join puts tokens on one line, with a space only where Lua needs one.
func join(tokens []string) string {
	var line strings.Builder
	for i, token := range tokens {
		if i > 0 && wouldFuse(tokens[i-1], token) {
			line.WriteByte(' ')
		}
		line.WriteString(token)
	}
	return line.String()
}

func wouldFuse(before, after string) bool {
	a, b := before[len(before)-1], after[0]
	return isWordByte(a) && isWordByte(b) || a == '-' && b == '-' || b == '.' && (isDigit(before[0]) || a == '.')
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isWordByte(c byte) bool { return c == '_' || isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' }

var keywords = strings.Fields(
	"and break do else elseif end false for function if in local nil not or repeat return then true until while")

func isName(token string) bool {
	return isWordByte(token[0]) && !isDigit(token[0]) && !slices.Contains(keywords, token)
}

// nesting is the brackets and blocks that are open at some token.
type nesting []string

func (n *nesting) step(token string) {
	switch token {
	case "(", "[", "{", "function", "do", "if", "repeat":
		*n = append(*n, token)
	case ")", "]", "}", "end", "until":
		*n = (*n)[:len(*n)-1]
	}
}

// isBlock reports whether a statement can begin here, which it cannot inside brackets.
func (n nesting) isBlock() bool { return len(n) == 0 || isWordByte(n[len(n)-1][0]) }

// variablesIn returns the positions of the names that are not the fields of a table.
func variablesIn(tokens []string) []int {
	var positions []int
	var open nesting
	for i, token := range tokens {
		open.step(token)
		afterDot := i > 0 && (tokens[i-1] == "." || tokens[i-1] == ":")
		inTable := len(open) > 0 && open[len(open)-1] == "{"
		if isName(token) && !afterDot && (!inTable || tokens[i+1] != "=") {
			positions = append(positions, i)
		}
	}
	return positions
}

// localsIn returns the names of the locals, loop variables and parameters that tokens declare.
func localsIn(tokens []string) []string {
	var names []string
	for i, token := range tokens {
		switch {
		case token == "function" && tokens[i+1] != "(":
			names = append(append(names, tokens[i+1]), leadingNames(tokens[i+3:])...)
		case token == "function":
			names = append(names, leadingNames(tokens[i+2:])...)
		case token == "local" || token == "for":
			names = append(names, leadingNames(tokens[i+1:])...)
		}
	}
	return names
}

// leadingNames returns the list of names with which tokens begin.
func leadingNames(tokens []string) []string {
	var names []string
	for i := 0; i < len(tokens) && isName(tokens[i]); i += 2 {
		names = append(names, tokens[i])
		if i+1 == len(tokens) || tokens[i+1] != "," {
			break
		}
	}
	return names
}

// splitList splits a list of expressions at its commas.
func splitList(tokens []string) [][]string {
	var items [][]string
	var open nesting
	start := 0
	for i, token := range tokens {
		open.step(token)
		if token == "," && len(open) == 0 {
			items = append(items, tokens[start:i])
			start = i + 1
		}
	}
	return append(items, tokens[start:])
}

// tokenAt returns the empty string for a position outside tokens.
func tokenAt(tokens []string, at int) string {
	if at < 0 || at >= len(tokens) {
		return ""
	}
	return tokens[at]
}

// lengthOfGroup returns how many tokens reach from the bracket that begins them to the one that closes it.
func lengthOfGroup(tokens []string) int {
	var open nesting
	for i, token := range tokens {
		open.step(token)
		if len(open) == 0 {
			return i + 1
		}
	}
	panic("a bracket is not closed: " + join(tokens))
}

// restOfBlock returns the tokens that come before the end of the block in which they begin.
func restOfBlock(tokens []string) []string {
	var open nesting
	for i, token := range tokens {
		if len(open) == 0 && slices.Contains(blockWords, token) {
			return tokens[:i]
		}
		open.step(token)
	}
	return tokens
}
