package esp

import (
	"bytes"
	"hash/maphash"
	"time"

	"braid/internal/stage/inet"
	"braid/packet"
)

const (
	// MaxReassembled is the longest frame that a Reassembler gives back.
	MaxReassembled = 12_000
	// A datagram's hash picks one of the sets, where it takes the place of the oldest.
	reassemblySets, reassemblyWays = 32, 8
	// reassemblyLasts is short, since IPv4's 16 bits of identification soon come round again.
	reassemblyLasts = time.Second
	// headersRoom is for the link and IP headers of the first fragment.
	headersRoom       = 256
	fragmentHeaderLen = 8
)

var (
	// FragmentHeld is for a fragment whose bytes have been copied, so that its frame is free.
	FragmentHeld = packet.NewDrop("fragment_held")

	dropFragmentMalformed = packet.NewDrop("fragment_malformed")
	dropFragmentOverlap   = packet.NewDrop("fragment_overlap")
	dropFragmentTooBig    = packet.NewDrop("fragment_too_big")
)

// Reassembler puts fragments of either IP version together, in 3 MB of its own. It is
// for one goroutine.
type Reassembler struct {
	seed maphash.Seed
	sets [reassemblySets][reassemblyWays]datagram
	// lone is for an IPv6 fragment that is a whole datagram, which must meet no other (RFC 6946).
	lone datagram
}

type datagramID struct {
	addresses         [32]byte
	id                uint32
	version, protocol uint16
}

type datagram struct {
	id      datagramID
	inUse   bool
	expires time.Duration
	*contents
}

type contents struct {
	progress
	// buf has the data from headersRoom on, and the headers just before.
	buf [headersRoom + MaxReassembled]byte
}

type progress struct {
	// have counts the bytes of data, and end is the end of the furthest.
	have, end int
	hasLast   bool
	// link and headers are lengths, known once the first fragment has come.
	link, headers int
	ecn           uint8                           // a bit for each value that was seen
	blocks        [MaxReassembled/8/64 + 1]uint64 // a bit for each eight bytes
}

// piece is a fragment, taken apart.
type piece struct {
	id     datagramID
	offset int
	more   bool
	data   []byte
	// header is the length of the IP headers that the whole keeps. In IPv6, their byte
	// at nextAt must become next.
	header, nextAt int
	next           uint8
}

// NewReassembler allocates all that it will need.
func NewReassembler() *Reassembler {
	r, all := &Reassembler{seed: maphash.MakeSeed()}, make([]contents, reassemblySets*reassemblyWays+1)
	for i := range all[1:] {
		r.sets[i/reassemblyWays][i%reassemblyWays].contents = &all[i+1]
	}
	r.lone.contents = &all[0]
	return r
}

// Add takes a fragment that Parse has found well-formed. If that completes a datagram, it
// returns Forward and the whole frame, which is good until the next call. Otherwise it
// returns FragmentHeld, or the reason why the fragment was refused. It never keeps p.
func (r *Reassembler) Add(now time.Duration, p *packet.Packet) (frame []byte, _ packet.Verdict) {
	var f piece
	if !p.IsFragment() || !p.Validate() || !f.read(p) || len(f.data) == 0 || f.more && len(f.data)%8 != 0 {
		return nil, dropFragmentMalformed
	}
	link := p.Len() - len(p.Network())
	if link+f.header > headersRoom || link+f.header+f.offset+len(f.data) > MaxReassembled {
		return nil, dropFragmentTooBig
	}
	d := &r.lone
	if f.offset == 0 && !f.more {
		d.progress = progress{}
	} else {
		d = r.find(now, &f.id)
	}
	if d.repeats(&f) {
		return nil, dropFragmentOverlap
	}
	if !d.insert(&f) {
		d.inUse = false // RFC 5722
		return nil, dropFragmentOverlap
	}
	if d.ecn |= 1 << (inet.TrafficClass(p.Network()) & ecnMask); f.offset == 0 {
		d.link, d.headers = link, link+f.header
		if copy(d.buf[headersRoom-d.headers:headersRoom], p.Bytes()); f.nextAt != 0 {
			d.buf[headersRoom-f.header+f.nextAt] = f.next
		}
	}
	if !d.hasLast || d.have < d.end {
		return nil, FragmentHeld
	}
	d.inUse = false
	return d.finish()
}

