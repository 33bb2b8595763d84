package conntrack

import (
	"encoding/binary"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/linux/firewall"
	"braid/internal/linux/nlsock"
	"braid/internal/stage/track"
)

var be, ne = binary.BigEndian, binary.NativeEndian

// Numbers of linux/netfilter/nfnetlink_conntrack.h and nf_conntrack_*.h.
const (
	messageNew    = unix.NFNL_SUBSYS_CTNETLINK << 8
	messageGet    = messageNew + 1
	messageDelete = messageNew + 2
	// headerSize covers the netlink header and netfilter's.
	headerSize = unix.NLMSG_HDRLEN + 4

	attrOriginal, attrReply, attrStatus, attrProtocol, attrHelper = 1, 2, 3, 4, 5
	attrTimeout, attrMark, attrID, attrMaster                     = 7, 8, 12, 14
	attrZone, attrLabels, attrSynproxy                            = 18, 22, 24

	tupleAddresses, tupleProtocol, tupleZone  = 1, 2, 3
	protocolNumber, protocolSrc, protocolDst  = 1, 2, 3
	protocolTCP                               = 1
	tcpState, tcpFlagsOriginal, tcpFlagsReply = 1, 4, 5

	tcpEstablished, tcpClosed = 3, 8
	// tcpLiberal spares a sender conntrack's check of the window. tcpHasAck has
	// its RSTs checked against the last acknowledgement that conntrack saw.
	tcpLiberal, tcpHasAck = 0x08, 0x20

	// statusSpecial has the bits for expected, seqadj, dying, fixed timeout,
	// template, NAT clash, helper and the two offloads.
	statusSpecial = 1 | 1<<6 | 0x7f<<9
)

// entry is a connection as conntrack has it.
type entry struct {
	tuples           [2]track.Tuple // original and reply, each as it arrives
	id, status, mark uint32
	labels           [16]byte
	timeout          time.Duration // rounded down to seconds
	tcpState         uint8
	tcpFlags         [2]uint8
	special          bool
}

func (e *entry) is(status uint32) bool { return e.status&status != 0 }

func (e *entry) isTCP() bool { return e.tuples[0].Protocol == track.TCP }

func (e *entry) translated() bool { return e.tuples[0] != e.tuples[1].Reverse() }

// direction returns that of the packets which arrive with the tuple.
func (e *entry) direction(arrives track.Tuple) int {
	if arrives == e.tuples[0] {
		return 0
	}
	return 1
}

type attributes []byte

func (a attributes) each(yield func(uint16, attributes) bool) {
	nlsock.Attributes(a).Each(func(kind uint16, value []byte) bool { return yield(kind, value) })
}

func (a attributes) number() (n uint32) {
	for _, b := range a {
		n = n<<8 | uint32(b)
	}
	return n
}

func (e *entry) parse(message []byte) {
	*e = entry{}
	for kind, value := range attributes(message[min(headerSize, len(message)):]).each {
		switch kind {
		case attrOriginal, attrReply:
			e.parseTuple(&e.tuples[kind-attrOriginal], value)
		case attrStatus:
			e.status = value.number()
		case attrTimeout:
			e.timeout = time.Duration(value.number()) * time.Second
		case attrMark:
			e.mark = value.number()
		case attrID:
			e.id = value.number()
		case attrLabels:
			copy(e.labels[:], value)
		case attrHelper, attrMaster, attrZone, attrSynproxy:
			e.special = true
		case attrProtocol:
			for _, tcp := range value.each {
				e.parseTCP(tcp)
			}
		}
	}
	// An entry made by hand can have tuples that differ with no translation.
	original, back := e.tuples[0], e.tuples[1].Reverse()
	e.special = e.special || e.is(statusSpecial) || !e.is(firewall.StatusConfirmed) ||
		original.Src != back.Src && !e.is(firewall.StatusSNAT) || original.Dst != back.Dst && !e.is(firewall.StatusDNAT)
}

