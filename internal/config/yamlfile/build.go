package yamlfile

import (
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
)

// builder makes Nodes of the parser's tree. It follows aliases and merge keys.
type builder struct {
	file string
	// built has the anchored values that are complete, for their aliases.
	built    map[*yaml.Node]*Node
	warnings *[]Warning
}

// knownTags are those that leave a value's text its meaning.
var knownTags = []string{"", "!!str", "!!int", "!!float", "!!bool", "!!null", "!!timestamp", "!!seq", "!!map", "!!merge"}

func (b *builder) build(from *yaml.Node, depth int) (n *Node, err error) {
	n = &Node{Position: Position{b.file, max(from.Line, 1)}, size: 1, warnings: b.warnings}
	switch {
	case depth > maxDepth:
		return nil, n.tooDeep()
	case from.Kind == yaml.AliasNode:
		if target := b.built[from.Alias]; target != nil {
			return target, nil
		}
		return nil, n.Errorf("the alias %q has no anchor before it", from.Value)
	case !slices.Contains(knownTags, from.Tag):
		return nil, n.unknownTag(unhide(from.Tag))
	case from.Kind == yaml.SequenceNode:
		n.kind = sequence
		for _, value := range from.Content {
			item, err := b.child(n, value, depth)
			if err != nil {
				return nil, err
			}
			n.items = append(n.items, item)
		}
	case from.Kind == yaml.MappingNode:
		err = b.pairs(n, from, depth)
	case from.Tag != "!!null":
		if n.kind, n.text = scalar, unhide(from.Value); from.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 {
			n.text = strings.TrimSpace(n.text)
		}
		// A reader's work grows with the parts of a value, and with its length.
		n.size += strings.Count(n.text, ",") + len(n.text)/64
	}
	if from.Anchor != "" {
		b.built[from] = n
	}
	return n, err
}

func (b *builder) child(parent *Node, from *yaml.Node, depth int) (*Node, error) {
	n, err := b.build(from, depth+1)
	if err != nil {
		return nil, err
	}
	if parent.size += n.size; parent.size > maxValues {
		return nil, parent.Errorf("with its aliases expanded, this has more than %d values; use fewer aliases", maxValues)
	}
	return n, nil
}

func (b *builder) pairs(n *Node, from *yaml.Node, depth int) error {
	n.kind = mapping
	var merged []pair
	for i := 0; i+1 < len(from.Content); i += 2 {
		keyNode, valueNode := splitTight(from.Content[i], from.Content[i+1])
		name, err := b.child(n, keyNode, depth)
		if err != nil {
			return err
		}
		value, err := b.child(n, valueNode, depth)
		if err != nil {
			return err
		}
		key := pair{name.Position, name.text, value}
		switch {
		case name.kind != scalar:
			return key.Errorf("expected a key, and found %v; use plain keys and values", name.kind)
		case name.text == "<<" && keyNode.Style == 0:
			for _, source := range value.Items() {
				if source.kind != mapping {
					return key.Errorf("%s needs a mapping to merge", key.name)
				}
				merged = append(merged, source.pairs...)
			}
		case len(n.pairs) == maxPairs:
			return n.Errorf("this mapping has more than %d keys; write a long list in square brackets", maxPairs)
		case n.find(key.name) != nil:
			return key.Errorf("the key %q is here twice; keep one", key.name)
		default:
			n.pairs = append(n.pairs, key)
		}
	}
	for _, p := range merged {
		if len(n.pairs) < 2*maxPairs && n.find(p.name) == nil {
			n.pairs = append(n.pairs, p)
		}
	}
	return nil
}

// tight finds a key with no space after its colon. The key has a letter that is
// no hexadecimal digit, which tells it from the start of an IPv6 address.
var tight = regexp.MustCompile(`^([\w-]*[g-zG-Z_][\w-]*):(.+)$`)

// splitTight reads "{dscp:ef}" as "{dscp: ef}". To YAML it is one key with no value.
func splitTight(key, value *yaml.Node) (_, _ *yaml.Node) {
	if key.Kind != yaml.ScalarNode || key.Style != 0 || value.Tag != "!!null" {
		return key, value
	}
	var document yaml.Node
	parts := tight.FindStringSubmatch(key.Value)
	if parts == nil || yaml.Unmarshal([]byte(parts[2]), &document) != nil || len(document.Content) != 1 {
		return key, value
	}
	key.Value, value = parts[1], document.Content[0]
	value.Line = key.Line
	return key, value
}
