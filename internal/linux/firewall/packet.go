package firewall

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"braid/internal/stage/track"
)

// Keys of the meta and rt expressions that x/sys lacks.
const (
	metaSecpath = 25 + iota
	metaInKind
	metaOutKind
	_
	_
	metaTime
	metaDay
	metaHour
	metaSlave
	metaSlaveName

	routeIPsec = 4
)

// header is what is known of a header.
type header struct {
	value, known [40]byte
	size         int
	// The tuple lies between these offsets.
	from, to int
}

func (h *header) fix(at int, value, known byte) { h.value[at], h.known[at] = value, known }

func (h *header) fixAll(at int, value []byte) {
	for i, b := range value {
		h.fix(at+i, b, 0xff)
	}
}

func addressBytes(a netip.Addr, room *[16]byte) []byte {
	if *room = a.As16(); a.Is4() {
		return room[12:]
	}
	return room[:]
}

func (w *walk) networkHeader(h *header) {
	if w.family == ipv4 {
		h.size, h.from, h.to = 20, 12, 20
		h.fix(0, 0x45, 0xff)
		h.fix(6, 0, 0x3f)
		h.fix(7, 0, 0xff)
		h.fix(9, w.tuple.Protocol, 0xff)
	} else {
		h.size, h.from, h.to = 40, 8, 40
		h.fix(0, 0x60, 0xf0)
		h.fix(6, w.tuple.Protocol, 0xff)
	}
	if w.survey == 0 {
		var room [16]byte
		h.fixAll(h.from, addressBytes(w.tuple.Src.Addr(), &room))
		h.fixAll((h.from+h.to)/2, addressBytes(w.tuple.Dst.Addr(), &room))
	}
}

func (w *walk) hasPorts() bool { return w.tuple.Protocol == track.TCP || w.tuple.Protocol == track.UDP }

const plainFlags, plainFlagsMask = 0x10, 0x37

func (w *walk) transportHeader(h *header) {
	if h.size = 8; !w.hasPorts() {
		return
	}
	if h.to = 4; w.survey == 0 {
		src, dst := w.tuple.Src.Port(), w.tuple.Dst.Port()
		h.fixAll(0, []byte{byte(src >> 8), byte(src), byte(dst >> 8), byte(dst)})
	}
	if w.tuple.Protocol == track.TCP {
		h.size = 20
		h.fix(13, plainFlags, plainFlagsMask)
	}
}

func payload(a attributes) step {
	if !a.has(unix.NFTA_PAYLOAD_DREG) {
		return perPacket("rewrites packets")
	}
	to, base := a.register(unix.NFTA_PAYLOAD_DREG), a.number(unix.NFTA_PAYLOAD_BASE)
	at, n := a.number(unix.NFTA_PAYLOAD_OFFSET), a.size(unix.NFTA_PAYLOAD_LEN)
	return func(w *walk) bool { return w.payload(to, base, at, n) }
}

func (w *walk) payload(to, base, at, n int) bool {
	var h header
	what := "the packet's contents"
	switch {
	case w.tagged:
	case base == unix.NFT_PAYLOAD_LL_HEADER:
		what = "the Ethernet header"
	case base == unix.NFT_PAYLOAD_NETWORK_HEADER:
		w.networkHeader(&h)
		what = "a field of the IP header, such as the TTL, length or DSCP"
	case base == unix.NFT_PAYLOAD_TRANSPORT_HEADER:
		if w.transportHeader(&h); at+n <= h.size {
			what = "a field of the transport header"
		}
	}
	if at+n > h.size {
		return w.doubt(to, n, what)
	}
	w.set(to, h.value[at:at+n])
	copy(w.known[to:], h.known[at:at+n])
	if (at < h.from || at+n > h.to) && !w.at(to, n).certain() {
		w.loaded = what
	}
	return true
}

