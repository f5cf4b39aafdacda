package commands

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

func TestOrderedScan(t *testing.T) {
	examples := []example{
		{"the operator picks only the start", `
			EXHMSET k d 2 b 1 f 3 -> +OK
			EXHSCAN k ^ ignored -> [+"" [$b $1 $d $2 $f $3]]
			EXHSCAN k $ ignored -> [+"" [$f $3]]
			EXHSCAN k > d -> [+"" [$f $3]]
			EXHSCAN k >= d -> [+"" [$d $2 $f $3]]
			EXHSCAN k >= c -> [+"" [$d $2 $f $3]]
			EXHSCAN k < d -> [+"" [$b $1 $d $2 $f $3]]
			EXHSCAN k <= d -> [+"" [$d $2 $f $3]]
			EXHSCAN k <= e -> [+"" [$d $2 $f $3]]
			EXHSCAN k == d -> [+"" [$d $2 $f $3]]`},
		{"DIR left descends", `
			EXHMSET k d 2 b 1 f 3 -> +OK
			EXHSCAN k $ "" DIR left COUNT 2 -> [$b [$f $3 $d $2]]
			EXHSCAN k <= b dir LEFT -> [+"" [$b $1]]
			EXHSCAN k > b DIR left -> [+"" [$d $2 $b $1]]
			EXHSCAN k ^ "" DIR left -> [+"" [$b $1]]
			EXHSCAN k > b DIR right -> [+"" [$d $2 $f $3]]`},
		{"no starting field gives an empty page", `
			EXHSCAN none ^ "" -> [+"" []]
			EXHMSET k b 1 -> +OK
			EXHSCAN k == a -> [+"" []]
			EXHSCAN k > b -> [+"" []]
			EXHSCAN k < b -> [+"" []]`},
		{"fields are in byte order", `
			EXHMSET k a 5 "\x80" 7 B 4 9 3 10 2 "" 1 "a\x00" 6 -> +OK
			EXHSCAN k ^ "" -> [+"" [$"" $1 $10 $2 $9 $3 $B $4 $a $5 $"a\x00" $6 $"\x80" $7]]
			EXHSCAN k == 10 DIR left COUNT 1 -> [$"" [$10 $2]]`},
		{"COUNT is 10 unless given", `
			EXHMSET k a 1 b 1 c 1 d 1 e 1 f 1 g 1 h 1 i 1 j 1 k 1 -> +OK
			EXHSCAN k ^ "" -> [$k [$a ... $j $1]]
			EXHSCAN k ^ "" COUNT 11 -> [+"" [$a ... $k $1]]`},
		{"MATCH is a Redis glob, applied after COUNT", `
			EXHMSET k a* 1 ab 2 b1 3 b2 4 -> +OK
			EXHSCAN k ^ "" MATCH b* COUNT 2 -> [$b1 []]
			EXHSCAN k ^ "" MATCH "a\\*" -> [+"" [$a* $1]]
			EXHSCAN k ^ "" MATCH "?[^*1]" -> [+"" [$ab $2 $b2 $4]]
			EXHSCAN k ^ "" MATCH "*[0-1]" -> [+"" [$b1 $3]]`},
		{"expired fields count as visited, and are deleted", `
			EXHMSET k a 1 c 3 -> +OK
			EXHSET k b 2 PXAT 1 -> :1
			EXHSCAN k ^ "" COUNT 2 -> [$c [$a $1]]
			await EXHLEN k -> :2`},
		{"a scan sees every write since the last", `
			EXHMSET k a 1 b 1 -> +OK
			EXHSCAN k ^ "" -> [+"" [$a $1 $b $1]]
			EXHSET k c 1 -> :1
			EXHSETNX k d 1 -> :1
			EXHMSET k e 1 -> +OK
			EXHMSETWITHOPTS k f 1 0 100 -> +OK
			EXHINCRBY k g 1 -> :1
			EXHINCRBYFLOAT k h 1 -> $1
			EXHDEL k a -> :1
			EXHDELWITHVER k b 0 -> :1
			EXHSCAN k ^ "" COUNT 6 -> [+"" [$c $1 $d $1 $e $1 $f $1 $g $1 $h $1]]`},
	}
	// Each example again, on a hash that a long value, since overwritten, has made large.
	for _, e := range slices.Clone(examples) {
		_, fields, _ := strings.Cut(e.script, "EXHMSET k ")
		grow := fmt.Sprintf("EXHSET k %s %s -> :1\n", strings.Fields(fields)[0], strings.Repeat("v", 2000))
		examples = append(examples, example{e.name + " (large)", grow + e.script})
	}
	table{examples: examples}.check(t)
}

