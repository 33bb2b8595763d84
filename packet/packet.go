// Package packet holds the descriptor that travels through braid with each
// frame, and the header parsing that fills it in.
package packet

import (
	"net/netip"
	"time"

	"braid/internal/base/trail"
)

// Packet describes one frame. It has exactly one owner at a time, who may
// change both the descriptor and the bytes.
//
// The first cache line travels between cores with the packet. The second is
// written only by the dispatcher, and so stays on its core.
type Packet struct {
	buf        []byte // the whole frame, head and tail room included
	start, end uint32 // the packet's bytes within buf
	// Hash is the keyed hash of the flow. All fragments of a datagram share it.
	Hash             uint32
	network          uint16 // offset of the IP header from start
	transport        uint16 // offset of the transport header from the IP header
	srcPort, dstPort uint16
	// Subclass tells apart the kinds of traffic that share a class, such as the
	// tunnels of a hub. It is 0 in a class that is not shared.
	Subclass uint16
	// The frame's number is in two parts, so that all fits the cache line.
	frameLow  uint16
	frameHigh uint8
	protocol  uint8
	flags     flags
	// Verdict is the packet's fate so far. A stage sets it to drop the packet.
	Verdict Verdict
	// Class is the index of the traffic class that the packet matched.
	Class uint8
	// In is the port that the packet arrived on.
	In uint8
	// Out is the port that the packet leaves by. It equals In until routing.
	Out uint8
	// Link is the rate-limited link that the packet is expected to leave by,
	// counted from 1, or 0 for none.
	Link uint8
	// Scratch carries a value between the steps of a stage with in-order steps.
	Scratch uint64

	next *Packet
	// Arrived is when the dispatcher received the packet, on the scheduler's clock.
	Arrived time.Duration
	// Mark is for the scheduler's own use while it holds the packet.
	Mark float64
	// Tag is for the own use of the port that the packet came from.
	Tag [3]uint64
	// Confidential keeps the payload out of traces, as if the packet's class were confidential.
	Confidential bool
	// Trail is braid's own note of a packet that passes the pipeline more than once.
	Trail trail.Trail
}

type flags uint8

const (
	isIPv4 flags = 1 << iota
	isIPv6
	isFragment
	hasOptions
	isSourceRouted
	hasProtocol
	hasPorts
	notEthernet
)

// Init binds the descriptor to its memory and gives it its frame number, which
// must be below 2²⁴.
func (p *Packet) Init(frame int, buf []byte) {
	*p = Packet{buf: buf, frameLow: uint16(frame), frameHigh: uint8(frame >> 16)}
}

// Reset starts a new Ethernet packet of the given length at offset in the
// frame, and returns its bytes.
func (p *Packet) Reset(offset, length int) []byte {
	p.start, p.end = uint32(offset), uint32(offset+length)
	p.flags, p.Verdict, p.Class, p.Link, p.Subclass, p.Confidential = 0, Forward, 0, 0, 0, false
	p.Trail = trail.Trail{}
	return p.buf[offset : offset+length]
}

// Frame returns the number of the packet's frame, which never changes.
func (p *Packet) Frame() int { return int(p.frameHigh)<<16 | int(p.frameLow) }

// Len returns the packet's length, link header included.
func (p *Packet) Len() int { return int(p.end - p.start) }

// Bytes returns the packet from its link header on.
func (p *Packet) Bytes() []byte { return p.buf[p.start:p.end] }

// Network returns the packet from its IP header on.
func (p *Packet) Network() []byte { return p.buf[p.start+uint32(p.network) : p.end] }

// Transport returns what follows the IP header and its extension headers.
func (p *Packet) Transport() []byte { return p.Network()[p.transport:] }

// Payload returns what follows the TCP or UDP header. For other protocols, and
// for fragments other than the first, that is all of Transport.
func (p *Packet) Payload() []byte {
	b := p.Transport()
	switch {
	case p.flags&hasPorts == 0:
	case p.protocol == protoUDP:
		return b[min(8, len(b)):]
	case p.protocol == protoTCP && len(b) > 12:
		return b[min(int(b[12]>>4)*4, len(b)):]
	}
	return b
}

// CopyHeaders makes p a new packet that has all of from up to its transport
// header, and then n bytes for the caller to write. Its frame must be as large as from's.
func (p *Packet) CopyHeaders(from *Packet, n int) {
	buf, low, high := p.buf, p.frameLow, p.frameHigh
	*p = *from
	p.buf, p.frameLow, p.frameHigh = buf, low, high
	headers := from.Len() - len(from.Transport())
	p.end = p.start + uint32(headers+n)
	copy(p.Bytes(), from.Bytes()[:headers])
}

