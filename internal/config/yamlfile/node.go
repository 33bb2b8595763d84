package yamlfile

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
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

// Warning is something that a file may say, but that may not be what its author meant.
type Warning struct {
	Position
	Text string
}

func (w Warning) String() string { return w.Wrap(errors.New(w.Text)).Error() }

// Warnf notes a warning about the value.
func (n *Node) Warnf(format string, args ...any) {
	const most = 100
	if n.warnings != nil && len(*n.warnings) < most {
		*n.warnings = append(*n.warnings, Warning{n.Position, fmt.Sprintf(format, args...)})
	}
}

// Warnings returns the first warnings that readers have noted anywhere in the file.
func (n *Node) Warnings() []Warning {
	if n.warnings == nil {
		return nil
	}
	return *n.warnings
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
	// size counts the values in this one, with the aliases expanded.
	size int
	// warnings belongs to the whole file.
	warnings *[]Warning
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

// IsEmpty reports whether there is no value, or a list or a mapping with nothing in it.
func (n *Node) IsEmpty() bool { return n.kind != scalar && len(n.items)+len(n.pairs) == 0 }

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
