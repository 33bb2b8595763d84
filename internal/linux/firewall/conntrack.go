package firewall

import (
	"golang.org/x/sys/unix"

	"braid/internal/stage/track"
)

const stateInvalid = 1

func (w *walk) hasEntry() bool { return w.tracked && w.flow.Conntrack.State != Untracked }

func (w *walk) state() uint32 {
	if !w.hasEntry() {
		return stateInvalid
	}
	return uint32(w.flow.Conntrack.State)
}

// entryTuple returns the entry's original tuple, or its reply tuple.
func (w *walk) entryTuple(reply bool) track.Tuple {
	if reply == w.flow.Conntrack.Reply {
		return w.flow.Arrives
	}
	return w.flow.Leaves.Reverse()
}

func conntrack(a attributes) step {
	key := a.number(unix.NFTA_CT_KEY)
	if a.has(unix.NFTA_CT_SREG) {
		if key != unix.NFT_CT_MARK {
			return perPacket("changes the conntrack entry")
		}
		from := a.register(unix.NFTA_CT_SREG)
		return func(w *walk) bool {
			c := &w.flow.Conntrack
			same := !c.Unseen && w.at(from, 4).masked(^uint32(0), c.Mark) == yes
			return same || w.end(verdict{why: "marks connections"})
		}
	}
	to, reply := a.register(unix.NFTA_CT_DREG), a.number(unix.NFTA_CT_DIRECTION) != 0
	switch key {
	case unix.NFT_CT_STATE:
		return func(w *walk) bool { return w.set32(to, w.state()) }
	case unix.NFT_CT_PKTS, unix.NFT_CT_BYTES, unix.NFT_CT_AVGPKT:
		return perPacket("reads conntrack's counters")
	}
	return func(w *walk) bool { return w.hasEntry() && w.entryKey(key, to, reply) }
}

func (w *walk) entryKey(key, to int, reply bool) bool {
	c := &w.flow.Conntrack
	switch key {
	case unix.NFT_CT_HELPER:
		return false // only an expected connection has one to show, and none is carried
	case unix.NFT_CT_L3PROTOCOL:
		return w.set8(to, w.nfproto())
	case unix.NFT_CT_PROTOCOL:
		return w.set8(to, w.tuple.Protocol)
	case unix.NFT_CT_ZONE:
		return w.set32(to, 0)
	case unix.NFT_CT_DIRECTION:
		if w.survey != 0 {
			return w.setAnswer(to, perhaps)
		}
		return w.setAnswer(to, answerOf(c.Reply))
	case unix.NFT_CT_STATUS, unix.NFT_CT_MARK:
		if c.Unseen {
			return w.forget(to, 4)
		}
		if key == unix.NFT_CT_MARK {
			return w.set32(to, c.Mark)
		}
		w.set32(to, c.Status)
		ne.PutUint32(w.known[to:], c.Status|^uint32(StatusAssured))
		return true
	case unix.NFT_CT_LABELS:
		if c.Unseen {
			return w.forget(to, 16)
		}
		return w.set(to, c.Labels[:])
	case unix.NFT_CT_EXPIRATION, unix.NFT_CT_SECMARK, unix.NFT_CT_ID:
		w.loaded = "the conntrack entry's expiry, ID or security mark"
		return w.forget(to, 4)
	}
	return w.entryTupleKey(key, to, w.entryTuple(reply))
}

func (w *walk) entryTupleKey(key, to int, t track.Tuple) bool {
	end, family := t.Dst, w.family
	switch key {
	case unix.NFT_CT_SRC, unix.NFT_CT_SRC_IP, unix.NFT_CT_SRC_IP6, unix.NFT_CT_PROTO_SRC:
		end = t.Src
	}
	switch key {
	case unix.NFT_CT_PROTO_SRC, unix.NFT_CT_PROTO_DST:
		if w.survey != 0 {
			return w.forget(to, 2)
		}
		return w.setPort(to, end.Port())
	case unix.NFT_CT_SRC_IP, unix.NFT_CT_DST_IP:
		family = ipv4
	case unix.NFT_CT_SRC_IP6, unix.NFT_CT_DST_IP6:
		family = ipv6
	case unix.NFT_CT_SRC, unix.NFT_CT_DST:
		w.forget(to, 16) // the length depends on the table's family
	default:
		return w.doubt(to, 16, "the conntrack entry")
	}
	if family != w.family {
		return false
	}
	if w.survey != 0 {
		return w.forget(to, 16)
	}
	var room [16]byte
	return w.set(to, addressBytes(end.Addr(), &room))
}
