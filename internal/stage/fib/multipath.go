package fib

import (
	"encoding/binary"
	"math/bits"

	"github.com/dchest/siphash"
)

// Hashing is one family's multipath sysctls. braid computes the hash of
// fib_multipath_hash and rt6_multipath_hash, so a flow takes the hop that Linux gives it.
type Hashing struct {
	// Policy and Fields are fib_multipath_hash_policy and fib_multipath_hash_fields.
	Policy, Fields int
	Seed           uint32
	// UseNeighbours is fib_multipath_use_neigh.
	UseNeighbours bool
}

// SetHashing replaces a family's settings.
func (r *Routing) SetHashing(family int, h Hashing) { r.hashing[family].Store(&h) }

// The policies.
const byAddresses, byPorts, byInner, byFields = 0, 1, 2, 3

// These are the bits of Fields. Those for the inner packet follow in the same order.
const (
	fieldSrc = 1 << iota
	fieldDst
	fieldProtocol
	fieldLabel
	fieldSrcPort
	fieldDstPort

	innerShift = iota
	allFields  = 1<<innerShift - 1
	addresses  = fieldSrc | fieldDst
)

// Pick returns the hop that Linux would choose for a packet of a flow, or nil if
// braid cannot tell. ip is the packet, or nil if there is only the flow.
func (r *Routing) Pick(route *Route, f *Flow, ip []byte) *Hop {
	if len(route.Hops) == 1 {
		return &route.Hops[0]
	}
	h := r.hashing[Family(f.V6)].Load()
	hash, known := h.of(f, ip, f.V6 && r.Rules(1).AsksTransport)
	if !known && !f.Own {
		return nil
	}
	var first *Hop
	for i := range route.Hops {
		hop := &route.Hops[i]
		if (route.Group || h.UseNeighbours) && hop.Gateway != nil && hop.Gateway.Failed() {
			continue
		}
		if hash>>1 <= hop.bound {
			return hop
		}
		if first == nil {
			first = hop
		}
	}
	if first == nil {
		return &route.Hops[0]
	}
	return first
}

func (h *Hashing) of(f *Flow, ip []byte, dissected bool) (hash uint32, known bool) {
	var inner Flow
	switch h.Policy {
	case byAddresses:
		return h.ofAddresses(f, ip, dissected), true
	case byPorts:
		return h.sum(f, addresses|fieldProtocol|fieldSrcPort|fieldDstPort), !f.Vague
	case byInner:
		has, known := inner.readInner(ip)
		if has {
			f = &inner
		}
		if f.V6 {
			return h.sum(f, addresses|fieldProtocol|fieldLabel), known && !f.Vague
		}
		return h.sum(f, addresses), known
	case byFields:
		var outerHash, innerHash uint32
		if known = !f.Vague; h.Fields&allFields != 0 {
			outerHash = h.sum(f, h.Fields)
		}
		if h.Fields>>innerShift != 0 {
			has, sure := inner.readInner(ip)
			if known = known && sure; has {
				innerHash = h.sum(&inner, h.Fields>>innerShift)
			}
		}
		return jenkins(outerHash, innerHash), known
	}
	return 0, false
}

// ofAddresses hashes an ICMP error as the packet that it quotes.
func (h *Hashing) ofAddresses(f *Flow, ip []byte, dissected bool) uint32 {
	g := *f
	if quoted := quotedBy(ip); quoted != nil {
		if ip, dissected = quoted, false; f.V6 {
			g.Src.Load(quoted[8:])
			g.Dst.Load(quoted[24:])
			g.Label = be.Uint32(quoted) & 0xfffff
		} else {
			g.Src, g.Dst = bits4(be.Uint32(quoted[12:])), bits4(be.Uint32(quoted[16:]))
		}
	}
	if !f.V6 {
		return h.sum(&g, addresses)
	}
	// Here Linux takes the label in network order, unless it has dissected an ICMP packet for the rules.
	if ip != nil {
		g.Protocol = ip[6]
	}
	if !dissected || g.Protocol != protoICMPv6 {
		g.Label = bits.ReverseBytes32(g.Label)
	}
	return h.sum(&g, addresses|fieldProtocol|fieldLabel)
}

