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

// Encrypter is the stage that puts packets into a tunnel. One that cannot go
// comes out as the ICMP error for its sender.
type Encrypter struct {
	tunnel   *Tunnel
	sequence *sequence
	host     Host
	// routed says that a packet loses a hop on its way in.
	routed bool
}

// Before implements workers.Before. It numbers the packets in the order in
// which they will leave.
func (e *Encrypter) Before(batch []*packet.Packet) {
	for _, p := range batch {
		p.Scratch, p.Verdict = e.sequence.take(e.tunnel.ESN)
	}
}

// MTU returns the longest packet that the tunnel takes now.
func (e *Encrypter) MTU() int { return e.tunnel.innerMTU(e.host.PathMTU(e.tunnel.Remote)) }

// NewProcessor implements workers.Stage.
func (e *Encrypter) NewProcessor(int) workers.Processor {
	return &encrypter{Encrypter: e, cipher: newCipher(e.tunnel.Out, e.tunnel.ESN)}
}

type encrypter struct {
	*Encrypter
	cipher cipherState
	// errorsPaidTo limits the ICMP errors.
	errorsPaidTo time.Time
	_            [64]byte // keeps two workers' states off one cache line
}

func (e *encrypter) Process(batch []*packet.Packet) {
	mtu := e.MTU()
	for i, p := range batch {
		fetchAhead(batch, i)
		switch {
		case !e.tunnel.Sends(p):
			p.Verdict = DropPolicy
		case e.routed && forward.LastHop(p):
			e.refuse(p, timeExceeded, 0, dropTTL)
		case len(p.Network()) > mtu:
			e.refuse(p, tooBig, mtu, dropTooBig)
		default:
			p.Verdict = e.encrypt(p)
		}
	}
}

// fetchAhead has the next packet's payload on its way while this one is ciphered.
func fetchAhead(batch []*packet.Packet, i int) {
	if i+1 < len(batch) {
		prefetch.Bytes(batch[i+1].Bytes())
	}
}

func (e *encrypter) encrypt(p *packet.Packet) packet.Verdict {
	t, inner := e.tunnel, p.Network()
	length, class, next := len(inner), trafficClass(inner), byte(nextIPv4)
	if p.Version() == 6 {
		next = nextIPv6
	}
	if e.routed {
		forward.TakeHop(p)
	}
	padding := -(length + trailerLen) & 3
	if !p.Resize(t.outerLen()+headerLen+ivLen, padding+trailerLen+icvLen) {
		return dropTooBig
	}
	writeHeader(p.Network(), t.Local, t.Remote, Protocol, class)
	esp := p.Network()[t.outerLen():]
	be.PutUint64(esp, uint64(t.Out.SPI)<<32|p.Scratch&0xffffffff)
	be.PutUint64(esp[headerLen:], p.Scratch+e.sequence.ivOffset)
	plain := esp[headerLen+ivLen : len(esp)-icvLen]
	copy(plain[length:], "\x01\x02\x03"[:padding])
	plain[len(plain)-2], plain[len(plain)-1] = byte(padding), next
	nonce, aad := e.cipher.inputs(esp[headerLen:], p.Scratch)
	e.cipher.aead.Seal(plain[:0], nonce, plain, aad)
	p.Hash = t.Out.SPI * 0x9e3779b1 // one flow, and so one path
	return p.Reparse()
}
