package esp

import (
	"net/netip"
	"time"

	"braid/internal/base/prefetch"
	"braid/internal/stage/forward"
	"braid/packet"
	"braid/workers"
)

// Host is what a tunnel must know of the router around it.
type Host interface {
	// PathMTU returns the longest packet that can be sent to addr.
	PathMTU(addr netip.Addr) int
	// Address returns one of a port's addresses, or the zero Addr.
	Address(port uint8, ipv6 bool) netip.Addr
}

// Encrypter is the stage that puts packets into the tunnels of a group. It must get
// only packets of their networks. One that cannot go comes out as the ICMP error for its sender.
type Encrypter struct {
	senders []outbound
	first   uint16
	host    Host
	// routed says that a packet loses a hop on its way in.
	routed, checks bool
}

// outbound is a tunnel's place in an Encrypter.
type outbound struct {
	*Sender
	tunnel *Tunnel
	// These repeat the Sender's, which saves the dispatcher a cache miss for each packet of a hub.
	*sequence
	esn bool
}

// Encrypter returns the stage for the outbound direction of tunnels that are open.
func (k *Keyring) Encrypter(g Group, host Host, routed bool) *Encrypter {
	e := &Encrypter{senders: make([]outbound, len(g.Tunnels)), first: g.First, host: host, routed: routed}
	for i, t := range g.Tunnels {
		s := k.Sender(t)
		e.senders[i] = outbound{s, t, s.sequence, s.esn}
	}
	return e
}

// CheckNetworks has the stage itself drop the packets that are not of their tunnel's
// networks. Call it before the stage runs.
func (e *Encrypter) CheckNetworks() { e.checks = true }

func (e *Encrypter) senderOf(p *packet.Packet) *outbound { return &e.senders[p.Subclass-e.first] }

// Before implements workers.Before. It numbers the packets in the order in
// which they will leave.
func (e *Encrypter) Before(batch []*packet.Packet) {
	for _, p := range batch {
		s := e.senderOf(p)
		if p.Scratch, p.Verdict = s.take(s.esn); p.Verdict == packet.Forward {
			s.counts.count(len(p.Network()))
		} else {
			s.counts.errors.Add(1)
		}
	}
}

// MTU returns the longest packet that p's tunnel takes now.
func (e *Encrypter) MTU(p *packet.Packet) int { return e.senderOf(p).MTU(e.host) }

// NewProcessor implements workers.Stage.
func (e *Encrypter) NewProcessor(int) workers.Processor { return &encrypter{Encrypter: e} }

type encrypter struct {
	*Encrypter
	// errorsPaidTo limits the ICMP errors.
	errorsPaidTo time.Time
	_            [64]byte // keeps two workers' states off one cache line
}

func (e *encrypter) Process(batch []*packet.Packet) {
	var s *outbound
	var mtu int
	for i, p := range batch {
		if next := e.senderOf(p); next != s {
			s, mtu = next, next.MTU(e.host)
		}
		if i+1 < len(batch) {
			fetchAhead(batch[i+1], &s.cipher, &e.senderOf(batch[i+1]).cipher)
		}
		switch {
		case e.checks && !s.tunnel.Sends(p):
			p.Verdict = DropPolicy
		case e.routed && forward.LastHop(p):
			e.refuse(p, timeExceeded, 0, dropTTL)
		case len(p.Network()) > mtu:
			e.refuse(p, tooBig, mtu, dropTooBig)
		default:
			if isSYN(p) {
				clampMSS(p, mtu)
			}
			if p.Verdict = e.encrypt(s.Sender, p); p.Verdict == packet.Forward {
				continue
			}
		}
		s.counts.errors.Add(1)
	}
}

// fetchAhead has the next packet's payload and key on their way while this one is ciphered.
func fetchAhead(p *packet.Packet, current, next *cipher) {
	if prefetch.Bytes(p.Bytes()); next != current {
		next.key.Prefetch()
	}
}

func (e *encrypter) encrypt(s *Sender, p *packet.Packet) packet.Verdict {
	inner := p.Network()
	length, class, next := len(inner), trafficClass(inner), byte(nextIPv4)
	if p.Version() == 6 {
		next = nextIPv6
	}
	if e.routed {
		forward.TakeHop(p)
	}
	padding := -(length + trailerLen) & 3
	if !p.Resize(s.outer.length+headerLen+ivLen, padding+trailerLen+icvLen) {
		return dropTooBig
	}
	s.outer.write(p.Network(), class)
	esp := p.Network()[s.outer.length:]
	be.PutUint64(esp, uint64(s.spi)<<32|p.Scratch&0xffffffff)
	be.PutUint64(esp[headerLen:], p.Scratch+s.ivOffset)
	plain := esp[headerLen+ivLen : len(esp)-icvLen]
	copy(plain[length:length+4], "\x01\x02\x03\x04") // the trailer and the tag overwrite what is not padding
	plain[len(plain)-2], plain[len(plain)-1] = byte(padding), next
	var in inputs
	s.key.Seal(&in.nonce, in.fill(&s.cipher, esp[headerLen:], p.Scratch), esp[headerLen+ivLen:])
	p.Hash = s.spi * 0x9e3779b1 // one flow, and so one path
	return p.Reparse()
}
