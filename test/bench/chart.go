package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// barGroup is a set of bars that are meant to be compared with each other.
type barGroup struct {
	title string
	bars  []bar
}

type bar struct {
	label, color string
	rates        sample
}

// drawChart returns an SVG of horizontal bars: the median of each, with a whisker over its range.
func drawChart(title string, groups []barGroup) string {
	const width, left, longest, line = 760, 220, 440, 18
	var most float64
	for _, group := range groups {
		for _, b := range group.bars {
			most = max(most, slices.Max(b.rates))
		}
	}
	x := func(rate float64) float64 { return left + longest*rate/most }

	var body strings.Builder
	y := 24
	fmt.Fprintf(&body, `<text x="12" y="%d" font-size="15" font-weight="bold">%s</text>`+"\n", y, html.EscapeString(title))
	for _, group := range groups {
		y += line + 10
		fmt.Fprintf(&body, `<text x="12" y="%d" font-weight="bold">%s</text>`+"\n", y, html.EscapeString(group.title))
		for _, b := range group.bars {
			y += line
			low, high := x(slices.Min(b.rates)), x(slices.Max(b.rates))
			fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text>`, left-8, y, html.EscapeString(b.label))
			fmt.Fprintf(&body, `<rect x="%d" y="%d" width="%.1f" height="14" fill="%s"/>`, left, y-11, x(b.rates.median())-left, b.color)
			fmt.Fprintf(&body, `<path d="M%.1f %dH%.1f" stroke="#222"/>`, low, y-4, high)
			fmt.Fprintf(&body, `<text x="%.1f" y="%d">%s</text>`+"\n", high+6, y, number(b.rates.median()))
		}
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12" fill="#222">
<rect width="%[1]d" height="%[2]d" fill="#fff"/>
%[3]s</svg>
`, width, y+line, &body)
}
