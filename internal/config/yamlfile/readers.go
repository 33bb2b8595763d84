package yamlfile

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"braid/internal/base/suggest"
	"braid/internal/base/units"
)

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

// Value reads a single value with parse. If parse returns a units.Doubt, the
// value counts, and the doubt becomes a warning.
func Value[T any](to *T, parse func(string) (T, error)) Reader {
	return func(n *Node) (err error) {
		if n.kind != scalar {
			return fmt.Errorf("expected a single value, and found %v", n.kind)
		}
		if strings.ContainsFunc(n.text, unicode.IsControl) {
			return fmt.Errorf("%q has a control character; remove it", n.text)
		}
		*to, err = parse(strings.TrimSpace(n.text))
		if doubt, ok := errors.AsType[units.Doubt](err); ok {
			n.Warnf("%s", doubt)
			return nil
		}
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

// thousands finds a comma that groups the digits of one number, as in 8,080.
var thousands = regexp.MustCompile(`(^|[^\d.:])\d{1,3},0\d\d($|[^\d.:])`)

// Parts calls read for each of one or more single values. They may be written as
// a list, with commas between them, or in braces like a set of nftables.
func Parts(read Reader) Reader {
	return func(n *Node) error {
		if n.IsEmpty() {
			return errors.New("expected at least one value; give one, or remove the key")
		}
		return Each(func(n *Node) error {
			if n.kind != scalar || !strings.Contains(n.text, ",") {
				return read(n)
			}
			if thousands.MatchString(n.text) {
				return fmt.Errorf("the comma in %.40q would make two numbers of one; leave it out, or put a space after it", n.text)
			}
			for text := range strings.SplitSeq(n.text, ",") {
				if err := read(n.withText(text)); err != nil {
					return err
				}
			}
			return nil
		})(n.asList())
	}
}

func (n *Node) withText(text string) *Node {
	return &Node{Position: n.Position, kind: scalar, text: text, warnings: n.warnings}
}

// asList returns "{80, 443}", which to YAML is keys without values, as a list.
func (n *Node) asList() *Node {
	if n.kind != mapping || slices.ContainsFunc(n.pairs, func(p pair) bool { return p.value.kind != null }) {
		return n
	}
	list := &Node{Position: n.Position, kind: sequence, warnings: n.warnings}
	for _, p := range n.pairs {
		list.items = append(list.items, n.withText(p.name))
	}
	return list
}

// List reads the values that Parts finds.
func List[T any](to *[]T, parse func(string) (T, error)) Reader {
	return func(n *Node) error {
		*to = nil
		return Parts(func(n *Node) error {
			var value T
			err := Value(&value, parse)(n)
			*to = append(*to, value)
			return err
		})(n)
	}
}

var (
	negation = regexp.MustCompile(`^\s*(?:!=?|(?i)not\s)\s*`)
	enclosed = regexp.MustCompile(`^(\[.*\]|\{.*\})$`)
)

// Negatable reads a value that may be negated as a whole: with "not", "!" or "!="
// before it, or as "{not: VALUE}".
func Negatable(negated *bool, read Reader) Reader {
	return func(n *Node) error {
		if inner := n.find("not"); inner != nil && len(n.pairs) == 1 {
			*negated, n = true, inner
		} else if only := n.Items(); len(only) == 1 && negation.MatchString(only[0].text) {
			text := negation.ReplaceAllString(only[0].text, "")
			if enclosed.MatchString(text) {
				text = text[1 : len(text)-1]
			}
			*negated, n = true, n.withText(text)
		}
		if err := Parts(func(n *Node) error {
			if negation.MatchString(n.text) {
				return errors.New(`only a whole list can be negated; write it like "{not: [22, 23]}"`)
			}
			return nil
		})(n); err != nil {
			return err
		}
		return read(n)
	}
}

// At notes where a value is, for errors that show only later, and then reads it.
func At(to *Position, read Reader) Reader {
	return func(n *Node) error {
		*to = n.Position
		return read(n)
	}
}
