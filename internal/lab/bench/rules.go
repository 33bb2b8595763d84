package bench

import (
	"context"
	"fmt"
	"math"
	"net/netip"
	"time"

	"braid/dataplane"
	"braid/internal/base/prefetch"
	"braid/internal/config"
	"braid/internal/lab/memlab"
	"braid/internal/lab/rulegen"
	"braid/packet"
)

// manyRules sends the same flows through a thousand rules that drop, and through
// none. A dropped packet costs less than a sent one, so few of the flows match.
func manyRules(ctx context.Context, none load) (_ []Result, err error) {
	const matching = 0.05
	rules := rulegen.Rules(1000, 1)
	flows, err := rulegen.Flows(rules, 100_000, matching, 1)
	if err != nil {
		return nil, err
	}
	// The flows go anywhere, and the other rows' lab has no default route.
	if none.lab, err = memlab.New(); err != nil {
		return nil, err
	}
	none.lab.Router.Table.Set(netip.MustParsePrefix("0.0.0.0/0"), none.lab.Via)
	many, filter := none, config.Class{Matches: rules, Drop: true}
	filter.Name = "filter"
	many.cfg.Classes = []config.Class{filter}
	if err := many.cfg.Finish(); err != nil {
		return nil, err
	}
	r := Result{Name: "rules-1k", What: "1,000 drop rules, 100,000 flows; 5% match, and count as handled", Baseline: "no-rules", Target: 0.7}
	source := newFlowPort(flows)
	return compare(ctx, r, many.handling(source, matching), none.handling(source, 0))
}

// handling returns a side that counts the packets which are sent or filtered. It
// fails unless the given share is filtered and the rest is sent.
func (l load) handling(source *flowPort, share float64) side {
	return func(ctx context.Context) (float64, error) {
		pps, s, err := l.through(ctx, func(ports []dataplane.Port) { source.Port, ports[0] = l.lab.In, source })
		if err != nil {
			return 0, err
		}
		received, sent, filtered := float64(s.Ports[0].RxPackets), float64(s.Ports[1].TxPackets), float64(s.Dropped["filter"])
		if math.Abs(filtered-share*received) > received/100 || received-sent-filtered > frames {
			return 0, fmt.Errorf("of %.0f packets, %.0f%% should be filtered and the rest sent, but %.0f were sent; dropped: %v", received, 100*share, sent, s.Dropped)
		}
		return pps * (sent + filtered) / sent, nil
	}
}

// flowPort receives a frame of each flow in turn, as fast as frames come back.
type flowPort struct {
	*memlab.Port
	// header is the same for all flows. tuples has what follows it, from the TTL to
	// the ports, which keeps the flows from taking more of the cache than they must.
	header [22]byte
	tuples [][16]byte
	next   int
	starts [64]*byte
}

func newFlowPort(flows []rulegen.Flow) *flowPort {
	p := &flowPort{tuples: make([][16]byte, len(flows))}
	for i, f := range flows {
		frame := f.AppendFrame(nil)
		copy(p.tuples[i][:], frame[copy(p.header[:], frame):])
	}
	return p
}

// Receive implements dataplane.Port.
func (p *flowPort) Receive(_ time.Duration, pool *dataplane.Pool, batch []*packet.Packet) []*packet.Packet {
	const headroom = 128
	taken := pool.Take(min(cap(batch)-len(batch), len(p.starts)))
	prefetch.Write(taken)
	for i, pkt := range taken {
		p.starts[i] = &pkt.Reset(headroom, rulegen.FrameLen4)[0]
	}
	prefetch.Write(p.starts[:len(taken)])
	for _, pkt := range taken {
		frame := pkt.Bytes()
		*(*[22]byte)(frame), *(*[16]byte)(frame[22:]) = p.header, p.tuples[p.next]
		if p.next++; p.next == len(p.tuples) {
			p.next = 0
		}
	}
	return append(batch, taken...)
}
