package esp

import (
	"braid/internal/stage/inet"
	"braid/packet"
)

const (
	dontFragment, moreFragments = inet.DontFragment, 0x2000
	offsetMask                  = 0x1fff
	// minFragment keeps the number of a packet's fragments in bounds.
	minFragment = 480
	// maxFragment lets the pieces of a jumbo frame fit ordinary frames.
	maxFragment = 3700
)

// MayCut reports whether a packet may be fragmented, and is long enough to need it.
func MayCut(p *packet.Packet) bool {
	return p.Len() > minFragment && p.Version() == 4 && be.Uint16(p.Network()[6:])&dontFragment == 0
}

// Fragments returns the number of pieces that a packet must be cut into before
// it is encrypted: 1 if it fits or may not be cut.
func Fragments(p *packet.Packet, mtu int) int {
	ip := p.Network()
	if len(ip) <= mtu || !MayCut(p) || mtu < minFragment {
		return 1
	}
	header := len(ip) - len(p.Transport())
	size, data := pieceLen(mtu, header), int(be.Uint16(ip[2:]))-header
	if int(be.Uint16(ip[6:])&offsetMask)*8+data > 0xffff {
		return 1
	}
	return max((data+size-1)/size, 1)
}

// Fragment cuts a valid packet in pieces (RFC 791). It becomes the first, and
// rest, which are unused frames, the others.
func Fragment(p *packet.Packet, mtu int, rest []*packet.Packet) {
	ip, data := p.Network(), p.Transport()
	header := len(ip) - len(data)
	size, field := pieceLen(mtu, header), be.Uint16(ip[6:])
	for i, f := range rest {
		piece := data[(i+1)*size : min((i+2)*size, len(data))]
		f.CopyHeaders(p, len(piece))
		copy(f.Transport(), piece)
		blankUncopied(f.Network()[ipv4Len:header])
		if field += uint16(size / 8); i+1 < len(rest) {
			finishFragment(f, field|moreFragments)
		} else {
			finishFragment(f, field)
		}
	}
	p.Resize(0, size-len(data))
	finishFragment(p, be.Uint16(ip[6:])|moreFragments)
}

func finishFragment(f *packet.Packet, field uint16) {
	ip := f.Network()
	be.PutUint16(ip[2:], uint16(len(ip)))
	be.PutUint16(ip[6:], field)
	inet.Resum(ip)
	f.Verdict = f.Reparse()
}

// Pieces returns the number of fragments that an encrypted packet needs on a path.
func Pieces(p *packet.Packet, mtu int) int {
	switch ip := p.Network(); {
	case len(ip) <= mtu:
		return 1
	case p.Version() == 4:
		return (len(ip)-ipv4Len-1)/pieceLen(mtu, ipv4Len) + 1
	default:
		return (len(ip)-ipv6Len-1)/pieceLen(mtu, ipv6Len+fragmentHeaderLen) + 1
	}
}

func pieceLen(mtu, headers int) int { return (min(mtu, maxFragment) - headers) &^ 7 }

// Split cuts an encrypted packet into its Pieces (RFC 4303, 3.3.4). It becomes the first.
func Split(p *packet.Packet, mtu int, id uint32, rest []*packet.Packet) {
	if p.Version() == 4 {
		be.PutUint32(p.Network()[4:], id<<16)
		Fragment(p, mtu, rest)
		return
	}
	next, size := p.Network()[6], pieceLen(mtu, ipv6Len+fragmentHeaderLen)
	data := p.Transport()
	finish := func(f *packet.Packet, offset int, more uint64) {
		ip := f.Network()
		be.PutUint16(ip[4:], uint16(len(ip)-ipv6Len))
		ip[6] = inet.Fragment
		be.PutUint64(ip[ipv6Len:], uint64(next)<<56|(uint64(offset)|more)<<32|uint64(id))
		f.Verdict = f.Reparse()
	}
	for i, f := range rest {
		piece := data[(i+1)*size : min((i+2)*size, len(data))]
		f.CopyHeaders(p, fragmentHeaderLen+len(piece))
		copy(f.Transport()[fragmentHeaderLen:], piece)
		finish(f, (i+1)*size, uint64(min(len(rest)-1-i, 1)))
	}
	header := [ipv6Len]byte(p.Network())
	p.Resize(fragmentHeaderLen, size-len(data))
	copy(p.Network(), header[:])
	finish(p, 0, 1)
}

// blankUncopied replaces the options that only the first fragment has with no-ops.
func blankUncopied(options []byte) {
	const end, noOp, copied = 0, 1, 0x80
	for len(options) > 1 && options[0] != end {
		length := 1
		if options[0] != noOp {
			length = min(max(int(options[1]), 2), len(options))
		}
		if options[0]&copied == 0 {
			for i := range length {
				options[i] = noOp
			}
		}
		options = options[length:]
	}
}
