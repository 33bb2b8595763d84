package config

import (
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
	"strings"

	"braid/internal/base/span"
	"braid/internal/base/units"
	y "braid/internal/config/yamlfile"
)

// readAddresses reads a list of addresses, prefixes and ranges. If they are to be
// networks, every address without a length gets a warning.
func readAddresses(to *span.Addresses, networks bool) y.Reader {
	return func(n *y.Node) error {
		var parts []span.Addresses
		err := y.List(&parts, func(text string) (span.Addresses, error) { return parseAddresses(text, networks) })(n)
		*to = span.Union(slices.Concat(parts...))
		return err
	}
}

func parseAddresses(text string, network bool) (span.Addresses, error) {
	if slices.Contains([]string{"any", "anywhere", "0/0"}, strings.ToLower(text)) {
		return span.AnyIP, nil
	}
	first, last, isRange := strings.Cut(dashes.Replace(text), "-")
	if !isRange {
		prefix, err := parsePrefixOrHost(text, network)
		if !prefix.IsValid() {
			return nil, err
		}
		return span.Prefixes(prefix), err
	}
	from, to := parseAddress(first), parseAddress(last)
	switch {
	case !from.IsValid() || from.BitLen() != to.BitLen():
		return nil, fmt.Errorf("%q is not a range of addresses; write both ends in full, like 198.18.0.10-198.18.0.20", text)
	case to.Less(from):
		return nil, fmt.Errorf("%q runs backwards; put the lower address first", text)
	}
	return span.Addresses{{From: from, To: to}}, nil
}

// dashes undoes what word processors make of the dash in a range.
var dashes = strings.NewReplacer("\u2013", "-", "\u2014", "-", "\u2212", "-")

// parseAddress returns the zero Addr for anything but an address without a zone.
func parseAddress(text string) netip.Addr {
	if addr, err := netip.ParseAddr(strings.TrimSpace(text)); err == nil && addr.Zone() == "" {
		return addr
	}
	return netip.Addr{}
}

// parsePrefixOrHost takes an address for a prefix of one. It doubts that if the
// address should be a network, or looks like one.
func parsePrefixOrHost(text string, network bool) (netip.Prefix, error) {
	addr := parseAddress(text)
	if !addr.IsValid() {
		return ParsePrefix(text)
	}
	host := netip.PrefixFrom(addr, addr.BitLen())
	if network || addr.As16()[15] == 0 && (addr.Is4() || addr.As16()[14] == 0) {
		return host, units.Doubt(fmt.Sprintf("%s has no length, so it is that one address; add the network's length, or write %s", addr, host))
	}
	return host, nil
}

// ParsePrefix reads an address with its length or its mask, as in 198.18.0.0/24,
// 198.18.0.0/255.255.255.0 and "198.18.0.0 255.255.255.0".
func ParsePrefix(text string) (netip.Prefix, error) {
	var prefix netip.Prefix
	if parts := strings.Fields(strings.Replace(text, "/", " ", 1)); len(parts) == 2 {
		addr, mask := parseAddress(parts[0]), parseAddress(parts[1])
		if !mask.IsValid() {
			prefix, _ = netip.ParsePrefix(parts[0] + "/" + parts[1])
		} else if prefix = netip.PrefixFrom(addr, maskLength(mask)); !prefix.IsValid() || addr.BitLen() != mask.BitLen() {
			return netip.Prefix{}, fmt.Errorf("%q has no netmask, which is ones and then zeros; write it like 198.18.0.0/255.255.255.0 or 198.18.0.0/24", text)
		}
	}
	switch {
	case !prefix.IsValid():
		return prefix, fmt.Errorf("%q is not a prefix; write it like 198.18.0.0/15 or 2001:db8::/32", text)
	case prefix != prefix.Masked():
		return netip.Prefix{}, fmt.Errorf("%s has bits set past its length; write %s, or %s for the one address", prefix, prefix.Masked(), prefix.Addr())
	}
	return prefix, nil
}

// maskLength returns the number of ones, or -1 if they are not all at the start.
func maskLength(mask netip.Addr) (length int) {
	for i, b := range mask.AsSlice() {
		ones := bits.LeadingZeros8(^b)
		if b != 0 && (length != 8*i || b<<ones != 0) {
			return -1
		}
		length += ones
	}
	return length
}
