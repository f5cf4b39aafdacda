package proxy

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tairproxy/tairproxy/internal/plan"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// This file has the filters of CLIENT LIST and CLIENT KILL: Redis's, and Valkey's further ones.

type clientTest func(*status) bool

// clientFilter is one filter as the client wrote it.
type clientFilter struct {
	name  string // in lower case
	words []string
	// test is nil if the filter is wrong, and err then says why.
	test clientTest
	err  string
}

// clientFilters is the filters of one command. Only the last can be wrong.
type clientFilters []clientFilter

func parseClientFilters(words []string, self *status) (filters clientFilters) {
	for len(words) > 0 && filters.err() == "" {
		name := string(resp.AppendLower(nil, plan.Keyword([]byte(words[0]))))
		f := clientFilter{name: name, words: words[:filterLength(name, words)], err: errSyntax}
		if len(f.words) > 1 {
			f.test, f.err = clientTestOf(f.name, f.words[1:], self)
		}
		filters = append(filters, f)
		words = words[len(f.words):]
	}
	return filters
}

// filterLength returns how many words the first filter has. Only ids come in lists.
func filterLength(name string, words []string) int {
	length := min(2, len(words))
	takesList := name == "id" || name == "not-id"
	for takesList && length < len(words) && isInteger(words[length]) {
		length++
	}
	return length
}

func isInteger(word string) bool {
	_, ok := resp.ParseInt([]byte(word))
	return ok
}

func (filters clientFilters) err() string {
	if len(filters) == 0 {
		return ""
	}
	return filters[len(filters)-1].err
}

// match reports whether a client passes the filters. Of those with one name the last counts, but every NOT-ID does.
func (filters clientFilters) match(s *status) bool {
	for i, f := range filters {
		isReplaced := slices.ContainsFunc(filters[i+1:], func(later clientFilter) bool { return later.name == f.name })
		if (!isReplaced || f.name == "not-id") && !f.test(s) {
			return false
		}
	}
	return true
}

// clientTestOf returns the test for a filter, or an error text.
func clientTestOf(name string, values []string, self *status) (clientTest, string) {
	switch value := values[0]; name {
	case "skipme":
		return skipTest(value, self)
	case "maxage":
		return durationTest(name, value, (*status).age)
	case "idle":
		return durationTest(name, value, (*status).idle)
	}
	attribute, isNegated := strings.CutPrefix(name, "not-")
	test, err := attributeTest(attribute, values)
	if isNegated && test != nil {
		return func(s *status) bool { return !test(s) }, ""
	}
	return test, err
}

func skipTest(value string, self *status) (clientTest, string) {
	skips := strings.EqualFold(value, "yes")
	if !skips && !strings.EqualFold(value, "no") {
		return nil, errSyntax
	}
	return func(s *status) bool { return !skips || s != self }, ""
}

func durationTest(name, value string, durationOf func(*status) time.Duration) (clientTest, string) {
	seconds, ok := resp.ParseInt([]byte(value))
	if !ok || seconds <= 0 {
		return nil, "ERR " + name + " is not an integer or out of range"
	}
	return func(s *status) bool { return int64(durationOf(s)/time.Second) >= seconds }, ""
}

// attributeTest has the filters that Valkey also takes with NOT- in front.
func attributeTest(name string, values []string) (clientTest, string) {
	switch value := values[0]; name {
	case "id":
		if !isInteger(value) {
			return nil, "ERR Invalid client ID"
		}
		return func(s *status) bool { return slices.Contains(values, strconv.FormatInt(s.id, 10)) }, ""
	case "type":
		kind := strings.ToLower(value)
		if !slices.Contains([]string{"normal", "pubsub", "master", "primary", "replica", "slave"}, kind) {
			return nil, "ERR Unknown client type '" + value + "'"
		}
		return func(s *status) bool { d := s.describe(); return d.kind() == kind }, ""
	case "addr", "laddr", "user", "db":
		return func(s *status) bool { return s.fields()[name] == value }, ""
	case "name", "lib-name", "lib-ver":
		// What is not set equals nothing.
		return func(s *status) bool { return value != "" && s.fields()[name] == value }, ""
	case "flags", "capa":
		return func(s *status) bool { return hasAllLetters(s.fields()[name], value) }, ""
	case "ip":
		return func(s *status) bool {
			host, _, _ := net.SplitHostPort(s.remoteAddress())
			return host == value && !s.isUnix()
		}, ""
	}
	return nil, errSyntax
}

func hasAllLetters(text, letters string) bool {
	return !strings.ContainsFunc(letters, func(letter rune) bool { return !strings.ContainsRune(text, letter) })
}
