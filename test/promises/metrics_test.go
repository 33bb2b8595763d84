package promises_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	typeLine   = regexp.MustCompile(`(?m)^# TYPE (\S+) (\S+)$`)
	seriesLine = regexp.MustCompile(`(?m)^(\w+)\{(.*)\} \S+$`)
	labelPair  = regexp.MustCompile(`(\w+)="(?:[^"\\]|\\.)*"`)

	// fixedLabels are those whose values braid chooses, and so promises too.
	fixedLabels = []string{"event", "family", "outcome", "reason", "result", "role", "state"}
)

// metricNames scrapes the router. Each label is an item of its own, so that a
// metric may gain more.
func metricNames(t *testing.T, r router) (items []string) {
	text, err := r.Get("/metrics")
	check(t, err)
	for _, m := range typeLine.FindAllStringSubmatch(text, -1) {
		items = append(items, m[1]+" is "+m[2])
	}
	for _, m := range seriesLine.FindAllStringSubmatch(text, -1) {
		for _, pair := range labelPair.FindAllString(m[2], -1) {
			if name, _, _ := strings.Cut(pair, "="); !slices.Contains(fixedLabels, name) {
				pair = name
			}
			items = append(items, m[1]+"{"+pair+"}")
		}
	}
	return items
}