func meta(a attributes) step {
	key, to := a.number(unix.NFTA_META_KEY), a.register(unix.NFTA_META_DREG)
	if a.has(unix.NFTA_META_SREG) {
		if key != unix.NFT_META_MARK {
			return perPacket("sets a packet's priority, tracing or the like")
		}
		from := a.register(unix.NFTA_META_SREG)
		return func(w *walk) bool {
			return w.at(from, 4).masked(^uint32(0), 0) == yes || w.end(verdict{why: "marks packets"})
		}
	}
	switch key {
	case unix.NFT_META_MARK:
		return func(w *walk) bool { return w.set32(to, 0) }
	case unix.NFT_META_PROTOCOL, unix.NFT_META_NFPROTO, unix.NFT_META_L4PROTO:
		return func(w *walk) bool { return w.protocol(key, to) }
	case unix.NFT_META_IIF, unix.NFT_META_IIFNAME, unix.NFT_META_IIFGROUP, metaInKind:
		return func(w *walk) bool {
			if w.hook == egress { // where kernels differ
				return w.doubt(to, 16, "")
			}
			return w.deviceKey(w.in, key, to)
		}
	case unix.NFT_META_OIF, unix.NFT_META_OIFNAME, unix.NFT_META_OIFGROUP, metaOutKind:
		return func(w *walk) bool { return w.deviceKey(w.out, key, to) }
	case metaSlave, metaSlaveName:
		return func(w *walk) bool {
			if w.slave != nil && w.hook == prerouting {
				return w.forget(to, 16)
			}
			return w.deviceKey(w.slave, key, to)
		}
	case unix.NFT_META_PKTTYPE:
		return func(w *walk) bool {
			if w.flow.In == nil || w.hook == egress {
				return w.forget(to, 1)
			}
			return w.set8(to, unix.PACKET_HOST)
		}
	case metaSecpath:
		return func(w *walk) bool { return w.setAnswer(to, w.fromIPsec()) }
	case unix.NFT_META_SKUID, unix.NFT_META_SKGID, unix.NFT_META_CGROUP:
		return func(w *walk) bool {
			// A packet that came by a veth keeps its sender's socket until IP receives it.
			return (w.flow.In == nil || w.flow.Out == nil || w.hook == ingress) && w.doubt(to, 4, "a local socket")
		}
	case unix.NFT_META_LEN:
		return unknown(to, 4, "the packet's length")
	case unix.NFT_META_PRANDOM:
		return unknown(to, 4, "a random number")
	case metaTime:
		return unknown(to, 8, "the time")
	case metaDay, metaHour:
		return unknown(to, 4, "the time")
	case unix.NFT_META_IIFTYPE, unix.NFT_META_OIFTYPE:
		return doubtful(to, 2, "the type of a device")
	}
	return doubtful(to, 16, "the packet's metadata")
}

func (w *walk) setAnswer(to int, a answer) bool {
	if w.set8(to, uint8(a/yes)); a == perhaps {
		w.known[to] = 0xfe
	}
	return true
}

func (w *walk) protocol(key, to int) bool {
	switch {
	case w.tagged || key == unix.NFT_META_NFPROTO && w.hook >= ingress:
		return w.doubt(to, 2, "")
	case key == unix.NFT_META_L4PROTO:
		return w.set8(to, w.tuple.Protocol)
	case key == unix.NFT_META_NFPROTO:
		return w.set8(to, w.nfproto())
	case w.family == ipv4:
		return w.setPort(to, unix.ETH_P_IP)
	}
	return w.setPort(to, unix.ETH_P_IPV6)
}

func (w *walk) nfproto() uint8 {
	if w.family == ipv4 {
		return unix.NFPROTO_IPV4
	}
	return unix.NFPROTO_IPV6
}

func (w *walk) deviceKey(d *Device, key, to int) bool {
	absent := d == nil
	if absent {
		d = &Device{}
	} else if w.survey != 0 {
		return w.forget(to, 16)
	}
	switch key {
	case unix.NFT_META_IIF, unix.NFT_META_OIF, metaSlave:
		return w.set32(to, uint32(d.Index))
	case unix.NFT_META_IIFGROUP, unix.NFT_META_OIFGROUP:
		return !absent && w.set32(to, d.Group)
	case metaInKind, metaOutKind:
		return d.Kind != "" && w.setName(to, d.Kind)
	}
	return w.setName(to, d.Name)
}

// fromIPsec says whether the packet bears the record of an SA.
func (w *walk) fromIPsec() answer {
	f := w.flow
	if w.survey != 0 || f.FromIPsec && (w.hook == egress || f.In.Kind == "xfrm") {
		return perhaps
	}
	return answerOf(f.FromIPsec)
}

// toIPsec says whether the packet's route leads into an SA. Before SNAT, that
// route is for a source which the policies may treat otherwise.
func (w *walk) toIPsec() answer {
	f := w.flow
	if w.survey != 0 || w.out == nil || f.Arrives.Src != f.Leaves.Src || f.Out.Kind == "xfrm" || f.In == nil {
		return perhaps
	}
	return answerOf(f.ToIPsec)
}

func route(a attributes) step {
	to := a.register(unix.NFTA_RT_DREG)
	switch a.number(unix.NFTA_RT_KEY) {
	case routeIPsec:
		return func(w *walk) bool {
			if w.out == nil || w.hook == egress {
				return w.doubt(to, 1, "")
			}
			return w.setAnswer(to, w.toIPsec())
		}
	case unix.NFT_RT_CLASSID, unix.NFT_RT_NEXTHOP4, unix.NFT_RT_TCPMSS:
		return doubtful(to, 4, "the route")
	}
	return doubtful(to, 16, "the route")
}

// ipsec loads a property of an SA, and ends the rule if there is none.
func ipsec(a attributes) step {
	const register, direction, policyIn = 1, 3, 0
	to, applies := a.register(register), (*walk).toIPsec
	if a.number(direction) == policyIn {
		applies = (*walk).fromIPsec
	}
	return func(w *walk) bool { return applies(w) != no && w.doubt(to, 16, "which SA it is") }
}
