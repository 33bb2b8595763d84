// Package yamlfile reads the YAML files that people write. It refuses a bad
// file with the line and the cause.
package yamlfile

import (
	"errors"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"

	"braid/internal/base/textfile"
)

// These are the limits of a file. maxValues counts each value as often as
// aliases repeat it, and each part of a list that is written with commas.
const (
	MaxSize   = 16 << 20
	maxDepth  = 32
	maxValues = 1_000_000
	maxPairs  = 128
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
func Parse(name string, data []byte) (*Node, error) {
	start := Position{name, 1}
	if len(data) > MaxSize {
		return nil, start.Errorf("the file is larger than %d MiB; is it the right one?", MaxSize>>20)
	}
	text, err := decode(name, data)
	if err != nil {
		return nil, err
	}
	// The parser cannot be stopped, so its work is bounded before it starts.
	marks := 0
	for _, mark := range []string{",", "- ", "-\n", ": ", ":\n", "?", "[", "{"} {
		marks += strings.Count(text, mark)
	}
	if marks > maxValues {
		return nil, start.Errorf("the file has more than %d values; is it the right one?", maxValues)
	}
	b := builder{file: name, built: map[*yaml.Node]*Node{}, warnings: new([]Warning)}
	root := &Node{Position: start, warnings: b.warnings}
	for decoder := yaml.NewDecoder(strings.NewReader(hide(text))); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return root, nil
		} else if err != nil {
			return nil, explain(name, text, err)
		}
		for _, content := range document.Content {
			switch next, err := b.build(content, 0); {
			case err != nil:
				return nil, err
			case root.kind == null:
				root = next
			case next.kind != null:
				return nil, next.Errorf("a second document starts here; remove the \"---\"")
			}
		}
	}
}

// decode returns the text as UTF-8. Only a comment may be in another code page.
func decode(name string, data []byte) (string, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return "", Position{name, 1}.Errorf("cannot decode the text: %w; save the file as UTF-8", err)
	}
	line := 0
	for content := range strings.Lines(text) {
		line++
		if content, _, _ = strings.Cut(content, "#"); !utf8.ValidString(content) || strings.ContainsAny(content, "\x00\ufffd") {
			return "", Position{name, line}.Errorf("this is not UTF-8 or UTF-16 text; save the file as UTF-8")
		}
	}
	return strings.ToValidUTF8(text, "?"), nil
}

var strayTag = regexp.MustCompile(`^[^#"']*(^|[\s\[{,])!`)

// explain gives a syntax error its line and, where the line shows it, its fix.
func explain(name, text string, err error) error {
	syntax, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return Position{name, 1}.Errorf("this is not valid YAML: %w", err)
	}
	lines := strings.Split(strings.TrimRight(text, "\n"), "\n")
	at := Position{name, min(max(syntax.Mark.Line, 1), len(lines))}
	if opened := syntax.ContextMark.Line; opened > 0 && (syntax.Mark.Line > len(lines) || strings.Contains(syntax.ContextMsg, "simple key")) {
		at.Line = min(opened, len(lines))
	}
	switch line := lines[at.Line-1]; {
	case strings.Contains(syntax.Message, "max depth"):
		return at.tooDeep()
	case strings.Contains(syntax.Message, "unknown anchor"):
		return at.Errorf(`this alias has no anchor before it; if the "*" is part of a value, put the value in quotes`)
	case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
		return at.Errorf("this is not valid YAML: it has a tab; indent with spaces")
	case strings.HasPrefix(line, "```"):
		return at.Errorf("this line is a Markdown fence, and not YAML; remove it")
	case strayTag.MatchString(line):
		return at.unknownTag("!")
	}
	return at.Errorf("this is not valid YAML: %s; check the indentation and the brackets, and put a value with odd characters in quotes", syntax.Message)
}

func (p Position) tooDeep() error {
	return p.Errorf("values are nested more than %d deep; no setting needs that", maxDepth)
}

func (p Position) unknownTag(tag string) error {
	return p.Errorf(`YAML takes %.40q for a tag, which braid does not know; to negate a match write "not", as in "dst_port: not 22", and otherwise put the value in quotes`, tag)
}
