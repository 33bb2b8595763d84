package bench

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"braid/dataplane"
	"braid/internal/lab/memlab"
	"braid/internal/lab/traffic"
	"braid/internal/stage/forward"
	"braid/internal/stage/track"
	"braid/packet"
)

// manyConnections sends the same flows through a router that translates each, and
// through one that has no firewall.
func manyConnections(ctx context.Context, plain load) (_ []Result, err error) {
	plain.pattern.Flows = 100_000
	nat := plain
	if nat.lab, err = memlab.New(); err != nil {
		return nil, err
	}
	table, err := connect(nat.pattern)
	if err != nil {
		return nil, err
	}
	defer table.Close()
	nat.lab.Router.Connections = table
	nat.lab.Router.Track(forward.Tracked | forward.Translated)
	// To check every packet would cost as much as to translate it, so only an untimed run does.
	if _, err := nat.leavingFrom(publicEnd, 1)(ctx); err != nil {
		return nil, err
	}
	const sample = 251
	r := Result{Name: "nat-100k", What: "64 bytes, 100,000 translated connections", Baseline: "no-nat", Target: 0.6}
	return compare(ctx, r, nat.leavingFrom(publicEnd, sample), plain.leavingFrom(plain.pattern.Source, sample))
}

// publicEnd returns the source that a flow is translated to.
func publicEnd(flow int) netip.AddrPort {
	const ports = 60_000
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, 1, byte(100 + flow/ports)}), uint16(1024+flow%ports))
}

// connect returns a table that carries a pattern's flows through the lab, as if
// Linux had accepted them. They lie in it in another order than their packets come in.
func connect(pattern traffic.Pattern) (*track.Table, error) {
	table, err := track.New(1 << 20)
	if err != nil {
		return nil, err
	}
	accepted := track.Judgement{In: track.Side{Index: 1}, Out: track.Side{Index: 2}, Epoch: table.Epoch(), Until: time.Hour}
	for _, flow := range rand.New(rand.NewPCG(1, 0)).Perm(pattern.Flows) {
		original := track.Tuple{Src: pattern.Source(flow), Dst: pattern.Dst, Protocol: track.UDP}
		id, _ := table.Add(original, track.Tuple{Src: pattern.Dst, Dst: publicEnd(flow), Protocol: track.UDP}) // there is room
		table.Judge(id, 0, accepted)
	}
	table.Vouch(time.Hour, packet.Forward)
	return table, nil
}

// leavingFrom returns a side that looks at one packet in so many. It fails unless
// all packets are sent, and those leave with their flow's source and a right checksum.
func (l load) leavingFrom(source func(flow int) netip.AddrPort, every int) side {
	return func(ctx context.Context) (float64, error) {
		out := &sourceCheck{source: source, every: every}
		pps, s, err := l.through(ctx, func(ports []dataplane.Port) { out.Port, ports[1] = l.lab.Out, out })
		if err != nil {
			return 0, err
		}
		if received, sent := s.Ports[0].RxPackets, s.Ports[1].TxPackets; out.wrong > 0 || out.checked == 0 || received > sent+frames {
			return 0, fmt.Errorf("of %d packets, %d were sent, and %d of %d that were checked had a wrong source or checksum; dropped: %v", received, sent, out.wrong, out.checked, s.Dropped)
		}
		return pps, nil
	}
}

// sourceCheck is the port that the packets leave by.
type sourceCheck struct {
	*memlab.Port
	source         func(flow int) netip.AddrPort
	every, next    int
	checked, wrong int
}

// Send implements dataplane.Port.
func (c *sourceCheck) Send(now time.Duration, batch []*packet.Packet) (n int, up bool) {
	for ; c.next < len(batch); c.next += c.every {
		frame := batch[c.next].Bytes()
		got := netip.AddrPortFrom(netip.AddrFrom4([4]byte(frame[26:])), binary.BigEndian.Uint16(frame[34:]))
		flow, _ := traffic.ReadStamp(frame[traffic.HeaderLen:])
		if c.checked++; got != c.source(int(flow)) || packet.Sum(frame[14:34], 0) != 0xffff {
			c.wrong++
		}
	}
	c.next -= len(batch)
	return c.Port.Send(now, batch)
}
