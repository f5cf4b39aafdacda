package main

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// This file has the types of flags' values. Each refuses what makes no sense, and kong names the flag.

// byteSize is a number of bytes, with an optional KB, MB or GB in powers of 1024.
type byteSize int64

func (b *byteSize) UnmarshalText(text []byte) error {
	digits, shift := strings.ToUpper(string(text)), 0
	for i, unit := range []string{"KB", "MB", "GB"} {
		if rest, ok := strings.CutSuffix(digits, unit); ok {
			digits, shift = rest, 10*(i+1)
			break
		}
	}
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || n <= 0 || n > math.MaxInt64>>(shift+1) {
		return fmt.Errorf("want a size above 0, such as 65536 or 64MB, not %q", text)
	}
	*b = byteSize(n << shift)
	return nil
}

// count is a whole number above 0.
type count int

func (c *count) UnmarshalText(text []byte) error {
	n, err := strconv.ParseInt(string(text), 10, 32)
	if err != nil || n <= 0 {
		return fmt.Errorf("want a whole number from 1 to %d, not %q", math.MaxInt32, text)
	}
	*c = count(n)
	return nil
}

// span is a duration that is not negative.
type span time.Duration

func (s *span) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(string(text))
	if err != nil || d < 0 {
		return fmt.Errorf("want a duration such as 0, 250ms or 30s, not %q", text)
	}
	*s = span(d)
	return nil
}

// share is a fraction above 0 and up to 1.
type share float64

func (s *share) UnmarshalText(text []byte) error {
	f, err := strconv.ParseFloat(string(text), 64)
	if err != nil || !(f > 0 && f <= 1) {
		return errors.New("want a fraction above 0 and at most 1, such as 0.25")
	}
	*s = share(f)
	return nil
}

var urlLogin = regexp.MustCompile(`://\S*@`)

// hidePasswords cleans a message that may quote a misplaced URL.
func hidePasswords(message string) string { return urlLogin.ReplaceAllString(message, "://***@") }
