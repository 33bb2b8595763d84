// Package yamlfile reads the YAML files that people write, and refuses a bad
// one with its line and the cause.
package yamlfile

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// The limits of a file. maxValues counts what aliases expand to.
const (
	MaxSize   = 256 << 10
	maxDepth  = 32
	maxValues = 100_000
	// maxKeys is for the parser's sake, whose time grows with their square.
	maxKeys, maxPairs = 8192, 128
)

// Read parses a file.
func Read(path string) (*Node, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// Parse parses the content of the named file. An empty file is an empty mapping.
func Parse(name string, data []byte) (root *Node, err error) {
	start := Position{name, 1}
	if len(data) > MaxSize {
		return nil, start.Errorf("the file is larger than %d KiB; is it the right one?", MaxSize>>10)
	}
	text, err := decode(name, data)
	if err != nil {
		return nil, err
	}
	defer func() {
		if cause := recover(); cause != nil {
			root, err = nil, start.Errorf("this is not valid YAML (%v)", cause)
		}
	}()
	tokens := lexer.Tokenize(text)
	if err := checkShape(name, tokens); err != nil {
		return nil, err
	}
	file, err := parser.Parse(tokens, 0)
	if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
		cause := syntax.GetMessage()
		if strings.Contains(cause, "\t") {
			cause = "it has a tab; indent with spaces"
		}
		return nil, Position{name, syntax.GetToken().Position.Line}.Errorf("this is not valid YAML: %s", cause)
	} else if err != nil {
		return nil, start.Errorf("this is not valid YAML: %w", err)
	}
	root = &Node{Position: start}
	for _, doc := range file.Docs {
		if _, directive := doc.Body.(*ast.DirectiveNode); doc.Body == nil || directive {
			continue
		}
		b := builder{file: name, anchors: map[string]*Node{}}
		next, err := b.build(doc.Body, 0)
		switch {
		case err != nil:
			return nil, err
		case root.kind == null:
			root = next
		case next.kind != null:
			return nil, next.Errorf("a second document starts here; remove the \"---\"")
		}
	}
	return root, nil
}

// decode makes UTF-8 with plain line ends of what editors save.
func decode(name string, data []byte) (string, error) {
	var fallback transform.Transformer = transform.Nop
	switch {
	case len(data) > 1 && data[0] != 0 && data[1] == 0:
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case len(data) > 1 && data[0] == 0:
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(fallback), data)
	if err != nil {
		return "", Position{name, 1}.Errorf("cannot decode the text: %w; save the file as UTF-8", err)
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(string(bytes.TrimSuffix(data, []byte{0x1a})))
	line := 0
	for content := range strings.Lines(text) {
		line++
		// Whatever code page a comment is in does no harm.
		if content, _, _ = strings.Cut(content, "#"); !utf8.ValidString(content) || strings.ContainsAny(content, "\x00\ufffd") {
			return "", Position{name, line}.Errorf("this is not UTF-8 or UTF-16 text; save the file as UTF-8")
		}
	}
	return strings.ToValidUTF8(text, "?"), nil
}

// checkShape bounds the parser's work before it starts.
func checkShape(name string, tokens token.Tokens) error {
	var flow, keys int
	var indents []int // of the open block collections
	for _, t := range tokens {
		column := t.Position.Column
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			flow++
		case token.SequenceEndType, token.MappingEndType:
			flow = max(flow-1, 0)
		case token.MappingValueType, token.SequenceEntryType, token.MappingKeyType:
			if t.Type == token.MappingValueType && t.Prev != nil {
				column, keys = t.Prev.Position.Column, keys+1
			}
			if flow == 0 {
				for len(indents) > 0 && indents[len(indents)-1] >= column {
					indents = indents[:len(indents)-1]
				}
				indents = append(indents, column)
			}
		}
		if at := (Position{name, t.Position.Line}); flow+len(indents) > maxDepth {
			return at.tooDeep()
		} else if keys > maxKeys {
			return at.Errorf("the file has more than %d keys; is it the right one?", maxKeys)
		}
	}
	return nil
}

func (p Position) tooDeep() error {
	return p.Errorf("values are nested more than %d deep; no setting needs that", maxDepth)
}

type builder struct {
	file    string
	anchors map[string]*Node
}

func (b *builder) build(from ast.Node, depth int) (*Node, error) {
	n := &Node{Position: Position{b.file, from.GetToken().Position.Line}, size: 1}
	if depth > 2*maxDepth {
		return nil, n.tooDeep()
	}
	switch from := from.(type) {
	case *ast.NullNode, *ast.CommentGroupNode:
	case *ast.TagNode:
		return b.build(from.Value, depth+1)
	case *ast.AnchorNode:
		n, err := b.build(from.Value, depth+1)
		b.anchors[from.Name.GetToken().Value] = n
		return n, err
	case *ast.AliasNode:
		if target := b.anchors[from.Value.GetToken().Value]; target != nil {
			return target, nil
		}
		return nil, n.Errorf("the alias %q has no anchor before it", from.Value.GetToken().Value)
	case *ast.SequenceNode:
		n.kind = sequence
		for _, value := range from.Values {
			item, err := b.child(n, value, depth)
			if err != nil {
				return nil, err
			}
			n.items = append(n.items, item)
		}
	case *ast.MappingNode:
		return n, b.pairs(n, from.Values, depth)
	case *ast.MappingValueNode:
		return n, b.pairs(n, []*ast.MappingValueNode{from}, depth)
	case *ast.LiteralNode:
		n.kind, n.text = scalar, strings.TrimSpace(from.Value.Value)
	case ast.ScalarNode:
		n.kind, n.text = scalar, from.GetToken().Value
	default:
		return nil, n.Errorf("this YAML construct is not supported; use plain keys and values")
	}
	return n, nil
}

func (b *builder) child(parent *Node, from ast.Node, depth int) (*Node, error) {
	n, err := b.build(from, depth+1)
	if err != nil {
		return nil, err
	}
	if parent.size += n.size; parent.size > maxValues {
		return nil, parent.Errorf("with its aliases expanded, this has more than %d values; use fewer aliases", maxValues)
	}
	return n, nil
}

func (b *builder) pairs(n *Node, pairs []*ast.MappingValueNode, depth int) error {
	n.kind = mapping
	if len(pairs) > maxPairs {
		return n.Errorf("this mapping has more than %d keys; no setting needs that", maxPairs)
	}
	var merged []pair
	for _, p := range pairs {
		value, err := b.child(n, p.Value, depth)
		if err != nil {
			return err
		}
		key := pair{Position{b.file, p.Key.GetToken().Position.Line}, p.Key.GetToken().Value, value}
		if !p.Key.IsMergeKey() {
			if n.find(key.name) != nil {
				return key.Errorf("the key %q is here twice; keep one", key.name)
			}
			n.pairs = append(n.pairs, key)
			continue
		}
		for _, source := range value.Items() {
			if source.kind != mapping {
				return key.Errorf("%s needs a mapping to merge", key.name)
			}
			merged = append(merged, source.pairs...)
		}
	}
	for _, p := range merged {
		if len(n.pairs) < 2*maxPairs && n.find(p.name) == nil {
			n.pairs = append(n.pairs, p)
		}
	}
	return nil
}
