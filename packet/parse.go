package packet

import (
	"encoding/binary"
	"math"
	"math/bits"
	"math/rand/v2"
)

const (
	ethernetLen = 14
	ipv4Len     = 20
	ipv6Len     = 40

	etherIPv4   = 0x0800
	etherIPv6   = 0x86dd
	etherVLAN   = 0x8100
	etherQinQ   = 0x88a8
	etherQinQv1 = 0x9100
	maxTags     = 4

	protoHopByHop = 0
	protoTCP      = 6
	protoUDP      = 17
	protoDCCP     = 33
	protoRouting  = 43
	protoFragment = 44
	protoESP      = 50
	protoAH       = 51
	protoDstOpts  = 60
	protoSCTP     = 132
	protoUDPLite  = 136

	// maxExtensions bounds the work that one packet can ask of the dispatcher.
	maxExtensions = 8
)

var be = binary.BigEndian

// Key is the secret of the flow hash. Without it a sender cannot aim its flows
// at one worker or one queue.
type Key [4]uint64

// SetNetworkOffset says that the link header is not Ethernet and is n bytes
// long. With n equal to Len, the packet carries no IP.
func (p *Packet) SetNetworkOffset(n int) {
	p.network = uint16(min(n, p.Len(), math.MaxUint16))
	p.flags |= notEthernet
}

// Parse reads the headers and sets Hash. It returns Forward for a well-formed
// IP packet and otherwise the reason to drop it; whatever was readable is
// filled in all the same. It changes no byte of the packet.
func (p *Packet) Parse(key *Key) Verdict {
	b := p.Bytes()
	p.flags &= notEthernet
	// Most packets are whole, untagged IPv4 with no options.
	if len(b) >= ethernetLen+ipv4Len+4 && p.flags == 0 {
		h := (*[ethernetLen + ipv4Len + 4]byte)(b)
		total := int(be.Uint16(h[16:]))
		if be.Uint32(h[12:])>>8 == etherIPv4<<8|0x45 && be.Uint16(h[20:])&0x3fff == 0 && total >= ipv4Len+4 && total <= len(b)-ethernetLen {
			p.flags, p.network, p.transport, p.protocol = isIPv4|hasProtocol, ethernetLen, ipv4Len, h[23]
			p.Hash = key.finish(be.Uint64(h[26:]), p.readPorts(h[34:]), h[23])
			return Forward
		}
	}
	return p.parseAny(b, key)
}

func (p *Packet) parseAny(b []byte, key *Key) Verdict {
	p.Hash, p.transport = 0, 0
	version := uint8(0)
	if p.flags == 0 {
		at := ethernetLen
		for ; at <= len(b) && version == 0; at += 4 {
			p.network = uint16(at)
			switch be.Uint16(b[at-2:]) {
			case etherIPv4:
				version = 4
			case etherIPv6:
				version = 6
			case etherVLAN, etherQinQ, etherQinQv1:
				if at == ethernetLen+4*maxTags {
					return DropNotIP
				}
			default:
				return DropNotIP
			}
		}
		if version == 0 {
			p.network = uint16(len(b))
			return dropTruncated
		}
	}
	ip := b[p.network:]
	switch {
	case len(ip) == 0 && version == 0:
		return DropNotIP
	case len(ip) < ipv4Len:
		return dropTruncated
	case version != 0 && ip[0]>>4 != version:
		return dropBadHeader
	case ip[0]>>4 == 4:
		return p.parse4(ip, key)
	case ip[0]>>4 == 6:
		return p.parse6(ip, key)
	}
	return dropBadHeader
}

// Reparse reads the headers again after a stage has rewritten them, and makes
// an Ethernet header name the IP version that now follows it. Hash stays.
func (p *Packet) Reparse() Verdict {
	if ip := p.Network(); p.flags&notEthernet == 0 && p.network >= ethernetLen && len(ip) > 0 {
		etherType := uint16(etherIPv4)
		if ip[0]>>4 == 6 {
			etherType = etherIPv6
		}
		be.PutUint16(p.Bytes()[p.network-2:], etherType)
	}
	hash := p.Hash
	verdict := p.Parse(&Key{})
	p.Hash = hash
	return verdict
}

