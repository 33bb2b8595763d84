package classify

import (
	"encoding/binary"

	"braid/packet"
)

// field is a part of a packet that rules ask about. A table reads the first two,
// the first five or all, whichever is the least that its rules need.
type field int

const (
	src field = iota
	dst
	srcPort
	dstPort
	protocol
	dscp
	ingress
	allFields

	addressFields = dst + 1
	tupleFields   = protocol + 1
)

// The protocol field also says how much of the transport header a packet shows.
const (
	portsHidden    = 256 // is added to the protocol
	protocolHidden = 512
)

// table is the rules that can match one IP version.
type table struct {
	sets
	// fields is how many of the fields the look-up reads.
	fields field

	addresses4 [addressFields]tree[int32]
	addresses6 [addressFields]tree6
	ports      [2]portTable
	protocols  [protocolHidden + 1]set
	dscps      [64]set
	ingresses  []set // by the number of the arrival
	arrivals   *arrivals
}

// probe is one packet on its way through the look-up.
type probe struct {
	sets [allFields]set
	// index is the packet's place in its batch.
	index uint32
	// keys has the IPv4 addresses, in the low 32 bits, or the upper halves of the IPv6
	// addresses, in the form that a tree takes. lows has the lower halves.
	keys [addressFields]int64
	lows [addressFields]uint64
}

var be = binary.BigEndian

// lookUp4 classifies the batch's IPv4 packets, and returns their number.
func (t *table) lookUp4(batch []*packet.Packet, classes []uint16, probes []probe) int {
	n := read4(batch, probes)
	if n > 0 {
		search32(&t.addresses4[src], src, probes, n)
		search32(&t.addresses4[dst], dst, probes, n)
		t.finish(batch, classes, probes[:n])
	}
	return n
}

// lookUp6 classifies the batch's IPv6 packets.
func (t *table) lookUp6(batch []*packet.Packet, classes []uint16, probes []probe) {
	if n := read6(batch, probes); n > 0 {
		t.addresses6[src].search(src, probes, n)
		t.addresses6[dst].search(dst, probes, n)
		t.finish(batch, classes, probes[:n])
	}
}

// read4 starts a probe for each IPv4 packet, and returns their number.
func read4(batch []*packet.Packet, probes []probe) (n int) {
	for i, p := range batch {
		if p.Version() != 4 {
			continue
		}
		q := &probes[n]
		q.index = uint32(i)
		n++
		both := be.Uint64(p.Network()[12:20]) ^ (signBit32<<32 | signBit32)
		q.keys[src], q.keys[dst] = int64(both>>32), int64(both)
	}
	return n
}

// read6 starts a probe for each IPv6 packet, and returns their number.
func read6(batch []*packet.Packet, probes []probe) (n int) {
	for i, p := range batch {
		if p.Version() != 6 {
			continue
		}
		q := &probes[n]
		q.index = uint32(i)
		n++
		ip := (*[40]byte)(p.Network())
		q.keys[src], q.lows[src] = key64(be.Uint64(ip[8:])), be.Uint64(ip[16:])
		q.keys[dst], q.lows[dst] = key64(be.Uint64(ip[24:])), be.Uint64(ip[32:])
	}
	return n
}

// finish looks up the fields that both IP versions share, and picks the rule.
func (t *table) finish(batch []*packet.Packet, classes []uint16, probes []probe) {
	if t.fields > addressFields {
		t.readTransport(batch, probes)
	}
	if t.fields > tupleFields {
		for i := range probes {
			q := &probes[i]
			p := batch[q.index]
			q.sets[dscp], q.sets[ingress] = t.dscps[p.DSCP()%64], t.ingresses[t.arrivals.of(p)]
		}
	}
	pick(&t.sets, t.fields, probes, classes)
}

func (t *table) readTransport(batch []*packet.Packet, probes []probe) {
	for i := range probes {
		q := &probes[i]
		p := batch[q.index]
		number, known := p.Protocol()
		from, to, shown := p.Ports()
		// Packets with and without ports come mixed, so a mask serves better than a
		// branch. Hidden ports get set 0, which leaves the protocol to decide.
		mask := -set(bit(shown))
		q.sets[srcPort], q.sets[dstPort] = t.ports[0].find(from)&mask, t.ports[1].find(to)&mask
		q.sets[protocol] = t.protocols[set(number)|portsHidden&^mask]
		if !known {
			q.sets[protocol] = t.protocols[protocolHidden]
		}
	}
}

// bit compiles to no branch.
func bit(b bool) int {
	if b {
		return 1
	}
	return 0
}
