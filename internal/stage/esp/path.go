package esp

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"braid/internal/stage/inet"
	"braid/packet"
)

const (
	// pathMTULasts is how long a reported MTU is believed (RFC 1191, 6.3).
	pathMTULasts = 10 * time.Minute
	// No report takes a path below these, since anyone on the way can forge one.
	leastMTU4, leastMTU6 = 576, 1280
)

// path is the way to a peer.
type path struct {
	local, peer netip.Addr
	limit       int
	// learned is the MTU that a router on the way has reported, or 0.
	learned atomic.Int32

	mu      sync.Mutex // for the writers of learned
	expires time.Time
}

func (p *path) mtu(host Host) int {
	mtu := min(p.limit, host.PathMTU(p.local, p.peer))
	if learned := int(p.learned.Load()); learned != 0 {
		return min(mtu, learned)
	}
	return mtu
}

// lower reports whether the MTU is news. A report never raises it.
func (p *path) lower(mtu int, now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if known := int(p.learned.Load()); known != 0 && known <= mtu {
		return false
	}
	p.learned.Store(int32(mtu))
	p.expires = now.Add(pathMTULasts)
	return true
}

func (p *path) expire(now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.learned.Load() != 0 && !now.Before(p.expires) {
		p.learned.Store(0)
	}
}

// FindSender returns the association that sends to a peer with an SPI, or nil.
type FindSender func(peer netip.Addr, spi uint32) *Sender

// LearnPathMTU takes an ICMP or ICMPv6 message, from its type on. If that says that one of
// an association's packets was too big, and this is news, it returns the association.
func LearnPathMTU(message []byte, ipv6 bool, find FindSender, now time.Time) *Sender {
	r, ok := parseTooBig(message, ipv6)
	if !ok {
		return nil
	}
	if s := find(r.dst, r.spi); s != nil && s.path.local == r.src && s.path.lower(r.mtu, now) {
		return s
	}
	return nil
}

// tooBigReport is an MTU, and the ESP packet that exceeded it.
type tooBigReport struct {
	src, dst netip.Addr
	spi      uint32
	mtu      int
}

// parseTooBig leaves the checksum of ICMPv6 to the kernel, which has the pseudo-header.
func parseTooBig(message []byte, ipv6 bool) (r tooBigReport, ok bool) {
	if len(message) < inet.ICMPLen {
		return r, false
	}
	q, ok := parseQuote(message[inet.ICMPLen:])
	if !ok || q.dst.Is6() != ipv6 {
		return r, false
	}
	if ipv6 {
		r.mtu = int(be.Uint32(message[4:]))
		ok = message[0] == inet.TooBig.V6[0] && r.mtu >= leastMTU6 // RFC 8201, 4
	} else {
		if r.mtu = int(be.Uint16(message[6:])); r.mtu == 0 {
			r.mtu = plateauBelow(q.length)
		}
		r.mtu, ok = max(r.mtu, leastMTU4), [2]byte(message) == inet.TooBig.V4 && packet.Sum(message, 0) == 0xffff
	}
	esp := q.transport
	if q.protocol == inet.UDP {
		esp = esp[min(inet.UDPLen, len(esp)):]
	} else if q.protocol != Protocol {
		return r, false
	}
	if !ok || len(esp) < 4 || r.mtu >= q.length {
		return r, false
	}
	r.src, r.dst, r.spi = q.src, q.dst, be.Uint32(esp)
	return r, r.spi != 0 // which in UDP marks IKE
}

// plateauBelow guesses the MTU for a router that does not give it (RFC 1191, 5).
func plateauBelow(length int) int {
	for _, mtu := range []int{2002, 1492, 1280, 1006} {
		if mtu < length {
			return mtu
		}
	}
	return leastMTU4
}

// quote is the start of the packet that an ICMP error is about.
type quote struct {
	src, dst netip.Addr
	length   int // of the whole packet
	protocol uint8
	// transport is empty in a fragment other than the first.
	transport []byte
}

func parseQuote(ip []byte) (q quote, ok bool) {
	switch {
	case len(ip) >= ipv4Len && ip[0]>>4 == 4 && ip[0]&0x0f >= ipv4Len/4:
		q = quote{netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:])), int(be.Uint16(ip[2:])), ip[9], nil}
		if be.Uint16(ip[6:])&offsetMask == 0 {
			q.transport = ip[min(int(ip[0]&0x0f)*4, len(ip)):]
		}
	case len(ip) >= ipv6Len && ip[0]>>4 == 6:
		q = quote{netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:])), ipv6Len + int(be.Uint16(ip[4:])), ip[6], ip[ipv6Len:]}
		if rest := q.transport; q.protocol == inet.Fragment && len(rest) >= fragmentHeaderLen {
			if q.protocol, q.transport = rest[0], nil; be.Uint16(rest[2:])>>3 == 0 {
				q.transport = rest[fragmentHeaderLen:]
			}
		}
	}
	return q, q.dst.IsValid()
}
