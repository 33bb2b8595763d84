package traffic

import (
	"encoding/binary"
	"net"
	"net/netip"
	"time"

	"braid/packet"
)

// HeaderLen is where the payload of a Source's frames starts.
const HeaderLen = 14 + 20 + 8

var be = binary.BigEndian

// Pattern describes frames of UDP over IPv4.
type Pattern struct {
	SrcMAC, DstMAC net.HardwareAddr
	// The flows take turns. Each has a source port of its own, and past 32,768
	// of them the source addresses count up from Src.
	Flows int
	Src   netip.Addr
	Dst   netip.AddrPort
	// Destinations, if there are any, take the place of Dst's address in turn.
	Destinations []uint32
	// Sizes are the frame lengths, without the check sequence, used in turn.
	Sizes []int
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
}

// NewSource returns a source at the start of the pattern.
func NewSource(p Pattern) *Source {
	s := &Source{Pattern: p, src: be.Uint32(p.Src.AsSlice()), dst: be.Uint32(p.Dst.Addr().AsSlice())}
	copy(s.header[:], p.DstMAC)
	copy(s.header[6:], p.SrcMAC)
	copy(s.header[12:], []byte{8, 0, 0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, 17})
	be.PutUint16(s.header[36:], p.Dst.Port())
	s.sum = uint32(packet.Sum(s.header[14:34], 0))
	return s
}

// Next writes the next frame's headers and stamp, at the given offset in p's frame.
func (s *Source) Next(p *packet.Packet, offset int, now time.Duration) {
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
