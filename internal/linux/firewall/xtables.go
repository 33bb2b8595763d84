package firewall

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"braid/internal/stage/track"
)

// iptables-nft wraps some of iptables' matches and targets in expressions. Their
// settings are the structures of linux/netfilter/xt_*.h, read here by offset.

// readOnlyMatches change nothing, and test something that braid does not know.
var readOnlyMatches = map[string]bool{
	"bpf": true, "cpu": true, "devgroup": true, "dscp": true, "ecn": true, "esp": true, "helper": true,
	"hl": true, "icmp": true, "icmp6": true, "length": true, "mac": true, "owner": true, "physdev": true, "pkttype": true,
	"realm": true, "set": true, "string": true, "tcpmss": true, "time": true, "tos": true, "ttl": true, "u32": true,
}

func match(name string, revision int, info []byte) step {
	if name == "comment" {
		return nil
	}
	if test := knownMatch(name, revision, padded(info, 512)); test != nil {
		return func(w *walk) bool { return w.test(test(w)) }
	}
	if readOnlyMatches[name] {
		what := "the iptables match " + name
		return func(w *walk) bool {
			w.loaded = what
			return w.test(perhaps)
		}
	}
	if name == "limit" || name == "hashlimit" {
		return perPacket(effects["limit"])
	}
	return unknownExpression("the iptables match " + name)
}

// scratch is a register for matches, beyond those that rules use.
const scratch = registerBytes - 16

func knownMatch(name string, revision int, info []byte) func(*walk) answer {
	switch {
	case name == "conntrack" && revision >= 1 && revision <= 3:
		return conntrackMatch(revision, info)
	case name == "state" && revision == 0:
		return func(w *walk) answer { return answerOf(w.state()&ne.Uint32(info) != 0) }
	case name == "mark" && revision == 1:
		return func(*walk) answer { return answerOf(ne.Uint32(info) == 0).unless(info[8] != 0) }
	case name == "connmark" && revision == 1:
		return func(w *walk) answer {
			if !w.hasEntry() {
				return no
			}
			w.entryKey(unix.NFT_CT_MARK, scratch, false)
			return w.at(scratch, 4).masked(ne.Uint32(info[4:]), ne.Uint32(info)).unless(info[8] != 0)
		}
	case name == "tcp" && revision == 0:
		return func(w *walk) answer { return min(w.portsMatch(info, info[11]), w.tcpMatch(info)) }
	case name == "udp" && revision == 0:
		return func(w *walk) answer { return w.portsMatch(info, info[8]) }
	case name == "multiport" && revision == 1:
		return func(w *walk) answer { return w.multiportMatch(info) }
	case name == "iprange" && revision == 1:
		return func(w *walk) answer { return min(w.rangeMatch(info, 0), w.rangeMatch(info, 1)) }
	case name == "addrtype" && revision == 1:
		return func(w *walk) answer { return min(w.typeMatch(info, 0), w.typeMatch(info, 1)) }
	case name == "rpfilter" && revision == 0:
		return func(w *walk) answer { return w.reversePathMatch(info[0]) }
	case name == "policy" && revision == 0:
		return func(w *walk) answer { return w.policyMatch(info) }
	case name == "rt" || name == "frag" || name == "hbh" || name == "dst":
		return func(*walk) answer { return no } // each needs an extension header
	}
	return nil
}

func (w *walk) portWithin(port, low, high uint16) answer {
	if (w.survey != 0 || !w.hasPorts()) && (low != 0 || high != 0xffff) {
		return perhaps
	}
	return answerOf(low <= port && port <= high)
}

func (w *walk) portsMatch(info []byte, invert byte) answer {
	return min(
		w.portWithin(w.tuple.Src.Port(), ne.Uint16(info), ne.Uint16(info[2:])).unless(invert&1 != 0),
		w.portWithin(w.tuple.Dst.Port(), ne.Uint16(info[4:]), ne.Uint16(info[6:])).unless(invert&2 != 0))
}

func (w *walk) tcpMatch(info []byte) answer {
	option, mask, want, invert := info[8], info[9], info[10], info[11]&4 != 0
	flags := bits{[]byte{plainFlags & mask}, []byte{plainFlagsMask | ^mask}}.equals([]byte{want}).unless(invert)
	if option != 0 || w.tuple.Protocol != track.TCP {
		flags = min(flags, perhaps)
	}
	if flags == perhaps {
		w.loaded = "TCP's flags or options"
	}
	return flags
}

func (w *walk) multiportMatch(info []byte) answer {
	const source, destination, ports, isRange, invert = 0, 1, 2, 32, 47
	found := no
	for i := 0; i < int(min(info[1], 15)); i++ {
		low := ne.Uint16(info[ports+2*i:])
		if info[isRange+i] != 0 {
			i++
		}
		high := ne.Uint16(info[ports+2*i:])
		if info[0] != destination {
			found = max(found, w.portWithin(w.tuple.Src.Port(), low, high))
		}
		if info[0] != source {
			found = max(found, w.portWithin(w.tuple.Dst.Port(), low, high))
		}
	}
	return found.unless(info[invert] != 0)
}

// address returns an address in the scratch register.
func (w *walk) address(a netip.Addr) bits {
	var room [16]byte
	if w.set(scratch, addressBytes(a, &room)); w.survey != 0 {
		w.forget(scratch, 16)
	}
	if w.family == ipv4 {
		return w.at(scratch, 4)
	}
	return w.at(scratch, 16)
}