// Headroom returns the number of unused bytes before the packet.
func (p *Packet) Headroom() int { return int(p.start) }

// Resize adds head bytes between the link header and the IP header, and tail
// bytes at the end. Negative counts remove bytes. New bytes hold stale data,
// and the caller must overwrite them and then call Reparse. If the frame is
// too small, Resize changes nothing and returns false.
func (p *Packet) Resize(head, tail int) bool {
	start, end, link := int(p.start), int(p.end), int(p.network)
	length := end - start + head + tail
	if length < link || length > len(p.buf) {
		return false
	}
	to := min(max(start-head, 0), len(p.buf)-length)
	if to == start-head {
		copy(p.buf[to:to+link], p.buf[start:])
	} else {
		p.relocate(to, head, tail)
	}
	p.start, p.end = uint32(to), uint32(to+length)
	return true
}

// ResizeLink makes an Ethernet header n bytes long, for another number of VLAN tags,
// and returns it. It keeps the last two bytes, and the caller must write the rest.
// If there is too little headroom, it changes nothing and returns nil.
func (p *Packet) ResizeLink(n int) []byte {
	network := p.start + uint32(p.network)
	if n < ethernetLen || n > int(network) {
		return nil
	}
	p.start, p.network = network-uint32(n), uint16(n)
	return p.buf[p.start:network]
}

// relocate moves the kept bytes too, for when one side of the frame is short
// of room. The part that moves away from the other goes first.
func (p *Packet) relocate(to, head, tail int) {
	start, link := int(p.start), int(p.network)
	from := start + link + max(-head, 0)
	body := p.buf[from:max(from, int(p.end)+min(tail, 0))]
	bodyTo := p.buf[min(to+link+max(head, 0), len(p.buf)):]
	if to < start {
		copy(p.buf[to:to+link], p.buf[start:])
		copy(bodyTo, body)
	} else {
		copy(bodyTo, body)
		copy(p.buf[to:to+link], p.buf[start:])
	}
}

// Version returns 4 or 6, or 0 if the packet has no readable IP header.
func (p *Packet) Version() int {
	switch {
	case p.flags&isIPv4 != 0:
		return 4
	case p.flags&isIPv6 != 0:
		return 6
	}
	return 0
}

// Src returns the source address, or the zero Addr if the packet is not IP.
func (p *Packet) Src() netip.Addr { return p.addr(12, 8) }

// Dst returns the destination address, or the zero Addr if the packet is not IP.
func (p *Packet) Dst() netip.Addr { return p.addr(16, 24) }

func (p *Packet) addr(offset4, offset6 int) netip.Addr {
	switch {
	case p.flags&isIPv4 != 0:
		return netip.AddrFrom4([4]byte(p.Network()[offset4:]))
	case p.flags&isIPv6 != 0:
		return netip.AddrFrom16([16]byte(p.Network()[offset6:]))
	}
	return netip.Addr{}
}

// Protocol returns the transport protocol. It is not known when the chain of
// extension headers continues in another fragment or is cut short.
func (p *Packet) Protocol() (protocol uint8, known bool) {
	return p.protocol, p.flags&hasProtocol != 0
}

// Ports returns the transport ports, if the protocol has them and they are in
// this packet.
func (p *Packet) Ports() (src, dst uint16, known bool) {
	return p.srcPort, p.dstPort, p.flags&hasPorts != 0
}

// DSCP returns the differentiated services code point.
func (p *Packet) DSCP() uint8 {
	switch ip := p.Network(); {
	case p.flags&isIPv4 != 0:
		return ip[1] >> 2
	case p.flags&isIPv6 != 0:
		return (ip[0]&0x0f)<<2 | ip[1]>>6
	}
	return 0
}

// IsFragment reports whether the packet is any fragment of a datagram.
func (p *Packet) IsFragment() bool { return p.flags&isFragment != 0 }

// HasOptions reports whether the packet has IPv4 options or an IPv6
// hop-by-hop header: the headers that a router must act on.
func (p *Packet) HasOptions() bool { return p.flags&hasOptions != 0 }

// IsSourceRouted reports whether the packet has an IPv4 source route or an IPv6
// routing header with segments left, so that Dst may not be where it ends up.
func (p *Packet) IsSourceRouted() bool { return p.flags&isSourceRouted != 0 }

// IsEthernet reports whether the link header is Ethernet's. Only packets from a
// capture have another.
func (p *Packet) IsEthernet() bool { return p.flags&notEthernet == 0 }