func (f *piece) read(p *packet.Packet) bool {
	ip := p.Network()
	if f.id.version = uint16(p.Version()); f.id.version == 4 {
		field := be.Uint16(ip[6:])
		copy(f.id.addresses[:], ip[12:ipv4Len])
		f.id.id, f.id.protocol = uint32(be.Uint16(ip[4:])), uint16(ip[9])
		f.offset, f.more, f.header = int(field&offsetMask)*8, field&moreFragments != 0, int(ip[0]&0x0f)*4
		f.data = ip[f.header:]
		return true
	}
	const hopByHop, routing, destination = 0, 43, 60
	for f.nextAt, f.header = 6, ipv6Len; f.header+fragmentHeaderLen <= len(ip); {
		switch h := ip[f.header:]; ip[f.nextAt] {
		case hopByHop, routing, destination:
			f.nextAt, f.header = f.header, f.header+8+8*int(h[1])
		case inet.Fragment:
			copy(f.id.addresses[:], ip[8:ipv6Len])
			f.id.id, f.next = be.Uint32(h[4:]), h[0]
			f.offset, f.more, f.data = int(be.Uint16(h[2:])&^7), h[3]&1 != 0, h[fragmentHeaderLen:]
			return f.next != inet.Fragment
		default:
			return false
		}
	}
	return false
}

// find returns the datagram, which it starts if need be.
func (r *Reassembler) find(now time.Duration, id *datagramID) *datagram {
	set := &r.sets[maphash.Comparable(r.seed, *id)%reassemblySets]
	place := &set[0]
	for i := range set {
		d := &set[i]
		if d.inUse && now >= d.expires {
			d.inUse = false
		}
		if d.inUse && d.id == *id {
			return d
		}
		if place.inUse && (!d.inUse || d.expires < place.expires) {
			place = d
		}
	}
	place.id, place.inUse, place.expires, place.progress = *id, true, now+reassemblyLasts, progress{}
	return place
}

// held returns how many of a piece's blocks have come already, and how many it has.
func (c *contents) held(f *piece) (held, all int) {
	for b := f.offset / 8; b*8 < f.offset+len(f.data); b++ {
		held, all = held+int(c.blocks[b/64]>>(b%64)&1), all+1
	}
	return held, all
}

// repeats reports whether a piece is a mere duplicate, which does the datagram no harm.
func (c *contents) repeats(f *piece) bool {
	held, all := c.held(f)
	return held == all && f.offset+len(f.data) <= c.end && bytes.HasPrefix(c.buf[headersRoom+f.offset:], f.data)
}

// insert refuses a piece that overlaps another, or that disagrees about the end.
func (c *contents) insert(f *piece) bool {
	end := f.offset + len(f.data)
	if held, _ := c.held(f); held > 0 || c.hasLast && end > c.end || !f.more && (c.hasLast || end < c.end) {
		return false
	}
	for b := f.offset / 8; b*8 < end; b++ {
		c.blocks[b/64] |= 1 << (b % 64)
	}
	c.have += copy(c.buf[headersRoom+f.offset:], f.data)
	c.end, c.hasLast = max(c.end, end), c.hasLast || !f.more
	return true
}

func (c *contents) finish() ([]byte, packet.Verdict) {
	const notECT = 0
	frame := c.buf[headersRoom-c.headers : headersRoom+c.end]
	var mark uint8 // on any fragment is on the whole (RFC 3168, 5.3)
	if c.ecn&(1<<congested) != 0 {
		mark = congested
	}
	switch ip := frame[c.link:]; {
	case len(frame) > MaxReassembled:
		return nil, dropFragmentTooBig
	case mark != 0 && c.ecn&(1<<notECT) != 0:
		return nil, dropCongested
	case ip[0]>>4 == 4:
		ip[1] |= mark
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[6:], be.Uint16(ip[6:])&dontFragment)
		inet.Resum(ip)
	default:
		ip[1] |= mark << 4
		be.PutUint16(ip[4:], uint16(len(ip)-ipv6Len))
	}
	return frame, packet.Forward
}
