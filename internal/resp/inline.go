package resp

import (
	"bytes"
	"strconv"
	"strings"
)

const spaces = " \t\r\n\v\f"

// inline parses a command typed as one line of words.
func (p *Parser) inline(data []byte) (Command, int, error) {
	end := bytes.IndexByte(data[:min(len(data), maxLine+1)], '\n')
	if end < 0 {
		if len(data) > maxLine {
			return Command{}, 0, ProtocolError("too big inline request")
		}
		return Command{}, 0, nil
	}
	var words [][]byte
	for line := bytes.TrimSuffix(data[:end], []byte("\r")); ; {
		if line = bytes.TrimLeft(line, spaces); len(line) == 0 {
			break
		}
		word, rest, ok := firstWord(line)
		if !ok {
			return Command{}, 0, ProtocolError("unbalanced quotes in request")
		}
		words, line = append(words, word), rest
	}
	raw := AppendCommand(nil, words...)
	if int64(len(raw)) > p.Limits.CommandBytes {
		return Command{}, 0, errTooLong
	}
	if _, err := p.multibulk(raw, true); err != nil {
		return Command{}, 0, err
	}
	return Command{Args: p.args, Raw: raw}, end + 1, nil
}

func firstWord(line []byte) (word, rest []byte, ok bool) {
	end := bytes.IndexAny(line, " \t\r\n\"'")
	if end < 0 {
		return line, nil, true
	}
	quote := line[end]
	if quote != '"' && quote != '\'' {
		return line[:end], line[end:], true
	}
	word = bytes.Clone(line[:end])
	for rest = line[end+1:]; len(rest) > 0; {
		if rest[0] == quote {
			return word, rest[1:], len(rest) == 1 || strings.IndexByte(spaces, rest[1]) >= 0
		}
		c, n := unescape(rest, quote)
		word, rest = append(word, c), rest[n:]
	}
	return nil, nil, false
}

// unescape returns the byte that quoted text begins with, and the length of its spelling.
func unescape(text []byte, quote byte) (byte, int) {
	if text[0] != '\\' || len(text) == 1 || quote == '\'' && text[1] != '\'' {
		return text[0], 1
	}
	if text[1] == 'x' && len(text) >= 4 {
		if c, err := strconv.ParseUint(string(text[2:4]), 16, 8); err == nil {
			return byte(c), 4
		}
	}
	if i := strings.IndexByte("nrtba", text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}
