package esp

import (
	"time"

	"braid/packet"
)

// icmpKind is a type and a code, for IPv4 and for IPv6.
type icmpKind struct{ v4, v6 [2]byte }

var (
	tooBig       = icmpKind{[2]byte{3, 4}, [2]byte{2, 0}}
	timeExceeded = icmpKind{[2]byte{11, 0}, [2]byte{3, 0}}
)

const (
	protoICMP, protoICMPv6 = 1, 58
	icmpLen                = 8
	// Each worker sends one error each errorInterval, in bursts of errorBurst.
	errorInterval, errorBurst = time.Millisecond, 50
)

// refuse turns p into the ICMP error for its sender, or else drops it. Linux
// cannot be asked to do it, since it might forward the packet in the clear.
func (e *encrypter) refuse(p *packet.Packet, kind icmpKind, mtu int, otherwise packet.Verdict) {
	if p.Verdict = otherwise; !deservesError(p) || !e.mayAnswer() {
		return
	}
	to, ipv6 := p.Src(), p.Version() == 6
	header, longest, protocol, typeAndCode := ipv4Len, 576, uint8(protoICMP), kind.v4
	if ipv6 {
		header, longest, protocol, typeAndCode = ipv6Len, 1280, protoICMPv6, kind.v6
	}
	from := e.host.Address(p.In, ipv6)
	if !from.IsValid() {
		from = p.Dst()
	}
	if !p.Resize(header+icmpLen, min(longest-header-icmpLen-len(p.Network()), 0)) {
		return
	}
	ip := newHeader(from, to, protocol)
	ip.write(p.Network(), 0)
	message := p.Network()[header:]
	be.PutUint64(message, uint64(be.Uint16(typeAndCode[:]))<<48|uint64(mtu))
	var pseudo uint16
	if p.Verdict = p.Reparse(); ipv6 {
		pseudo = p.PseudoSum()
	}
	be.PutUint16(message[2:], ^packet.Sum(message, pseudo))
}

// deservesError is false where RFC 1812 (4.3.2.7) and RFC 4443 (2.4) forbid one.
func deservesError(p *packet.Packet) bool {
	if src := p.Src(); !src.IsGlobalUnicast() || p.Version() == 4 && be.Uint16(p.Network()[6:])&0x1fff != 0 {
		return false
	}
	protocol, _ := p.Protocol()
	switch message := p.Transport(); {
	case protocol == protoICMP && len(message) > 0:
		return message[0] == 0 || message[0] == 8 || message[0] >= 13
	case protocol == protoICMPv6 && len(message) > 0:
		return message[0] >= 128
	}
	return true
}

func (e *encrypter) mayAnswer() bool {
	now := time.Now()
	if e.errorsPaidTo.After(now) {
		return false
	}
	if earliest := now.Add(-errorBurst * errorInterval); e.errorsPaidTo.Before(earliest) {
		e.errorsPaidTo = earliest
	}
	e.errorsPaidTo = e.errorsPaidTo.Add(errorInterval)
	return true
}
