package track

import (
	"math/bits"
	"net/netip"

	"braid/packet"
)

// Flow is a reader's copy of one direction of a connection.
type Flow struct {
	from, to key
	hash     uint64
	sides    uint64
	sums     uint32 // what translation adds to the IP checksum, then to the transport's
	number   uint32 // of the entry, or a guess at it
	in       Side
	kind     packet.Verdict // Forward for a plain packet
}

// Egress returns the side that the flow was judged for. It may leave by no other.
func (f *Flow) Egress() Side { return sideOf(uint32(f.sides >> 32)) }

// Src returns the source after translation.
func (f *Flow) Src() netip.AddrPort { return f.to.end(0) }

// Dst returns the destination after translation, by which the packet is routed.
func (f *Flow) Dst() netip.AddrPort { return f.to.end(1) }

// Dst4 is the address of Dst as a number, for an IPv4 flow.
func (f *Flow) Dst4() uint32 { return bits.ReverseBytes32(uint32(f.to.addresses[0] >> 32)) }

// Translate rewrites the addresses, ports and checksums of the plain packet
// that the flow was found for. The transport checksum must be a finished one.
// The descriptor's Ports stay as they were, until Reparse.
func (f *Flow) Translate(p *packet.Packet) {
	if f.sums != 0 {
		f.to.write(p.Network(), f.sums)
	}
}

// Restore undoes Translate, for a packet that must be punted after all.
func (f *Flow) Restore(p *packet.Packet) {
	if f.sums != 0 {
		f.from.write(p.Network(), ^f.sums)
	}
}

func (k *key) write(ip []byte, sums uint32) {
	var segment []byte
	if k.is6() {
		for i, word := range &k.addresses {
			le.PutUint64(ip[8+8*i:], word)
		}
		segment = ip[40:]
	} else {
		segment = ip[20:]
		le.PutUint64(ip[12:], k.addresses[0])
		le.PutUint16(ip[10:], adjust(le.Uint16(ip[10:]), uint16(sums)))
	}
	le.PutUint32(segment, uint32(k.rest))
	if k.protocol() == TCP {
		le.PutUint16(segment[16:], adjust(le.Uint16(segment[16:]), uint16(sums>>16)))
	} else if sum := le.Uint16(segment[6:]); sum != 0 { // which means that UDP has none
		if sum = adjust(sum, uint16(sums>>16)); sum == 0 {
			sum = 0xffff
		}
		le.PutUint16(segment[6:], sum)
	}
}

// adjust is equation 3 of RFC 1624.
func adjust(checksum, change uint16) uint16 {
	sum := uint32(^checksum) + uint32(change)
	return ^uint16(sum + sum>>16)
}

// portsAndSums returns an entry's wordToPorts. The sums are 0 only if nothing
// is translated, as a change of nothing is otherwise written 0xffff.
func portsAndSums(from, to *key) uint64 {
	word := to.rest & 0xffffffff
	if *from == *to {
		return word
	}
	change := func(sum, from, to uint64) uint64 {
		return (sum+0xffff-from%0xffff+to%0xffff+0xfffe)%0xffff + 1
	}
	var ip uint64
	for i := range from.addresses {
		ip = change(ip, from.addresses[i], to.addresses[i])
	}
	return word | ip<<32 | change(ip, from.rest, to.rest)<<48
}
