package config

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"braid/internal/base/span"
	"braid/internal/stage/classify"
)

// MatchKeys are the keys of a match, in the order of the headers.
var MatchKeys = []string{"port", "src", "dst", "protocol", "src_port", "dst_port", "dscp"}

// Describe words a match as a config could have it. It goes by the values that
// braid will compare packets with, and not by the text that they came from.
func Describe(m classify.Match) map[string]string {
	terms := map[string]string{}
	add := func(key, values string) {
		if values != "" {
			terms[key] = values
		}
	}
	if m.OtherPorts {
		add("port", "not "+strings.Join(m.Ports, ", "))
	} else {
		add("port", strings.Join(m.Ports, ", "))
	}
	add("src", shorter(m.Src, span.AnyIP, DescribeAddresses))
	add("dst", shorter(m.Dst, span.AnyIP, DescribeAddresses))
	add("protocol", shorter(m.Protocols, protocolField.all, protocolField.describe))
	add("src_port", shorter(m.SrcPorts, portField.all, portField.describe))
	add("dst_port", shorter(m.DstPorts, portField.all, portField.describe))
	add("dscp", shorter(m.DSCPs, dscpField.all, dscpField.describe))
	return terms
}

// shorter words a set by its values, or by those that it lacks if they are fewer.
func shorter[T span.Point[T]](set, all span.Set[T], describe func(span.Set[T]) []string) string {
	if others := all.Minus(set); len(others) > 0 && len(others) < len(set) {
		return "not " + strings.Join(describe(others), ", ")
	}
	return strings.Join(describe(set), ", ")
}

// DescribeAddresses words each span as a prefix if it is one, and otherwise as a range.
func DescribeAddresses(set span.Set[netip.Addr]) []string {
	words := make([]string, len(set))
	for i, s := range set {
		if prefix, ok := span.AsPrefix(s); ok {
			words[i] = prefix.String()
		} else {
			words[i] = s.From.String() + "-" + s.To.String()
		}
	}
	return words
}

func (f *numberField) describe(set span.Numbers) []string {
	words := make([]string, len(set))
	for i, s := range set {
		if s.From == s.To {
			words[i] = f.name(int(s.From))
		} else {
			words[i] = fmt.Sprintf("%d-%d", s.From, s.To)
		}
	}
	return words
}

// name shows a port by its number, so that the reader sees what a service's name became.
func (f *numberField) name(number int) (best string) {
	if !f.isPort {
		for name, n := range f.names {
			if n == number && len(name) > len(best) && !strings.Contains(name, "-") {
				best = name
			}
		}
	}
	if best == "" {
		return strconv.Itoa(number)
	}
	return best
}