func TestCursorScanOfASmallHash(t *testing.T) {
	table{examples: []example{{"both names", `
		EXHSCAN k 0 -> [+0 []]
		EXHSET k f v -> :1
		EXHSET k gone v PXAT 1 -> :1
		EXHSCAN k 0 -> [$0 [$f $v]]
		await EXHLEN k -> :1
		EXHSCANUNORDER k 0 COUNT 100 MATCH f* -> [$0 [$f $v]]
		EXHSCANUNORDER k 0 MATCH *proxy* -> [$0 []]`}}}.check(t)
}

func TestCursorScanReturnsEveryLiveField(t *testing.T) {
	t.Parallel()
	onBothStores(t, noBackground, func(t *testing.T, proxy *harness.Proxy, embedded bool) {
		c := proxy.Dial(t)
		pad(c, "k", 1000)
		c.Must("EXHPEXPIREAT", "k", "~000007", "1")
		for _, name := range []string{"EXHSCAN", "EXHSCANUNORDER"} {
			seen, pages := map[string]string{}, 0
			for cursor := "0"; pages == 0 || cursor != "0"; pages++ {
				page := c.Must(name, "k", cursor, "COUNT", "50")
				cursor = page.Items[0].Text
				for pair := range slices.Chunk(page.Items[1].Strings(), 2) {
					seen[pair[0]] = pair[1]
				}
			}
			values := slices.Compact(slices.Collect(maps.Values(seen)))
			if len(seen) != 999 || seen["~000007"] != "" || !slices.Equal(values, []string{"padding"}) {
				t.Errorf("%s gave %d fields with the values %q", name, len(seen), values)
			}
			if pages < 2 && !embedded { // the embedded store ignores COUNT
				t.Errorf("%s gave all in one page", name)
			}
		}
	})
}

// scanInOrder pages through a hash and returns its fields. between runs after each page but the last.
func scanInOrder(c *harness.Client, key, direction string, count int, between func(next string)) []string {
	var fields []string
	op, resume, next := "^", ">=", ""
	if direction == "left" {
		op, resume = "$", "<="
	}
	for ; ; op = resume {
		page := c.Must("EXHSCAN", key, op, next, "COUNT", strconv.Itoa(count), "DIR", direction)
		for pair := range slices.Chunk(page.Items[1].Strings(), 2) {
			fields = append(fields, pair[0])
		}
		if page.Items[0].Kind == '+' {
			return fields
		}
		if next = page.Items[0].Text; between != nil {
			between(next)
		}
	}
}

// expectOrder checks that an ordered scan of key gives just what EXHKEYS gives, and that there are n.
func expectOrder(t *testing.T, c *harness.Client, key string, n int) {
	t.Helper()
	got := scanInOrder(c, key, "right", max(7, n/10), nil)
	want := slices.Sorted(slices.Values(c.Must("EXHKEYS", key).Strings()))
	if len(want) != n || !slices.Equal(got, want) {
		t.Fatalf("want %d fields; the scan gave %d and EXHKEYS %d:\n%.600s\n%.600s",
			n, len(got), len(want), harness.Line(got...), harness.Line(want...))
	}
}

func TestOrderedScanRepeatsNothingWhileTheHashChanges(t *testing.T) {
	t.Parallel()
	onBothStores(t, nil, func(t *testing.T, proxy *harness.Proxy, _ bool) {
		for _, direction := range []string{"right", "left"} {
			for _, size := range []int{28, 300} { // the small one grows large on the way
				c := fresh(t, proxy)
				pad(c, "k", size)
				steady := c.Must("EXHKEYS", "k").Strings()
				got := scanInOrder(c, "k", direction, 5, func(next string) {
					c.Must("EXHMSET", "k", next+"+", "v", "before"+next, "v", "\x7fafter"+next, "v")
					c.Must("EXHDEL", "k", next)
					steady = slices.DeleteFunc(steady, func(field string) bool { return field == next })
				})
				if direction == "left" {
					slices.Reverse(got)
				}
				if !slices.IsSorted(got) || len(slices.Compact(slices.Clone(got))) != len(got) {
					t.Fatalf("DIR %s repeated a field or broke the order: %q", direction, got)
				}
				for _, field := range steady {
					if !slices.Contains(got, field) {
						t.Fatalf("DIR %s missed %s, which was there throughout", direction, field)
					}
				}
			}
		}
	})
}
