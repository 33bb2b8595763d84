package config

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"unicode"

	"braid/internal/base/span"
	y "braid/internal/config/yamlfile"
	"braid/internal/stage/classify"
)

func matchFields(m *classify.Match, portsAt *y.Position) y.Fields {
	return y.Fields{
		"port":     y.At(portsAt, y.Negatable(&m.OtherPorts, readPortNames(&m.Ports))),
		"src":      negatable(&m.Src, span.AnyIP, readAddresses(&m.Src, false)),
		"dst":      negatable(&m.Dst, span.AnyIP, readAddresses(&m.Dst, false)),
		"protocol": protocolField.read(&m.Protocols),
		"src_port": portField.read(&m.SrcPorts),
		"dst_port": portField.read(&m.DstPorts),
		"dscp":     dscpField.read(&m.DSCPs),
	}
}

// negatable has read fill the set. If the value is negated, the set then becomes
// all the other values.
func negatable[T span.Point[T]](set *span.Set[T], all span.Set[T], read y.Reader) y.Reader {
	return func(n *y.Node) error {
		var negated bool
		if err := y.Negatable(&negated, read)(n); err != nil || !negated {
			return err
		}
		// An empty set would match every packet.
		if *set = all.Minus(*set); len(*set) == 0 {
			return errors.New("this excludes every value, so no packet would match; remove the rule")
		}
		return nil
	}
}

// numberField is a header field that is matched by numbers, ranges and names.
type numberField struct {
	what  string
	all   span.Numbers
	names map[string]int
	// isPort says that the host's /etc/services has further names.
	isPort bool
}

var (
	protocolField = numberField{"protocol", classify.AnyProtocol, protocols, false}
	portField     = numberField{"service", classify.AnyPort, services, true}
	dscpField     = numberField{"DSCP", classify.AnyDSCP, dscps, false}
)

func (f *numberField) read(to *span.Numbers) y.Reader {
	return negatable(to, f.all, func(n *y.Node) error {
		var spans []span.Span[span.Number]
		err := y.List(&spans, f.parse)(n)
		*to = span.Union(spans)
		return err
	})
}

// parse reads one value, or two with a dash or a colon between them. With a colon,
// as in iptables, either end may be left out.
func (f *numberField) parse(text string) (s span.Span[span.Number], err error) {
	s, text = f.all[0], dashes.Replace(text)
	if strings.EqualFold(text, "any") || strings.EqualFold(text, "all") {
		return s, nil
	}
	one, err := f.parseOne(text)
	first, last, open := strings.Cut(text, ":")
	if !open {
		first, last, _ = strings.Cut(text, "-")
	}
	if err == nil || first == text || text == ":" {
		return span.Span[span.Number]{From: one, To: one}, err
	}
	var fromErr, toErr error
	if !open || first != "" {
		s.From, fromErr = f.parseOne(first)
	}
	if !open || last != "" {
		s.To, toErr = f.parseOne(last)
	}
	switch {
	case fromErr != nil:
		return s, err // the whole may be a misspelt name with a dash
	case toErr == nil && s.From > s.To:
		return s, fmt.Errorf("%q runs backwards; put the smaller number first", text)
	}
	return s, toErr
}

func (f *numberField) parseOne(text string) (span.Number, error) {
	if text = strings.TrimSpace(text); text == "" || !unicode.IsLetter(rune(text[0])) {
		n, err := y.IntIn(0, int(f.all[0].To))(text)
		return span.Number(n), err
	}
	if _, builtIn := f.names[strings.ToLower(text)]; !builtIn && f.isPort {
		if port, err := net.LookupPort("", text); err == nil {
			return span.Number(port), nil
		}
	}
	n, err := y.OneOf(f.what, f.names)(text)
	return span.Number(n), err
}

// readMatches reads a class's alternatives. It leaves it to Finish to judge an empty one.
func (class *Class) readMatches(n *y.Node) error {
	if n.IsEmpty() {
		class.emptyMatchAt = n.Position
	}
	return y.Each(func(n *y.Node) error {
		if n.IsEmpty() {
			class.emptyMatchAt = n.Position
		}
		var m classify.Match
		err := matchFields(&m, &class.portsAt).Read(n)
		class.Matches, class.matchesAt = append(class.Matches, m), append(class.matchesAt, n.Position)
		return err
	})(n)
}

// ParseMatch reads a match whose keys and values come from a command line.
func ParseMatch(keys map[string]string) (m classify.Match, err error) {
	err = matchFields(&m, new(y.Position)).Read(y.Mapping(keys))
	return m, err
}

// readPortNames reads a list of interfaces.
func readPortNames(to *[]string) y.Reader {
	return func(n *y.Node) error {
		var lists [][]string
		err := y.List(&lists, ParsePortNames)(n)
		*to = slices.Concat(lists...)
		return err
	}
}

// ParsePortNames reads the names of interfaces, with commas or spaces between them.
func ParsePortNames(text string) ([]string, error) {
	const longest = 127 // of an alternative name
	names := strings.Fields(strings.ReplaceAll(text, ",", " "))
	if len(names) == 0 {
		return nil, errors.New("this port has no name; name an interface, like eth1")
	}
	for _, name := range names {
		if len(name) > longest || strings.ContainsAny(name, "/:;*") || strings.HasPrefix(name, "!") {
			return nil, fmt.Errorf(`%.40q is not the name of an interface; write each in full as "ip link" shows it, with commas between them`, name)
		}
	}
	return names, nil
}
