package config

import (
	"fmt"
	"net/netip"
	"strings"

	y "braid/internal/config/yamlfile"
	"braid/internal/stage/classify"
)

var protocols = map[string]int{
	"icmp": 1, "igmp": 2, "ipip": 4, "tcp": 6, "udp": 17, "dccp": 33, "ipv6": 41, "gre": 47, "esp": 50, "ah": 51,
	"icmpv6": 58, "icmp6": 58, "ipv6-icmp": 58, "ospf": 89, "vrrp": 112, "sctp": 132, "udplite": 136,
}

var dscps = func() map[string]int {
	names := map[string]int{"be": 0, "le": 1, "va": 44, "ef": 46}
	for class := range 8 {
		names[fmt.Sprint("cs", class)] = class << 3
		for drop := 1; drop <= 3 && class >= 1 && class <= 4; drop++ {
			names[fmt.Sprintf("af%d%d", class, drop)] = class<<3 | drop<<1
		}
	}
	return names
}()

func matchFields(m *classify.Match, portsAt *y.Position) y.Fields {
	return y.Fields{
		"port":     y.At(portsAt, y.List(&m.Ports, func(name string) (string, error) { return name, nil })),
		"src":      y.List(&m.Src, parsePrefix),
		"dst":      y.List(&m.Dst, parsePrefix),
		"protocol": y.List(&m.Protocols, parseRange("protocol", 255, protocols)),
		"src_port": y.List(&m.SrcPorts, parseRange("port", 65535, nil)),
		"dst_port": y.List(&m.DstPorts, parseRange("port", 65535, nil)),
		"dscp":     y.List(&m.DSCPs, parseRange("DSCP", 63, dscps)),
	}
}

// parsePrefix takes an address for a prefix of one.
func parsePrefix(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	switch {
	case err != nil:
		return prefix, fmt.Errorf("%q is not a prefix; write it like 198.18.0.0/15 or 2001:db8::/32", text)
	case prefix != prefix.Masked():
		return prefix, fmt.Errorf("%s has bits set past its length; write %s, or %s for the one address", prefix, prefix.Masked(), prefix.Addr())
	}
	return prefix, nil
}

// parseRange parses a number, two with a dash between them, or a name.
func parseRange(what string, most int, names map[string]int) func(string) (classify.Range, error) {
	return func(text string) (r classify.Range, err error) {
		if names != nil && text != "" && (text[0] < '0' || text[0] > '9') {
			r.From, err = y.OneOf(what, names)(text)
			return classify.Range{From: r.From, To: r.From}, err
		}
		from, to, isRange := strings.Cut(text, "-")
		if r.From, err = y.IntIn(0, most)(strings.TrimSpace(from)); !isRange || err != nil {
			return classify.Range{From: r.From, To: r.From}, err
		}
		r.To, err = y.IntIn(r.From, most)(strings.TrimSpace(to))
		return r, err
	}
}

// ParseMatch reads a match whose keys and values come from a command line.
func ParseMatch(keys map[string]string) (m classify.Match, err error) {
	err = matchFields(&m, new(y.Position)).Read(y.Mapping(keys))
	return m, err
}
