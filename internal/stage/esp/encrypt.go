package esp

import (
	"net/netip"

	"braid/internal/base/prefetch"
	"braid/internal/base/trail"
	"braid/internal/stage/inet"
	"braid/packet"
	"braid/workers"
)

// Host is what a tunnel must know of the router around it.
type Host interface {
	// PathMTU returns the longest packet that can be sent from one of the host's addresses.
	PathMTU(from, to netip.Addr) int
	// Address returns the host's address on the link that a packet came from, or the zero Addr.
	Address(p *packet.Packet) netip.Addr
}

// Encrypter is the stage that puts packets into the tunnels of a group. It must get
// only packets of their networks. One that cannot go comes out as the ICMP error for its sender.
type Encrypter struct {
	senders []outbound
	first   uint16
	host    Host
	// routed says that a packet loses a hop on its way in.
	routed, checks bool
	// splits says that a packet may be turned back to be fragmented after its encryption.
	splits bool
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

// AllowSplits lets IPv6 packets of up to 1280 bytes into a tunnel whose path is too narrow for them.
// Call it before the stage runs.
func (e *Encrypter) AllowSplits() { e.splits = true }

// hopped, in Packet.Out, tells a worker what the Trail would at the cost of a cache miss.
const hopped = 0xff

func noteHop(p *packet.Packet) {
	if p.Trail.Has(trail.Hopped) {
		p.Out = hopped
	}
}

func (e *Encrypter) senderOf(p *packet.Packet) *outbound { return &e.senders[p.Subclass-e.first] }

const mostAhead = 64

// gather lists a part of each packet's tunnel, so that a hub's cache misses can overlap.
func gather[T any](e *Encrypter, parts []*T, batch []*packet.Packet, part func(*outbound) *T) []*T {
	if len(e.senders) > 1 {
		for _, p := range batch[:min(len(batch), cap(parts))] {
			parts = append(parts, part(e.senderOf(p)))
		}
	}
	return parts
}

// Before implements workers.Before. It numbers the packets in the order in
// which they will leave.
func (e *Encrypter) Before(batch []*packet.Packet) {
	var ahead [mostAhead]*sequence
	prefetch.Read(gather(e, ahead[:0], batch, func(s *outbound) *sequence { return s.sequence }))
	for _, p := range batch {
		s := e.senderOf(p)
		noteHop(p)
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
	reporter inet.Reporter
	ahead    [mostAhead]*Sender
	_        [64]byte // keeps two workers' states off one cache line
}

func (e *encrypter) Process(batch []*packet.Packet) {
	var s *outbound
	var mtu int
	prefetch.Read(gather(e.Encrypter, e.ahead[:0], batch, func(s *outbound) *Sender { return s.Sender }))
	for i, p := range batch {
		if next := e.senderOf(p); next != s {
			s, mtu = next, next.MTU(e.host)
		}
		if i+1 < len(batch) {
			next := e.senderOf(batch[i+1])
			if fetchAhead(batch[i+1], &s.cipher, &next.cipher); next != s {
				prefetch.Read([]*int{&next.outer.ip.Length, &next.outer.length, &next.path.limit}) // the lines after the key
			}
		}
		takesHop, narrow := e.routed && p.Out != hopped, e.splits && mtu < leastMTU6
		longest := mtu
		if narrow && p.Version() == 6 {
			longest = leastMTU6
		}
		switch {
		case e.checks && !s.tunnel.Sends(p):
			p.Verdict = DropPolicy
		case takesHop && inet.LastHop(p):
			e.refuse(p, inet.TimeExceeded, 0, dropTTL)
		case len(p.Network()) > longest:
			e.refuse(p, inet.TooBig, longest, dropTooBig)
		default:
			if p.Verdict = s.encrypt(p, mtu, takesHop); p.Verdict == packet.Forward {
				if narrow {
					s.turnBack(p, e.host)
				}
				continue
			}
		}
		s.counts.errors.Add(1)
	}
}

// refuse turns p into the ICMP error for its sender, or else drops it. Linux
// cannot be asked to do it, since it might forward the packet in the clear.
func (e *encrypter) refuse(p *packet.Packet, problem inet.Problem, mtu int, otherwise packet.Verdict) {
	from := e.host.Address(p)
	if p.Trail.Has(trail.Captured) {
		from = netip.Addr{} // the sender may be the host, which takes nothing from its own address
	}
	switch {
	case !e.reporter.Report(p, problem, mtu, from):
		p.Verdict = otherwise
	case p.Trail.Decrypted():
		p.Verdict, p.Trail = inet.Again, trail.Trail{Flags: trail.Error}
	default:
		p.Trail.Flags = trail.Error
	}
}

// turnBack has an encrypted packet fragmented by the dispatcher, which alone has spare
// frames. On a narrow path all packets go that way, so that none overtakes another.
func (s *Sender) turnBack(p *packet.Packet, host Host) {
	p.Verdict, p.Scratch, p.Trail = inet.Again, uint64(s.PathMTU(host)), trail.Trail{Flags: trail.Sealed}
}

// fetchAhead has the next packet's payload and key on their way while this one is ciphered.
func fetchAhead(p *packet.Packet, current, next *cipher) {
	if prefetch.Bytes(p.Bytes()); next != current {
		next.key.Prefetch()
	}
}

// encrypt puts a packet into the association, under the number in its Scratch.
func (s *Sender) encrypt(p *packet.Packet, mtu int, takesHop bool) packet.Verdict {
	if isSYN(p) {
		clampMSS(p, mtu)
	}
	if takesHop {
		inet.TakeHop(p)
	}
	p.Hash = s.spi * 0x9e3779b1 // one flow, and so one path
	return s.seal(p, &s.outer, p.Scratch, p.Scratch+s.ivOffset)
}
