package conntrack

import (
	"errors"
	"fmt"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"braid/internal/linux/firewall"
)

// eventsPerTurn bounds how long events keep the follower from its other work.
const eventsPerTurn = 4096

// eventFilter lets through only what may concern a carried connection: events of
// assured entries that the follower did not cause itself. Of TCP's changes of
// state it keeps those of liberal entries, and of its deletions those that no
// such change came before. So neither a flood nor short connections get through.
func eventFilter(own uint32) []bpf.Instruction {
	raw16 := func(n uint16) uint32 { return uint32(be.Uint16(ne.AppendUint16(nil, n))) }
	const drop, keep = 0, 1 << 16
	var program []bpf.Instruction
	add := func(more ...bpf.Instruction) { program = append(program, more...) }
	returnIf := func(test bpf.JumpTest, value, result uint32) {
		add(bpf.JumpIf{Cond: test, Val: value, SkipFalse: 1}, bpf.RetConstant{Val: result})
	}
	// find turns the offset in A into that of an attribute. Without one, the event is kept.
	find := func(how bpf.Extension, kind uint32) {
		add(bpf.LoadConstant{Dst: bpf.RegX, Val: kind}, bpf.LoadExtension{Num: how})
		returnIf(bpf.JumpEqual, 0, keep)
	}
	top := func(kind uint32) {
		add(bpf.LoadConstant{Dst: bpf.RegA, Val: headerSize})
		find(bpf.ExtNetlinkAttr, kind)
	}
	value := func(size int) { add(bpf.TAX{}, bpf.LoadIndirect{Off: 4, Size: size}) }
	tcp := func(kind uint32) {
		top(attrProtocol)
		find(bpf.ExtNetlinkAttrNested, protocolTCP)
		find(bpf.ExtNetlinkAttrNested, kind)
		value(1)
	}

	add(bpf.LoadAbsolute{Off: 12, Size: 4})
	returnIf(bpf.JumpEqual, be.Uint32(ne.AppendUint32(nil, own)), drop)
	top(attrStatus)
	value(4)
	returnIf(bpf.JumpBitsNotSet, firewall.StatusAssured, drop)
	add(bpf.LoadAbsolute{Off: 4, Size: 2}, nil)
	branch := len(program) - 1
	tcp(tcpState)
	returnIf(bpf.JumpEqual, tcpEstablished, keep)
	add(bpf.RetConstant{Val: drop})
	program[branch] = bpf.JumpIf{Cond: bpf.JumpEqual, Val: raw16(messageDelete), SkipFalse: uint8(len(program) - branch - 1)}
	tcp(tcpFlagsOriginal)
	returnIf(bpf.JumpBitsSet, tcpLiberal, keep)
	add(bpf.RetConstant{Val: drop})
	return program
}

func (s *socket) filter(program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		filter[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	if err := unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}); err != nil {
		return fmt.Errorf("filter conntrack's events: %w", err)
	}
	return nil
}

// listen starts or stops the events, which cost Linux something for every connection.
func (s *socket) listen(on bool) error {
	option := unix.NETLINK_DROP_MEMBERSHIP
	if on {
		option = unix.NETLINK_ADD_MEMBERSHIP
	}
	for _, group := range []int{unix.NFNLGRP_CONNTRACK_UPDATE, unix.NFNLGRP_CONNTRACK_DESTROY} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_NETLINK, option, group); err != nil {
			return fmt.Errorf("subscribe to conntrack's events, which takes CAP_NET_ADMIN: %w", err)
		}
	}
	return nil
}

// readEvents applies the waiting events, and reports whether it got to their end.
func (f *Follower) readEvents() (all bool) {
	defer f.flush()
	var e entry
	for range eventsPerTurn {
		kind, message, err := f.events.receive()
		switch {
		case errors.Is(err, unix.EAGAIN):
			// Until its queue was empty, the kernel dropped more without a word.
			if f.overrun {
				f.table.Invalidate()
			}
			f.overrun = false
			return true
		case err != nil:
			f.overrun = true
			f.counts.Overruns++
			f.table.Invalidate()
			continue
		}
		f.counts.Events++
		e.parse(message)
		switch id, _, found := f.table.Find(e.tuples[0]); {
		case !found:
		case kind == messageDelete:
			f.remove(id)
		default:
			f.enqueue(job{query: query{tuple: e.tuples[0]}})
		}
	}
	return false
}
