package esp

import (
	"braid/internal/stage/inet"
	"braid/packet"
	"braid/workers"
)

// Decrypter is the stage that takes packets out of the tunnels of a group. It must
// get only their own ESP packets.
type Decrypter struct {
	receivers []inbound
	first     uint16
	host      Host
	// filter applies the router's other rules to the packets that are still to be forwarded.
	filter func(batch []*packet.Packet)
	// flows hashes the inner packets, which are many flows where the outer were one.
	flows packet.Key
}

// inbound is a tunnel's place in a Decrypter.
type inbound struct {
	*Receiver
	tunnel *Tunnel
	// back is the tunnel's other direction, or nil.
	back *Sender
}

// Decrypter returns the stage for the inbound direction of tunnels that are open.
// filter has the last word on each inner packet.
func (k *Keyring) Decrypter(g Group, host Host, filter func(batch []*packet.Packet)) *Decrypter {
	d := &Decrypter{receivers: make([]inbound, len(g.Tunnels)), first: g.First, host: host, filter: filter}
	for i, t := range g.Tunnels {
		d.receivers[i] = inbound{k.Receiver(t), t, k.Sender(t)}
	}
	for i := range d.flows {
		d.flows[i] = random64()
	}
	return d
}

func (d *Decrypter) receiverOf(p *packet.Packet) *inbound { return &d.receivers[p.Subclass-d.first] }

// After implements workers.After. Only packets that were authenticated get
// here, so no other can move a window.
func (d *Decrypter) After(batch []*packet.Packet) {
	for i, p := range batch {
		r := d.receiverOf(p)
		if r.accept(p.Scratch, r.size) {
			r.counts.count(len(p.Network()))
		} else {
			p.Verdict = dropReplay
			r.counts.errors.Add(1)
		}
		if i+1 == len(batch) || batch[i+1].Subclass != p.Subclass {
			r.publish()
		}
	}
}

// NewProcessor implements workers.Stage.
func (d *Decrypter) NewProcessor(int) workers.Processor { return &decrypter{Decrypter: d} }

type decrypter struct {
	*Decrypter
	spare [MaxReassembled]byte // for Receiver.resync
}

func (d *decrypter) Process(batch []*packet.Packet) {
	var r *inbound
	var v view
	for i, p := range batch {
		if next := d.receiverOf(p); next != r {
			r, v = next, next.view()
		}
		if i+1 < len(batch) {
			fetchAhead(batch[i+1], &r.cipher, &d.receiverOf(batch[i+1]).cipher)
		}
		if p.Verdict = d.decrypt(r, p, &v); p.Verdict != packet.Forward && p.Verdict != dropDummy {
			r.counts.errors.Add(1)
		}
	}
	d.filter(batch)
}

// view is what a worker knows of a window during a run of packets.
type view struct{ top, failures uint64 }

func (r *Receiver) view() view { return view{r.published.Load(), r.failures.Load()} }

// unseal authenticates and decrypts an ESP packet in place, and returns its whole number.
func (r *Receiver) unseal(esp, spare []byte, v *view) (uint64, packet.Verdict) {
	seq, verdict, authentic := r.numberNear(esp, v.top), dropAuth, false
	if r.isStale(seq, v.top) {
		verdict = dropReplay // before the work of decrypting it
	}
	if r.wantsResync(v.failures) && len(esp) <= len(spare) {
		seq, authentic = r.resync(esp, spare, seq, v.failures)
		authentic = authentic && !r.isStale(seq, v.top)
	} else if verdict != dropReplay {
		authentic = r.open(esp, seq)
	}
	if !authentic {
		v.failures = r.failures.Add(1)
		return 0, verdict
	}
	if v.failures != 0 {
		r.failures.Store(0)
		v.failures = 0
	}
	return seq, packet.Forward
}

func (r *Receiver) isStale(seq, top uint64) bool { return seq == 0 || seq < top && top-seq >= r.size }

func (d *decrypter) decrypt(r *inbound, p *packet.Packet, v *view) packet.Verdict {
	if verdict := r.decrypt(p, p.Transport(), d.spare[:], v); verdict != packet.Forward {
		return verdict
	}
	if !r.tunnel.Receives(p) {
		return DropPolicy
	}
	if isSYN(p) && r.back != nil {
		clampMSS(p, r.back.MTU(d.host)) // the answers go that way
	}
	p.Parse(&d.flows)
	return packet.Forward
}

// decrypt leaves the inner packet, with its whole number in Scratch. esp is the end of the outer one.
func (r *Receiver) decrypt(p *packet.Packet, esp, spare []byte, v *view) (verdict packet.Verdict) {
	if len(esp) < shortest {
		return dropMalformed
	}
	if p.Scratch, verdict = r.unseal(esp, spare, v); verdict != packet.Forward {
		return verdict
	}
	return strip(p, esp)
}

var dropCongested = packet.NewDrop("esp_congested")

// These are the values of the ECN field (RFC 3168).
const ect1, ect0, congested, ecnMask = 1, 2, 3, 3

// carryECN carries the outer header's ECN field inwards (RFC 6040, 4.2).
func carryECN(p *packet.Packet, outer uint8) packet.Verdict {
	switch ip := p.Network(); {
	case outer == congested && !p.MarkCongested():
		return dropCongested
	case outer != ect1 || inet.TrafficClass(ip)&ecnMask != ect0:
	case p.Version() == 4:
		ip[1] ^= ect0 ^ ect1
		inet.Resum(ip)
	default:
		ip[1] ^= (ect0 ^ ect1) << 4
	}
	return packet.Forward
}