// quotedBy returns the IP header in an ICMP error, or nil.
func quotedBy(ip []byte) []byte {
	const icmpLen = 8
	switch {
	case len(ip) < 2*20+icmpLen:
	case ip[0]>>4 == 6:
		if len(ip) >= 2*40+icmpLen && ip[6] == protoICMPv6 && ip[40] >= 1 && ip[40] <= 4 {
			return ip[40+icmpLen:]
		}
	case ip[0] == 0x45 && ip[9] == protoICMP && be.Uint16(ip[6:])&0x1fff == 0:
		if kind := ip[20]; kind == 3 || kind == 4 || kind == 5 || kind == 11 || kind == 12 {
			return ip[20+icmpLen:]
		}
	}
	return nil
}

// readInner reads the packet inside IP or plain GRE. It is not sure of other encapsulations.
func (f *Flow) readInner(ip []byte) (has, sure bool) {
	if ip == nil {
		return false, true
	}
	payload, version := f.Read(ip), byte(4)
	switch {
	case payload == nil || !f.encapsulates():
		return false, !f.Vague
	case f.Protocol == protoIPv6:
		version = 6
	case f.Protocol == protoGRE && len(payload) >= 4:
		const checksumKeySequence = 0xb000
		flags, kind := be.Uint16(payload), be.Uint16(payload[2:])
		if flags&^checksumKeySequence != 0 || kind != 0x0800 && kind != 0x86dd {
			return false, false
		} else if kind == 0x86dd {
			version = 6
		}
		payload = payload[min(4+4*bits.OnesCount16(flags), len(payload)):]
	case f.Protocol != protoIPIP:
		return false, false
	}
	if len(payload) < 20 || payload[0]>>4 != version || version == 6 && len(payload) < 40 || version == 4 && payload[0]&0x0f < 5 {
		return false, false
	}
	outer := f.Label
	if f.Read(payload); f.V6 && f.Label == 0 {
		f.Label = outer // Linux's dissector keeps the last label that is set
	}
	return true, !f.Vague && !f.encapsulates()
}

func (f *Flow) encapsulates() bool {
	return f.Protocol == protoIPIP || f.Protocol == protoIPv6 || f.Protocol == protoGRE || f.Protocol == protoMPLS
}

// sum hashes the fields as they lie in a little-endian kernel's struct flow_keys,
// which has the lesser address and the lesser port first.
func (h *Hashing) sum(f *Flow, fields int) uint32 {
	const protocolAt, labelAt, portsAt, addressesAt = 2, 4, 28, 36
	var keys [72]byte
	var src, dst Bits
	var srcPort, dstPort uint16
	if fields&fieldSrc != 0 {
		src = f.Src
	}
	if fields&fieldDst != 0 {
		dst = f.Dst
	}
	if fields&fieldSrcPort != 0 {
		srcPort = bits.ReverseBytes16(f.SrcPort)
	}
	if fields&fieldDstPort != 0 {
		dstPort = bits.ReverseBytes16(f.DstPort)
	}
	if fields&fieldProtocol != 0 {
		keys[protocolAt] = f.Protocol
	}
	le, length := binary.LittleEndian, len(keys)
	if fields&fieldLabel != 0 {
		le.PutUint32(keys[labelAt:], f.Label)
	}
	le.PutUint32(keys[portsAt:], uint32(min(srcPort, dstPort))|uint32(max(srcPort, dstPort))<<16)
	if f.V6 {
		if dst[0] < src[0] || dst[0] == src[0] && dst[1] < src[1] {
			src, dst = dst, src
		}
		for i, word := range [...]uint64{src[0], src[1], dst[0], dst[1]} {
			be.PutUint64(keys[addressesAt+8*i:], word)
		}
	} else {
		a, b := bits.ReverseBytes32(src.Word()), bits.ReverseBytes32(dst.Word())
		le.PutUint64(keys[addressesAt:], uint64(min(a, b))|uint64(max(a, b))<<32)
		length -= 2 * (16 - 4)
	}
	key := uint64(h.Seed)<<32 | uint64(h.Seed)
	return max(uint32(siphash.Hash(key, key, keys[:length])), 1)
}

// jenkins is Bob Jenkins's lookup3 of two words, with Linux's starting value.
func jenkins(a, b uint32) uint32 {
	const start = 0xdeadbeef + 2<<2
	v := [3]uint32{a + start, b + start, start}
	for i, turn := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		to, from := (i+2)%3, (i+1)%3
		v[to] = (v[to] ^ v[from]) - bits.RotateLeft32(v[from], turn)
	}
	return v[2]
}
