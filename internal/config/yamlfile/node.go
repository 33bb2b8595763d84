package yamlfile

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"braid/internal/base/suggest"
	"braid/internal/base/units"
)

// Position is a line of a file. The zero value is the command line.
type Position struct {
	File string
	Line int
}

type positioned struct{ error }

func (p positioned) Unwrap() error { return p.error }

// Errorf returns an error that starts with the position.
func (p Position) Errorf(format string, args ...any) error {
	return p.Wrap(fmt.Errorf(format, args...))
}

// Wrap puts the position before an error that has none.
func (p Position) Wrap(err error) error {
	if err == nil || p.File == "" || errors.As(err, new(positioned)) {
		return err
	}
	return positioned{fmt.Errorf("%s:%d: %w", p.File, p.Line, err)}
}

type kind int

const (
	null kind = iota
	scalar
	sequence
	mapping
)

func (k kind) String() string {
	return [...]string{"nothing", "a single value", "a list", "a mapping"}[k]
}

// Node is a value in a file.
type Node struct {
	Position
	kind  kind
	text  string
	items []*Node
	pairs []pair
	size  int
}

type pair struct {
	Position
	name  string
	value *Node
}

// canonical lets "Queue-Limit" stand for "queue_limit".
func canonical(key string) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(key)), "-", "_")
}

func (n *Node) find(key string) *Node {
	for _, p := range n.pairs {
		if canonical(p.name) == canonical(key) {
			return p.value
		}
	}
	return nil
}

// Mapping returns a node for keys and values that come from no file.
func Mapping(values map[string]string) *Node {
	n := &Node{kind: mapping}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		n.pairs = append(n.pairs, pair{name: key, value: &Node{kind: scalar, text: values[key]}})
	}
	return n
}

// IsMapping reports whether the value has keys.
func (n *Node) IsMapping() bool { return n.kind == mapping }

// IsList reports whether the value is written as a list.
func (n *Node) IsList() bool { return n.kind == sequence }

// Items returns a list's items. A single value is a list of one.
func (n *Node) Items() []*Node {
	if n.kind == sequence || n.kind == null {
		return n.items
	}
	return []*Node{n}
}

// Keys returns a mapping's keys, as Fields spells them.
func (n *Node) Keys() (keys []string) {
	for _, p := range n.pairs {
		keys = append(keys, canonical(p.name))
	}
	return keys
}

// Verbatim reads a single value or a list of them, with nothing trimmed or split.
func Verbatim(to *[]string) Reader {
	return Each(func(n *Node) error {
		if n.kind != scalar {
			return fmt.Errorf("expected a single value, and found %v", n.kind)
		}
		*to = append(*to, n.text)
		return nil
	})
}

// Path reads a file's name. One that is relative is so to the file that has it.
func Path(to *string) Reader {
	return func(n *Node) error {
		err := Text(to)(n)
		if err == nil && !filepath.IsAbs(*to) {
			*to = filepath.Join(filepath.Dir(n.File), *to)
		}
		return err
	}
}

// Reader reads a value into its place.
type Reader func(*Node) error

// Fields has a Reader for each key of a mapping.
type Fields map[string]Reader

// Read reads a mapping, and refuses unknown keys.
func (fields Fields) Read(n *Node) error {
	if n.kind != mapping && n.kind != null {
		return n.Errorf(`expected keys with their values, as in "key: value", and found %v`, n.kind)
	}
	for _, p := range n.pairs {
		read := fields[canonical(p.name)]
		if read == nil {
			return p.Wrap(suggest.Unknown("key", p.name, slices.Sorted(maps.Keys(fields))))
		}
		if err := read(p.value); errors.As(err, new(positioned)) {
			return err
		} else if err != nil {
			return p.Errorf("%s: %w", canonical(p.name), err)
		}
	}
	return nil
}

// Value reads a single value with parse.
func Value[T any](to *T, parse func(string) (T, error)) Reader {
	return func(n *Node) (err error) {
		if n.kind != scalar {
			return fmt.Errorf("expected a single value, and found %v", n.kind)
		}
		if strings.ContainsFunc(n.text, unicode.IsControl) {
			return fmt.Errorf("%q has a control character; remove it", n.text)
		}
		*to, err = parse(strings.TrimSpace(n.text))
		return err
	}
}

// Each calls read for each item of a list.
func Each(read Reader) Reader {
	return func(n *Node) error {
		for _, item := range n.Items() {
			if err := read(item); err != nil && item.Line != n.Line {
				return item.Wrap(err)
			} else if err != nil {
				return err
			}
		}
		return nil
	}
}

// List reads one or more single values, as a list or with commas between them.
func List[T any](to *[]T, parse func(string) (T, error)) Reader {
	return func(n *Node) error {
		if *to = nil; len(n.Items()) == 0 {
			return errors.New("expected at least one value; give one, or remove the key")
		}
		return Each(Value(new(bool), func(text string) (bool, error) {
			for part := range strings.SplitSeq(text, ",") {
				value, err := parse(strings.TrimSpace(part))
				if err != nil {
					return false, err
				}
				*to = append(*to, value)
			}
			return true, nil
		}))(n)
	}
}

// At notes where a value is, for errors that show only later, and then reads it.
func At(to *Position, read Reader) Reader {
	return func(n *Node) error {
		*to = n.Position
		return read(n)
	}
}

// Text reads any single value.
func Text(to *string) Reader {
	return Value(to, func(text string) (string, error) { return text, nil })
}

var namePattern = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_. -]{0,63}$`)

// Name reads a name that is safe to print anywhere, in lower case.
func Name(to *string) Reader {
	return Value(to, func(text string) (string, error) {
		if !namePattern.MatchString(text) {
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