// rangeMatch tests the source for end 0, and the destination for end 1.
func (w *walk) rangeMatch(info []byte, end int) answer {
	flags := info[64] >> end
	if flags&1 == 0 {
		return yes
	}
	b, bounds := w.address([]netip.AddrPort{w.tuple.Src, w.tuple.Dst}[end].Addr()), info[32*end:]
	return min(b.atLeast(bounds), b.atMost(bounds[16:])).unless(flags&0x10 != 0)
}

func (w *walk) typeMatch(info []byte, end int) answer {
	const limitIn, limitOut = 4, 8
	mask, flags := ne.Uint16(info[2*end:]), ne.Uint32(info[4:])
	if mask == 0 {
		return yes
	}
	var via *Device
	if flags&limitIn != 0 {
		via = w.in
	} else if flags&limitOut != 0 {
		via = w.out
	}
	kind, known := w.addressType(w.query(end == 0, via))
	// For IPv6, the kernel gives the other types meanings of its own.
	if !known || w.family == ipv6 && mask != 1<<unix.RTN_LOCAL {
		return perhaps
	}
	return answerOf(mask>>kind&1 != 0).unless(flags>>end&1 != 0)
}

func (w *walk) reversePathMatch(flags byte) answer {
	const loose, acceptLocal, invert = 1, 4, 8
	via := w.in
	if flags&loose != 0 {
		via = nil
	}
	index, known := w.routeDevice(w.query(true, via))
	if !known || index == 0 && flags&acceptLocal != 0 {
		return perhaps
	}
	return answerOf(index != 0).unless(flags&invert != 0)
}

func (w *walk) policyMatch(info []byte) answer {
	const in, none, strict, tests, element = 1, 4, 8, 74, 76
	flags, applies := ne.Uint16(info[4*element:]), w.toIPsec()
	if flags&in != 0 {
		applies = w.fromIPsec()
	}
	if flags&none != 0 {
		return applies.not()
	}
	if applies != no && (info[tests] != 0 || flags&strict != 0) {
		w.loaded = "which SA it is"
		return perhaps
	}
	return applies
}

func conntrackMatch(revision int, info []byte) func(*walk) answer {
	const (
		testState, testProtocol, testAddress, testStatus, testExpiry, testPort, testDirection = 1, 2, 4, 0x40, 0x80, 0x100, 0x1000
		stateSNAT, stateDNAT                                                                  = 0x40, 0x80
	)
	tests, inverted := ne.Uint16(info[146:]), ne.Uint16(info[148:])
	states, status := uint32(ne.Uint16(info[150:])), uint32(ne.Uint16(info[152:]))
	if revision == 1 {
		states, status = uint32(info[150]), uint32(info[151])
	}
	return func(w *walk) answer {
		result := yes
		apply := func(test uint16, holds answer) {
			if tests&test != 0 {
				result = min(result, holds.unless(inverted&test != 0))
			}
		}
		inState := answerOf(states&w.state() != 0)
		if !w.hasEntry() {
			apply(testState, inState)
			return min(result, answerOf(tests&testState != 0))
		}
		w.entryKey(unix.NFT_CT_STATUS, scratch, false)
		hasStatus := func(mask uint32) answer { return w.at(scratch, 4).masked(mask, 0).not() }
		apply(testState, max(inState, hasStatus(states&(stateSNAT|stateDNAT)/stateSNAT*StatusSNAT)))
		apply(testStatus, hasStatus(status))
		apply(testExpiry, perhaps)
		apply(testProtocol, answerOf(ne.Uint16(info[136:]) == uint16(w.tuple.Protocol)))
		w.entryKey(unix.NFT_CT_DIRECTION, scratch, false)
		apply(testDirection, w.at(scratch, 1).equals([]byte{0}))
		if tests&(15*testAddress|15*testPort) == 0 {
			return result
		}
		original, reply := w.entryTuple(false), w.entryTuple(true)
		for i, end := range []netip.AddrPort{original.Src, original.Dst, reply.Src, reply.Dst} {
			b, same := w.address(end.Addr()), yes
			for at := 0; at < len(b.value); at += 4 {
				mask := ne.Uint32(info[32*i+16+at:])
				same = min(same, b.slice(at, at+4).masked(mask, ne.Uint32(info[32*i+at:])&mask))
			}
			apply(testAddress<<i, same)
			low, high := be.Uint16(info[138+2*i:]), be.Uint16(info[138+2*i:])
			if revision == 3 {
				low, high = ne.Uint16(info[138+2*i:]), ne.Uint16(info[154+2*i:])
			}
			apply(testPort<<i, w.portWithin(end.Port(), low, high))
		}
		return result
	}
}

func target(name string, revision int, info []byte) step {
	switch name {
	case "REJECT":
		return dropStep
	case "LOG", "NFLOG":
		return perPacket(effects["log"])
	case "NFQUEUE":
		return perPacket(effects["queue"])
	case "MARK":
		return perPacket("marks packets")
	case "CONNMARK":
		const restore = 2
		mode := padded(info, 16)[10+2*min(max(revision, 1), 2)]
		return func(w *walk) bool {
			c := &w.flow.Conntrack
			return mode == restore && !c.Unseen && c.Mark == 0 || w.end(verdict{why: "marks packets or connections"})
		}
	}
	return unknownExpression("the iptables target " + name)
}
