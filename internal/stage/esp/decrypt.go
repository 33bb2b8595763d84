package esp

import (
	"crypto/rand"
	"encoding/binary"

	"braid/packet"
	"braid/workers"
)

// Decrypter is the stage that takes packets out of a tunnel. It must get only
// those that the tunnel owns.
type Decrypter struct {
	tunnel *Tunnel
	window *window
	// filter returns the fate of an inner packet under the router's other rules.
	filter func(*packet.Packet) packet.Verdict
	// flows hashes the inner packets, which are many flows where the outer were one.
	flows packet.Key
}

func newDecrypter(t *Tunnel, w *window, filter func(*packet.Packet) packet.Verdict) *Decrypter {
	d := &Decrypter{tunnel: t, window: w, filter: filter}
	_ = binary.Read(rand.Reader, be, &d.flows) // never fails
	return d
}

// After implements workers.After. Only packets that were authenticated get
// here, so no other can move the window.
func (d *Decrypter) After(batch []*packet.Packet) {
	for _, p := range batch {
		if !d.window.accept(p.Scratch, uint64(d.tunnel.Window)) {
			p.Verdict = dropReplay
		}
	}
	d.window.publish()
}

// NewProcessor implements workers.Stage.
func (d *Decrypter) NewProcessor(int) workers.Processor {
	return &decrypter{Decrypter: d, cipher: newCipher(d.tunnel.In, d.tunnel.ESN)}
}

type decrypter struct {
	*Decrypter
	cipher cipherState
	_      [64]byte // keeps two workers' states off one cache line
}

func (d *decrypter) Process(batch []*packet.Packet) {
	top := d.window.published.Load()
	for i, p := range batch {
		fetchAhead(batch, i)
		if p.Verdict = d.decrypt(p, top); p.Verdict == packet.Forward {
			p.Verdict = d.filter(p)
		}
	}
}

func (d *decrypter) decrypt(p *packet.Packet, top uint64) packet.Verdict {
	esp := p.Transport()
	if len(esp) < headerLen+ivLen+trailerLen+icvLen {
		return dropMalformed
	}
	seq := uint64(be.Uint32(esp[4:]))
	// The high half is not sent. Take the number nearest to the latest.
	if distance := int64(int32(uint32(seq) - uint32(top))); d.tunnel.ESN && (distance >= 0 || uint64(-distance) <= top) {
		seq = top + uint64(distance)
	}
	if seq == 0 || seq < top && top-seq >= uint64(d.tunnel.Window) {
		return dropReplay // before the work of decrypting it
	}
	sealed := esp[headerLen+ivLen:]
	nonce, aad := d.cipher.inputs(esp[headerLen:], seq)
	plain, err := d.cipher.aead.Open(sealed[:0], nonce, sealed, aad)
	if err != nil {
		return dropAuth
	}
	padding, next := int(plain[len(plain)-2]), plain[len(plain)-1]
	length := len(plain) - trailerLen - padding
	switch {
	case next == nextNone:
		return dropDummy
	case length < ipv4Len || (next != nextIPv4 || plain[0]>>4 != 4) && (next != nextIPv6 || plain[0]>>4 != 6):
		return dropMalformed
	}
	for i, b := range plain[length:][:padding] {
		if int(b) != i+1 {
			return dropMalformed
		}
	}
	congested := trafficClass(p.Network())&3 == 3
	p.Resize(len(sealed)-len(p.Network()), length-len(sealed))
	if p.Reparse() != packet.Forward || !p.Validate() {
		return dropMalformed
	}
	if !d.tunnel.Receives(p) {
		return DropPolicy
	}
	p.Parse(&d.flows)
	if p.Scratch = seq; congested {
		return markCongested(p)
	}
	return packet.Forward
}

var dropCongested = packet.NewDrop("esp_congested")

// markCongested carries an ECN mark inwards (RFC 6040, 4.2).
func markCongested(p *packet.Packet) packet.Verdict {
	switch ip := p.Network(); {
	case trafficClass(ip)&3 == 0:
		return dropCongested
	case p.Version() == 4:
		ip[1] |= 3
		resum(ip)
	default:
		ip[1] |= 3 << 4
	}
	return packet.Forward
}
