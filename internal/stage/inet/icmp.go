package inet

import (
	"net/netip"
	"time"

	"braid/packet"
)

// Problem is an ICMP error's type and code, for IPv4 and for IPv6.
type Problem struct{ V4, V6 [2]byte }

// These are the errors that braid makes itself.
var (
	NoRoute      = Problem{[2]byte{3, 0}, [2]byte{1, 0}}
	NoHost       = Problem{[2]byte{3, 1}, [2]byte{1, 3}}
	TooBig       = Problem{[2]byte{3, 4}, [2]byte{2, 0}}
	TimeExceeded = Problem{[2]byte{11, 0}, [2]byte{3, 0}}
)

// ICMPLen is the length of an error's own header.
const ICMPLen = 8

// A Reporter sends one error each errorInterval, in bursts of errorBurst.
const errorInterval, errorBurst = time.Millisecond, 50

// Reporter makes ICMP errors, for one goroutine.
type Reporter struct{ paidTo time.Time }

// Report turns p into the error for its sender, and reports whether it may. If from is
// the zero Addr, the error comes from p's destination.
func (r *Reporter) Report(p *packet.Packet, problem Problem, mtu int, from netip.Addr) bool {
	if !deservesError(p) || !r.mayAnswer() {
		return false
	}
	to := p.Src()
	header, longest, protocol, typeAndCode := IPv4Len, 576, uint8(ICMP), problem.V4
	if p.Version() == 6 {
		header, longest, protocol, typeAndCode = IPv6Len, 1280, ICMPv6, problem.V6
	}
	if !from.IsValid() {
		from = p.Dst()
	}
	if !p.Resize(header+ICMPLen, min(longest-header-ICMPLen-len(p.Network()), 0)) {
		return false
	}
	be.PutUint64(p.Network()[header:], uint64(be.Uint16(typeAndCode[:]))<<48|uint64(mtu))
	address(p, NewHeader(from, to, protocol))
	return true
}

// Readdress gives an error that QuoteOf can read another source.
func Readdress(p *packet.Packet, from netip.Addr) {
	protocol, _ := p.Protocol()
	address(p, NewHeader(from, p.Dst(), protocol))
}

func address(p *packet.Packet, h Header) {
	h.Write(p.Network(), 0)
	message, pseudo := p.Network()[h.Length:], uint16(0)
	if p.Reparse(); h.Length == IPv6Len {
		pseudo = p.PseudoSum()
	}
	clear(message[2:4])
	be.PutUint16(message[2:], ^packet.Sum(message, pseudo))
}

// QuoteOf returns the addresses of the packet that an ICMP error with a plain IP header is about.
func QuoteOf(p *packet.Packet) (src, dst netip.Addr, ok bool) {
	ip := p.Network()
	switch {
	case p.IsFragment():
	case p.Version() == 4 && len(ip) >= 2*IPv4Len+ICMPLen && ip[0] == 0x45 && ip[9] == ICMP && isError(ICMP, ip[IPv4Len]):
		quote := ip[IPv4Len+ICMPLen:]
		return netip.AddrFrom4([4]byte(quote[12:])), netip.AddrFrom4([4]byte(quote[16:])), true
	case p.Version() == 6 && len(ip) >= 2*IPv6Len+ICMPLen && ip[6] == ICMPv6 && isError(ICMPv6, ip[IPv6Len]):
		quote := ip[IPv6Len+ICMPLen:]
		return netip.AddrFrom16([16]byte(quote[8:])), netip.AddrFrom16([16]byte(quote[24:])), true
	}
	return src, dst, false
}

func isError(protocol, kind uint8) bool {
	return protocol == ICMP && kind != 0 && kind != 8 && kind < 13 || protocol == ICMPv6 && kind < 128
}

// deservesError is false where RFC 1812 (4.3.2.7) and RFC 4443 (2.4) forbid one.
func deservesError(p *packet.Packet) bool {
	if src := p.Src(); !src.IsGlobalUnicast() || p.Version() == 4 && be.Uint16(p.Network()[6:])&0x1fff != 0 {
		return false
	}
	protocol, _ := p.Protocol()
	return len(p.Transport()) == 0 || !isError(protocol, p.Transport()[0])
}

func (r *Reporter) mayAnswer() bool {
	now := time.Now()
	if r.paidTo.After(now) {
		return false
	}
	if earliest := now.Add(-errorBurst * errorInterval); r.paidTo.Before(earliest) {
		r.paidTo = earliest
	}
	r.paidTo = r.paidTo.Add(errorInterval)
	return true
}
