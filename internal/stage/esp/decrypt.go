package esp

import (
	"crypto/rand"
	"encoding/binary"

	"braid/packet"
	"braid/workers"
)

// Decrypter is the stage that takes packets out of the tunnels of a group. It must
// get only their own ESP packets.
type Decrypter struct {
	receivers []receiver
	first     uint16
	// filter applies the router's other rules to the packets that are still to be forwarded.
	filter func(batch []*packet.Packet)
	// flows hashes the inner packets, which are many flows where the outer were one.
	flows packet.Key
}

// receiver is a tunnel's inbound direction.
type receiver struct {
	cipher
	window *window
	size   uint64 // of the window
	tunnel *Tunnel
}

// Decrypter returns the stage for the inbound direction of tunnels that are open.
// filter has the last word on each inner packet.
func (k *Keyring) Decrypter(g Group, filter func(batch []*packet.Packet)) (*Decrypter, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	d := &Decrypter{receivers: make([]receiver, len(g.Tunnels)), first: g.First, filter: filter}
	for i, t := range g.Tunnels {
		c, err := newCipher(t, t.In)
		if err != nil {
			return nil, err
		}
		d.receivers[i] = receiver{c, k.in[inName(t)].window, uint64(t.Window), t}
	}
	return d, binary.Read(rand.Reader, be, &d.flows)
}

func (d *Decrypter) receiverOf(p *packet.Packet) *receiver { return &d.receivers[p.Subclass-d.first] }

// After implements workers.After. Only packets that were authenticated get
// here, so no other can move a window.
func (d *Decrypter) After(batch []*packet.Packet) {
	for i, p := range batch {
		r := d.receiverOf(p)
		if !r.window.accept(p.Scratch, r.size) {
			p.Verdict = dropReplay
		}
		if i+1 == len(batch) || batch[i+1].Subclass != p.Subclass {
			r.window.publish()
		}
	}
}

// NewProcessor implements workers.Stage.
func (d *Decrypter) NewProcessor(int) workers.Processor { return d }

// Process implements workers.Processor.
func (d *Decrypter) Process(batch []*packet.Packet) {
	var r *receiver
	var top uint64
	for i, p := range batch {
		if next := d.receiverOf(p); next != r {
			r, top = next, next.window.published.Load()
		}
		if i+1 < len(batch) {
			fetchAhead(batch[i+1], &r.cipher, &d.receiverOf(batch[i+1]).cipher)
		}
		p.Verdict = d.decrypt(r, p, top)
	}
	d.filter(batch)
}

func (d *Decrypter) decrypt(r *receiver, p *packet.Packet, top uint64) packet.Verdict {
	esp := p.Transport()
	if len(esp) < headerLen+ivLen+trailerLen+icvLen {
		return dropMalformed
	}
	seq := uint64(be.Uint32(esp[4:]))
	// The high half is not sent. Take the number nearest to the latest.
	if distance := int64(int32(uint32(seq) - uint32(top))); r.esn && (distance >= 0 || uint64(-distance) <= top) {
		seq = top + uint64(distance)
	}
	if seq == 0 || seq < top && top-seq >= r.size {
		return dropReplay // before the work of decrypting it
	}
	sealed := esp[headerLen+ivLen:]
	var in inputs
	if !r.key.Open(&in.nonce, in.fill(&r.cipher, esp[headerLen:], seq), sealed) {
		return dropAuth
	}
	plain := sealed[:len(sealed)-icvLen]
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
	outer := trafficClass(p.Network()) & ecnMask
	p.Resize(len(sealed)-len(p.Network()), length-len(sealed))
	if p.Reparse() != packet.Forward || !p.Validate() {
		return dropMalformed
	}
	if !r.tunnel.Receives(p) {
		return DropPolicy
	}
	p.Parse(&d.flows)
	p.Scratch = seq
	return carryECN(p, outer)
}

var dropCongested = packet.NewDrop("esp_congested")

// These are the values of the ECN field (RFC 3168).
const ect1, ect0, congested, ecnMask = 1, 2, 3, 3

// carryECN carries the outer header's ECN field inwards (RFC 6040, 4.2).
func carryECN(p *packet.Packet, outer uint8) packet.Verdict {
	switch ip := p.Network(); {
	case outer == congested && !p.MarkCongested():
		return dropCongested
	case outer != ect1 || trafficClass(ip)&ecnMask != ect0:
	case p.Version() == 4:
		ip[1] ^= ect0 ^ ect1
		resum(ip)
	default:
		ip[1] ^= (ect0 ^ ect1) << 4
	}
	return packet.Forward
}
