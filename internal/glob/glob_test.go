package glob

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern       string
		fits, misfits []string
	}{
		{"", []string{""}, []string{"a"}},
		{"*", []string{"", "a", "\x00\n"}, nil},
		{"a?c", []string{"abc", "a\x00c"}, []string{"ac", "abbc", "Abc", "aéc"}},
		{"a*b*c", []string{"abc", "abbcbc"}, []string{"abcb", "ac"}},
		{"[abc]", []string{"a", "c"}, []string{"", "d", "ab"}},
		{"[^a-c]", []string{"d", "^"}, []string{"", "b"}},
		{"[c-a]", []string{"a", "b", "c"}, []string{"-", "d"}},
		{`[\]\-]`, []string{"]", "-"}, []string{`\`}},
		{"[]", nil, []string{"", "]", "[]"}},
		{"[^]", []string{"a"}, []string{""}},
		{"[ab", []string{"a", "b"}, []string{"[ab"}},
		{`\*\?`, []string{"*?"}, []string{"ab"}},
		{`a\`, []string{`a\`}, []string{"a"}},
	} {
		for want, texts := range map[bool][]string{true: c.fits, false: c.misfits} {
			for _, text := range texts {
				if Match([]byte(c.pattern), []byte(text)) != want {
					t.Errorf("%q against %q: want %t", text, c.pattern, want)
				}
			}
		}
	}
}

// A matcher that tried every split would never return from this.
func TestManyStarsDoNotMultiplyTheWork(t *testing.T) {
	if Match([]byte(strings.Repeat("a*", 100)+"b"), []byte(strings.Repeat("a", 1000))) {
		t.Fatal("matched a text with no b")
	}
}

func FuzzMatchAgreesWithTryingEverySplit(f *testing.F) {
	f.Add([]byte(`*a[^b-d]\**?`), []byte("xaae*yz"))
	f.Add([]byte(`*[*]*[a`), []byte("a*ba"))
	f.Fuzz(func(t *testing.T, pattern, text []byte) {
		pattern, text = pattern[:min(len(pattern), 12)], text[:min(len(text), 10)]
		var fits func(p, at int) bool
		fits = func(p, at int) bool {
			if p < len(pattern) && pattern[p] == '*' {
				return fits(p+1, at) || at < len(text) && fits(p, at+1)
			}
			if at == len(text) {
				return p == len(pattern)
			}
			next, ok := matchByte(pattern, p, text[at])
			return ok && fits(next, at+1)
		}
		if want := fits(0, 0); Match(pattern, text) != want {
			t.Fatalf("%q against %q: want %t", text, pattern, want)
		}
	})
}
