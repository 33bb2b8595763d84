package mirror

import (
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/fib"
)

// Numbers from linux/rtnetlink.h and linux/nexthop.h that x/sys does not have.
const (
	rtaNexthopID = 30
	sizeofNhmsg  = 8
	nhaFDB       = 11
)

// route is one of the kernel's routes, without its prefix.
type route struct {
	table  uint32
	local  bool // in the local table
	kind   fib.Kind
	tos    uint8
	source netip.Prefix // valid for a source-specific route
	metric uint32
	mtu    uint32
	object uint32 // a nexthop object, which then stands for hops
	hops   []hop
	// expires is when an IPv6 route runs out, in Unix milliseconds, or 0.
	expires int64
}

type hop struct {
	link    int32
	weight  uint32
	gateway netip.Addr
	dead    bool
}

func (h hop) sameAs(o hop) bool { return h.link == o.link && h.gateway == o.gateway }

var kinds = map[uint8]fib.Kind{
	unix.RTN_UNICAST:     fib.Unicast,
	unix.RTN_LOCAL:       fib.Local,
	unix.RTN_BROADCAST:   fib.Local,
	unix.RTN_ANYCAST:     fib.Local,
	unix.RTN_BLACKHOLE:   fib.Blackhole,
	unix.RTN_UNREACHABLE: fib.Unreachable,
	unix.RTN_PROHIBIT:    fib.Unreachable,
	unix.RTN_THROW:       fib.Throw,
}

// parseRoute fills in r, reusing its hops. It reports whether the route is one
// that forwarding can use.
func parseRoute(body []byte, r *route) (prefix netip.Prefix, ok bool) {
	if len(body) < unix.SizeofRtMsg {
		return prefix, false
	}
	family, table, flags := body[0], uint32(body[4]), ne.Uint32(body[8:])
	if family != unix.AF_INET && family != unix.AF_INET6 || flags&unix.RTM_F_CLONED != 0 || body[7] == unix.RTN_MULTICAST {
		return prefix, false
	}
	*r = route{tos: body[3], hops: r.hops[:0]}
	if r.kind, ok = kinds[body[7]]; !ok {
		r.kind = fib.Unmodelled
	}
	dst := netip.IPv4Unspecified()
	if family == unix.AF_INET6 {
		dst = netip.IPv6Unspecified()
	}
	single := hop{weight: 1, dead: flags&unix.RTNH_F_DEAD != 0}
	for kind, value := range nlsock.Attributes(body[unix.SizeofRtMsg:]).Each {
		switch kind {
		case unix.RTA_DST:
			dst = address(value)
		case unix.RTA_SRC:
			r.source = netip.PrefixFrom(address(value), int(body[2]))
		case unix.RTA_TABLE:
			table = u32(value)
		case unix.RTA_PRIORITY:
			r.metric = u32(value)
		case unix.RTA_OIF:
			single.link = int32(u32(value))
		case rtaNexthopID:
			r.object = u32(value)
		case unix.RTA_METRICS:
			for metric, value := range nlsock.Attributes(value).Each {
				if metric == unix.RTAX_MTU {
					r.mtu = u32(value)
				}
			}
		case unix.RTA_CACHEINFO:
			const expiresAt, tick = 8, 10 // in milliseconds
			if ticks := int32(u32(value[min(expiresAt, len(value)):])); ticks != 0 {
				r.expires = time.Now().UnixMilli() + int64(ticks)*tick
			}
		case unix.RTA_MULTIPATH:
			r.parseMultipath(value)
		default:
			r.parseHop(&single, kind, value)
		}
	}
	switch {
	case r.object != 0:
		r.hops = r.hops[:0]
	case len(r.hops) == 0:
		r.hops = append(r.hops, single)
	}
	r.table, r.local, prefix = table, table == unix.RT_TABLE_LOCAL, netip.PrefixFrom(dst, int(body[1]))
	// Every link has a route to fe80::/64, and nothing is forwarded by any.
	linkLocal := dst.Is6() && dst.IsLinkLocalUnicast() && r.kind != fib.Local
	return prefix, prefix.IsValid() && !linkLocal
}

func (r *route) parseMultipath(b []byte) {
	for len(b) >= unix.SizeofRtNexthop {
		size := int(ne.Uint16(b))
		if size < unix.SizeofRtNexthop || size > len(b) {
			return
		}
		h := hop{dead: b[2]&unix.RTNH_F_DEAD != 0, weight: uint32(b[3]) + 1, link: int32(ne.Uint32(b[4:]))}
		for kind, value := range nlsock.Attributes(b[unix.SizeofRtNexthop:size]).Each {
			r.parseHop(&h, kind, value)
		}
		r.hops, b = append(r.hops, h), b[min(nlsock.Align(size), len(b)):]
	}
}

func (r *route) parseHop(h *hop, kind uint16, value []byte) {
	switch kind {
	case unix.RTA_GATEWAY:
		h.gateway = address(value)
	case unix.RTA_VIA: // a gateway of the other family, after that family's number
		h.gateway = address(value[min(2, len(value)):])
	case unix.RTA_ENCAP, unix.RTA_NEWDST:
		r.kind = fib.Unmodelled
	}
}

func address(value []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(value)
	return addr
}

// object is a nexthop object: one hop, or a group of other objects.
type object struct {
	kind    fib.Kind
	hop     hop
	members []member
}

type member struct{ id, weight uint32 }

func parseObject(body []byte) (id uint32, o object) {
	if len(body) < sizeofNhmsg {
		return 0, o
	}
	o = object{kind: fib.Unicast, hop: hop{weight: 1}}
	for kind, value := range nlsock.Attributes(body[sizeofNhmsg:]).Each {
		switch kind {
		case unix.NHA_ID:
			id = u32(value)
		case unix.NHA_OIF:
			o.hop.link = int32(u32(value))
		case unix.NHA_GATEWAY:
			o.hop.gateway = address(value)
		case unix.NHA_BLACKHOLE:
			o.kind = fib.Blackhole
		case unix.NHA_ENCAP, nhaFDB:
			o.kind = fib.Unmodelled
		case unix.NHA_GROUP_TYPE:
			// A resilient group's buckets move with the traffic that Linux sees.
			if len(value) >= 2 && ne.Uint16(value) != 0 {
				o.kind = fib.Unmodelled
			}
		case unix.NHA_GROUP:
			for ; len(value) >= 8; value = value[8:] {
				o.members = append(o.members, member{u32(value), uint32(value[5])<<8 + uint32(value[4]) + 1})
			}
		}
	}
	return id, o
}
