// Package suggest words the error for a name that is not among the known ones.
package suggest

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Unknown returns an error that offers the closest known name or, if none is
// close, lists them all.
func Unknown(kind, name string, known []string) error {
	const longest = 64
	if len(name) > longest {
		name = name[:longest] + "..."
	}
	best, distance := "", min(3, len(name))
	for _, candidate := range known {
		if d := levenshtein.ComputeDistance(strings.ToLower(name), strings.ToLower(candidate)); d < distance {
			best, distance = candidate, d
		}
	}
	switch {
	case best != "":
		return fmt.Errorf("unknown %s %q; did you mean %q?", kind, name, best)
	case len(known) == 0:
		return fmt.Errorf("unknown %s %q; none is defined", kind, name)
	}
	const listed = 100
	if len(known) > listed {
		known = append(known[:listed:listed], fmt.Sprintf("or %d more", len(known)-listed))
	}
	return fmt.Errorf("unknown %s %q; use one of %s", kind, name, strings.Join(known, ", "))
}
