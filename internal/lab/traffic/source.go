package traffic

import (
	"encoding/binary"
	"net"
	"net/netip"
	"time"

	"braid/packet"
)

const (
	// HeaderLen is where the payload of a Source's IPv4 frames starts.
	HeaderLen = 14 + 20 + 8
	// MinSize6 is the length of the shortest IPv6 frame that has room for a stamp.
	MinSize6 = headerLen6 + StampLen

	headerLen6 = 14 + 40 + 8
)

var be = binary.BigEndian

// Pattern describes frames of UDP over IPv4, or over IPv6 if Src is such an
// address. The frames have no UDP checksum, so an IPv6 host would refuse them.
type Pattern struct {
	SrcMAC, DstMAC net.HardwareAddr
	// The flows take turns. Each has a source port of its own, and past 32,768
	// of them the source addresses count up from Src.
	Flows int
	Src   netip.Addr
	Dst   netip.AddrPort
	// Destinations, if there are any, take the place of Dst's address in turn.
	// Destinations6 does the same for IPv6.
	Destinations  []uint32
	Destinations6 [][16]byte
	// Sizes are the frame lengths, without the check sequence, used in turn.
	Sizes []int
}

// Source returns where a flow of IPv4 comes from.
func (p Pattern) Source(flow int) netip.AddrPort {
	src := p.Src.As4()
	be.PutUint32(src[:], be.Uint32(src[:])+uint32(flow>>15))
	return netip.AddrPortFrom(netip.AddrFrom4(src), uint16(flow)|0x8000)
}

// Source writes a Pattern's frames.
type Source struct {
	Pattern
	// Sent counts the frames.
	Sent uint64

	header       [HeaderLen]byte
	src, dst     uint32
	sum          uint32 // of the IP header's fixed fields
	flow, seq    uint32
	size, target int
	header6      *[headerLen6]byte // nil for IPv4
}

// NewSource returns a source at the start of the pattern.
func NewSource(p Pattern) *Source {
	if p.Src.Is6() {
		return newSource6(p)
	}
	s := &Source{Pattern: p, src: be.Uint32(p.Src.AsSlice()), dst: be.Uint32(p.Dst.Addr().AsSlice())}
	copy(s.header[:], p.DstMAC)
	copy(s.header[6:], p.SrcMAC)
	copy(s.header[12:], []byte{8, 0, 0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, 17})
	be.PutUint16(s.header[36:], p.Dst.Port())
	s.sum = uint32(packet.Sum(s.header[14:34], 0))
	return s
}

func newSource6(p Pattern) *Source {
	header := new([headerLen6]byte)
	copy(header[:], p.DstMAC)
	copy(header[6:], p.SrcMAC)
	copy(header[12:], []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, 17, 64})
	copy(header[22:], p.Src.AsSlice())
	copy(header[38:], p.Dst.Addr().AsSlice())
	be.PutUint16(header[56:], p.Dst.Port())
	return &Source{Pattern: p, src: be.Uint32(header[34:]), header6: header}
}

// Next writes the next frame's headers and stamp, at the given offset in p's frame.
func (s *Source) Next(p *packet.Packet, offset int, now time.Duration) {
	if s.header6 != nil {
		s.next6(p, offset, now)
		return
	}
	size, src, dst := s.Sizes[s.size], s.src+s.flow>>15, s.dst
	if len(s.Destinations) > 0 {
		dst = s.Destinations[s.target]
		if s.target++; s.target == len(s.Destinations) {
			s.target = 0
		}
	}
	sum := s.sum + uint32(size-14) + src>>16 + src&0xffff + dst>>16 + dst&0xffff
	sum = sum>>16 + sum&0xffff
	frame := (*[HeaderLen + StampLen]byte)(p.Reset(offset, size))
	*(*[HeaderLen]byte)(frame[:]) = s.header
	be.PutUint16(frame[16:], uint16(size-14))
	be.PutUint16(frame[24:], ^uint16(sum>>16+sum))
	be.PutUint64(frame[26:], uint64(src)<<32|uint64(dst))
	be.PutUint16(frame[34:], uint16(s.flow)|0x8000)
	be.PutUint16(frame[38:], uint16(size-34))
	Stamp(frame[HeaderLen:], s.flow, s.seq, now)
	s.advance()
}

func (s *Source) next6(p *packet.Packet, offset int, now time.Duration) {
	size := s.Sizes[s.size]
	frame, header := (*[MinSize6]byte)(p.Reset(offset, size)), *s.header6
	*(*[headerLen6]byte)(frame[:]) = header
	be.PutUint16(frame[18:], uint16(size-54))
	be.PutUint32(frame[34:], s.src+s.flow>>15)
	if len(s.Destinations6) > 0 {
		*(*[16]byte)(frame[38:]) = s.Destinations6[s.target]
		if s.target++; s.target == len(s.Destinations6) {
			s.target = 0
		}
	}
	be.PutUint16(frame[54:], uint16(s.flow)|0x8000)
	be.PutUint16(frame[58:], uint16(size-54))
	Stamp(frame[headerLen6:], s.flow, s.seq, now)
	s.advance()
}

func (s *Source) advance() {
	s.Sent++
	if s.size++; s.size == len(s.Sizes) {
		s.size = 0
	}
	if s.flow++; int(s.flow) >= s.Flows {
		s.flow, s.seq = 0, s.seq+1
	}
}

// Matches reports whether a frame is UDP over IPv4 to the pattern's port.
func (p *Pattern) Matches(frame []byte) bool {
	return len(frame) >= HeaderLen && be.Uint16(frame[12:]) == 0x0800 && frame[23] == 17 && be.Uint16(frame[36:]) == p.Dst.Port()
}