func (p *Packet) parse4(ip []byte, key *Key) Verdict {
	header, total := int(ip[0]&0x0f)*4, int(be.Uint16(ip[2:]))
	if header < ipv4Len {
		return dropBadHeader
	}
	if header > len(ip) {
		return dropTruncated
	}
	verdict := Forward
	switch {
	case total < header:
		verdict = dropBadHeader
	case total > len(ip):
		verdict = dropTruncated
	default:
		ip = ip[:total]
	}
	p.flags |= isIPv4 | hasProtocol
	p.protocol, p.transport = ip[9], uint16(header)
	if header > ipv4Len {
		p.flags |= hasOptions | sourceRouteIn(ip[ipv4Len:header])
	}
	fragment := be.Uint16(ip[6:]) & 0x3fff // the more-fragments bit and the offset
	var ports uint32
	if fragment&0x1fff == 0 {
		ports = p.readPorts(ip[header:])
	}
	if fragment != 0 {
		p.flags |= isFragment
		ports = 0
	}
	p.Hash = key.finish(be.Uint64(ip[12:]), ports, p.protocol)
	return verdict
}

func sourceRouteIn(options []byte) flags {
	const end, noOp, loose, strict = 0, 1, 131, 137
	for len(options) > 1 && options[0] != end {
		switch options[0] {
		case loose, strict:
			return isSourceRouted
		case noOp:
			options = options[1:]
		default:
			options = options[min(max(int(options[1]), 1), len(options)):]
		}
	}
	return 0
}

func (p *Packet) parse6(ip []byte, key *Key) Verdict {
	if len(ip) < ipv6Len {
		return dropTruncated
	}
	verdict := dropTruncated
	if total := ipv6Len + int(be.Uint16(ip[4:])); total <= len(ip) {
		ip, verdict = ip[:total], Forward
	}
	p.flags |= isIPv6
	if ip[6] == protoHopByHop {
		p.flags |= hasOptions
	}
	ports := p.walkExtensions(ip)
	protocol := p.protocol
	if p.flags&isFragment != 0 {
		ports, protocol = 0, 0 // later fragments may not show the protocol
	}
	addresses := mix(be.Uint64(ip[8:])^key[0], be.Uint64(ip[16:])^key[1]) ^
		mix(be.Uint64(ip[24:])^key[2], be.Uint64(ip[32:])^key[3])
	p.Hash = key.finish(addresses, ports, protocol)
	return verdict
}

// walkExtensions finds the transport header. A broken chain is no reason to
// drop: RFC 8200 leaves these headers to the destination.
func (p *Packet) walkExtensions(ip []byte) (ports uint32) {
	next, at, first := ip[6], ipv6Len, true
	for range maxExtensions + 1 {
		p.protocol, p.transport = next, uint16(at)
		if next != protoHopByHop && next != protoRouting && next != protoFragment && next != protoAH && next != protoDstOpts {
			p.flags |= hasProtocol
			if !first {
				return 0
			}
			return p.readPorts(ip[at:])
		}
		if !first || at+8 > len(ip) {
			return 0
		}
		length := 8 + 8*int(ip[at+1])
		switch next {
		case protoRouting:
			if ip[at+3] != 0 {
				p.flags |= isSourceRouted
			}
		case protoAH:
			length = 8 + 4*int(ip[at+1])
		case protoFragment:
			length, first = 8, be.Uint16(ip[at+2:])&^7 == 0
			p.flags |= isFragment
		}
		if at+length > min(len(ip), math.MaxUint16) {
			return 0
		}
		next, at = ip[at], at+length
	}
	return 0
}

// readPorts returns the four bytes that tell flows between two hosts apart.
func (p *Packet) readPorts(transport []byte) uint32 {
	if len(transport) < 4 {
		return 0
	}
	switch ports := be.Uint32(transport); p.protocol {
	case protoTCP, protoUDP, protoDCCP, protoSCTP, protoUDPLite:
		p.srcPort, p.dstPort = uint16(ports>>16), uint16(ports)
		p.flags |= hasPorts
		return ports
	case protoESP:
		return ports // the security parameter index
	}
	return 0
}

func (k *Key) finish(addresses uint64, ports uint32, protocol uint8) uint32 {
	h := mix(addresses^k[0], (uint64(ports)<<8|uint64(protocol))^k[1])
	return uint32(mix(h^k[2], 0x9e3779b97f4a7c15) >> 32)
}

func mix(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}

// NewKey derives a key from a seed, for runs that must repeat.
func NewKey(seed uint64) Key {
	r := rand.NewPCG(seed, seed)
	return Key{r.Uint64(), r.Uint64(), r.Uint64(), r.Uint64()}
}