func (e *entry) parseTCP(a attributes) {
	for kind, value := range a.each {
		switch {
		case kind == tcpState:
			e.tcpState = uint8(value.number())
		case (kind == tcpFlagsOriginal || kind == tcpFlagsReply) && len(value) > 0:
			e.tcpFlags[kind-tcpFlagsOriginal] = value[0]
		}
	}
}

func (e *entry) parseTuple(t *track.Tuple, a attributes) {
	var addresses [2]netip.Addr
	var numbers [4]uint32
	for part, values := range a.each {
		e.special = e.special || part == tupleZone
		for kind, value := range values.each {
			if part == tupleAddresses { // the source is 1 or 3, and the destination 2 or 4
				addresses[1-kind%2], _ = netip.AddrFromSlice(value)
			} else if part == tupleProtocol && kind <= protocolDst {
				numbers[kind] = value.number()
			}
		}
	}
	*t = track.Tuple{
		Src: netip.AddrPortFrom(addresses[0], uint16(numbers[protocolSrc])), Dst: netip.AddrPortFrom(addresses[1], uint16(numbers[protocolDst])),
		Protocol: uint8(numbers[protocolNumber]),
	}
}

// change is what to write to an entry. Its zero fields are left alone.
type change struct {
	timeout time.Duration
	status  uint32
	liberal bool
	// echo asks for the event that the change causes, if the entry sends events.
	echo bool
}

// requests is a run of messages to the kernel.
type requests []byte

func (r *requests) add(kind uint16, value ...byte) {
	*r = ne.AppendUint16(ne.AppendUint16(*r, uint16(4+len(value))), kind)
	*r = append(append(*r, value...), make([]byte, -len(value)&3)...)
}

func (r *requests) add32(kind uint16, n uint32) {
	r.add(kind, byte(n>>24), byte(n>>16), byte(n>>8), byte(n))
}

func (r *requests) nest(kind uint16, fill func()) {
	start := len(*r)
	r.add(kind | unix.NLA_F_NESTED)
	fill()
	ne.PutUint16((*r)[start:], uint16(len(*r)-start))
}

// message adds a request about the entry that has the tuple in either direction.
func (r *requests) message(kind uint16, sequence uint32, t track.Tuple, c change) {
	start, flags := len(*r), uint16(unix.NLM_F_REQUEST)
	if c.echo {
		flags |= unix.NLM_F_ECHO
	}
	family, first, skip := byte(unix.AF_INET6), uint16(3), 0
	if t.Src.Addr().Is4() {
		family, first, skip = unix.AF_INET, 1, 12
	}
	*r = ne.AppendUint32(ne.AppendUint16(ne.AppendUint16(append(*r, 0, 0, 0, 0), kind), flags), sequence)
	*r = append(*r, 0, 0, 0, 0, family, 0, 0, 0)
	r.nest(attrOriginal, func() {
		r.nest(tupleAddresses, func() {
			src, dst := t.Src.Addr().As16(), t.Dst.Addr().As16()
			r.add(first, src[skip:]...)
			r.add(first+1, dst[skip:]...)
		})
		r.nest(tupleProtocol, func() {
			r.add(protocolNumber, t.Protocol)
			r.add(protocolSrc, byte(t.Src.Port()>>8), byte(t.Src.Port()))
			r.add(protocolDst, byte(t.Dst.Port()>>8), byte(t.Dst.Port()))
		})
	})
	if c.timeout > 0 {
		r.add32(attrTimeout, uint32(c.timeout/time.Second))
	}
	if c.status != 0 {
		r.add32(attrStatus, c.status)
	}
	if c.liberal {
		r.nest(attrProtocol, func() {
			r.nest(protocolTCP, func() {
				r.add(tcpFlagsOriginal, tcpLiberal, tcpLiberal|tcpHasAck)
				r.add(tcpFlagsReply, tcpLiberal, tcpLiberal|tcpHasAck)
			})
		})
	}
	ne.PutUint32((*r)[start:], uint32(len(*r)-start))
}
