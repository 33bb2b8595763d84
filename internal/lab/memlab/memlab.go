// Package memlab is a router between two ports in memory. It needs no
// privileges, and shows the pipeline's own speed without the kernel's.
package memlab

import (
	"context"
	"net/netip"
	"time"

	"braid/dataplane"
	"braid/internal/base/mem"
	"braid/internal/config"
	"braid/internal/config/policy"
	"braid/internal/lab/traffic"
	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
	"braid/internal/stage/forward"
	"braid/internal/stage/inet"
	"braid/packet"
)

// frameSize is off a power of two by a cache line, as in DPDK's pools, so that
// the frames' headers do not all compete for the same cache sets.
const frameSize = 2048 + 64

// Lab has traffic come in on one port and routed out of the other.
type Lab struct {
	In, Out *Port
	Router  *forward.Router
	// Via is the route out, for callers that add prefixes.
	Via fib.ID
	// Keyring must be set for a config that has tunnels.
	Keyring *esp.Keyring
	// IPsec says that Router has associations of Linux's to carry.
	IPsec bool
	link  *fib.Link
}

// Pattern returns traffic that the lab routes.
func Pattern(flows int, sizes ...int) traffic.Pattern {
	return traffic.Pattern{Flows: flows, Sizes: sizes, Src: netip.MustParseAddr("198.18.0.2"), Dst: netip.MustParseAddrPort("198.19.0.2:9")}
}

// Pattern6 is Pattern for IPv6. The caller adds the routes, and sets no Sink.
func Pattern6(flows int, sizes ...int) traffic.Pattern {
	return traffic.Pattern{Flows: flows, Sizes: sizes, Src: netip.MustParseAddr("2001:db8::2"), Dst: netip.MustParseAddrPort("[2001:db8:1::2]:9")}
}

// New returns a lab with one route, to 198.19.0.0/16.
func New() (*Lab, error) {
	table, err := fib.New()
	if err != nil {
		return nil, err
	}
	l := &Lab{Router: forward.New(table, 2)}
	for port := range 2 {
		l.link = fib.NewLink(port + 1)
		l.link.SetState(fib.LinkState{Port: uint8(port), IsPort: true, Up: true, MTU4: 2000, MTU6: 2000, Forward4: true, Forward6: true})
		l.Router.SetPort(port, l.link)
	}
	l.Via = l.NextHop(2)
	table.Set(netip.MustParsePrefix("198.19.0.0/16"), l.Via)
	return l, nil
}

// NextHop adds a route by the n-th neighbour on the outgoing link.
func (l *Lab) NextHop(n byte) fib.ID {
	gateway := l.link.Hold(netip.AddrFrom4([4]byte{198, 18, 1, n}))
	gateway.Set([]byte{2, 0, 0, 0, 1, n}, false)
	return l.Router.Table.Add(fib.NewUnicast(0, fib.Hop{Link: l.link, Gateway: gateway, Weight: 1}))
}

// Connect gives the lab new ports for a run with the given traffic, and returns
// them as a pipeline's configuration. release unmaps the frames.
func (l *Lab) Connect(pattern traffic.Pattern, frames int) (_ dataplane.Config, release func(), _ error) {
	memory, err := mem.Map(max(frames*frameSize, 2*mem.HugePage), false)
	if err != nil {
		return dataplane.Config{}, nil, err
	}
	mem.PreferHuge(memory)
	l.In, l.Out = &Port{Label: "in", memory: memory, Source: traffic.NewSource(pattern)}, &Port{Label: "out", done: make([]*packet.Packet, 0, frames)}
	return dataplane.Config{
		Ports: []dataplane.Port{l.In, l.Out},
		Pool:  dataplane.NewPool(memory[:frames*frameSize], frameSize),
		Key:   packet.NewKey(1),
	}, func() { mem.Unmap(memory) }, nil
}

// Policy returns cfg's policy for n workers, of which one shares the dispatcher's CPU.
func (l *Lab) Policy(cfg *config.Config, n int) (dataplane.Policy, error) {
	return policy.Build(cfg, policy.Env{Placement: dataplane.Placement{Workers: make([]int, n)}, Ports: []string{"in", "out"}, Router: l.Router, Keyring: l.Keyring, IPsec: l.IPsec})
}

// Pipeline builds the pipeline that runs cfg.
func (l *Lab) Pipeline(setup dataplane.Config, cfg *config.Config) (*dataplane.Pipeline, error) {
	pol, err := l.Policy(cfg, len(setup.Placement.Workers))
	if err != nil {
		return nil, err
	}
	setup.Again = inet.Again
	return dataplane.New(setup, pol)
}

// Stream offers traffic at a fixed rate to the pipeline that cfg describes, and
// counts what comes out for a time after a warm-up.
func (l *Lab) Stream(ctx context.Context, cfg *config.Config, pattern traffic.Pattern, rate float64, warmUp, duration time.Duration) (traffic.Result, error) {
	placement, err := dataplane.Place(cfg.Workers, cfg.CPUs)
	if err != nil {
		return traffic.Result{}, err
	}
	setup, release, err := l.Connect(pattern, dataplane.FramesNeeded(2, len(placement.Workers), cfg.QueueLimit))
	if err != nil {
		return traffic.Result{}, err
	}
	setup.Placement, l.In.Rate, l.Out.Sink = placement, rate, traffic.NewSink(pattern.Flows, warmUp, warmUp+duration)
	pipeline, err := l.Pipeline(setup, cfg)
	if err != nil {
		return traffic.Result{}, err
	}
	running, stop := context.WithTimeout(ctx, warmUp+duration)
	defer stop()
	if err := pipeline.Run(running); err != nil {
		return traffic.Result{}, err
	}
	release()
	return l.Out.Sink.Result(l.In.Source.Sent), ctx.Err()
}
