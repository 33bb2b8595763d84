package promises_test

import (
	"errors"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "add what is new to the lists in testdata; nothing is ever removed")

// A promise is one list in testdata, which has an item on each line. Lines that
// start with # are comments.
type promise struct {
	list string
	// verify returns an error if braid no longer has the item.
	verify func(item string) error
	// discover returns all that braid has today. Only -update calls it.
	discover func() []string
}

// keep fails the test for each item of the list that is lost.
func (p promise) keep(t *testing.T) {
	t.Helper()
	path := "testdata/" + p.list
	var comments, items []string
	for line := range strings.Lines(readFile(t, path)) {
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "#") {
			comments = append(comments, line)
		} else if line != "" {
			items = append(items, line)
		}
	}
	if *update {
		found := p.discover()
		if len(found) == 0 {
			t.Fatalf("%s: the test found no items, so it no longer knows how to look for them", p.list)
		}
		before := len(items)
		items = slices.Compact(slices.Sorted(slices.Values(append(items, found...))))
		check(t, os.WriteFile(path, []byte(strings.Join(append(comments, items...), "\n")+"\n"), 0o644))
		t.Logf("%s: added %d items", p.list, len(items)-before)
	}
	if len(items) == 0 {
		t.Fatalf("%s is empty", p.list)
	}
	for _, item := range items {
		if err := p.verify(item); err != nil {
			t.Errorf("%s promises `%s`, but %v", p.list, item, err)
		}
	}
}

// keepAmong is keep for a list whose items must all be among those that were found.
func keepAmong(t *testing.T, list string, found []string) {
	t.Helper()
	promise{
		list:     list,
		discover: func() []string { return found },
		verify: func(item string) error {
			if slices.Contains(found, item) {
				return nil
			}
			// What follows " is " describes the item, so another ending is a change.
			if name, _, described := strings.Cut(item, " is "); described {
				for _, other := range found {
					if now, same := strings.CutPrefix(other, name+" is "); same {
						return errors.New("it is now " + now)
					}
				}
			}
			return errors.New("it is gone")
		},
	}.keep(t)
}
