package yamlfile

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"braid/internal/base/suggest"
	"braid/internal/base/units"
)

// Text reads any single value.
func Text(to *string) Reader {
	return Value(to, func(text string) (string, error) { return text, nil })
}

var namePattern = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_. -]*$`)

// Name reads a name that is safe to print anywhere, in lower case.
func Name(to *string) Reader {
	return Value(to, func(text string) (string, error) {
		if utf8.RuneCountInString(text) > 64 || !namePattern.MatchString(text) {
			return "", fmt.Errorf("%q is not a name; use up to 64 letters, digits, spaces and _ . -, and start with a letter or digit", text)
		}
		return strings.ToLower(text), nil
	})
}

// Bool reads true or false, also as yes, no, on or off.
func Bool(to *bool) Reader {
	return Value(to, OneOf("truth value", map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}))
}

// OneOf parses one of the names, in any case.
func OneOf[T any](what string, values map[string]T) func(string) (T, error) {
	return func(text string) (T, error) {
		value, ok := values[strings.ToLower(text)]
		if !ok {
			return value, suggest.Unknown(what, text, slices.Sorted(maps.Keys(values)))
		}
		return value, nil
	}
}

// IntIn parses a whole number in a range, in decimal or after 0x in hexadecimal.
func IntIn(least, most int) func(string) (int, error) {
	return func(text string) (int, error) {
		digits, base := strings.ReplaceAll(text, "_", ""), 10
		if hex, ok := strings.CutPrefix(strings.ToLower(digits), "0x"); ok {
			digits, base = hex, 16
		}
		n, err := strconv.ParseInt(digits, base, 64)
		if err != nil || n < int64(least) || n > int64(most) {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", text, least, most)
		}
		return int(n), nil
	}
}

// NumberIn parses a number in a range.
func NumberIn(least, most float64) func(string) (float64, error) {
	return func(text string) (float64, error) {
		value, err := units.ParseNumber(text)
		if err != nil || value < least || value > most {
			return 0, fmt.Errorf("%q is not a number from %g to %g", text, least, most)
		}
		return value, nil
	}
}
