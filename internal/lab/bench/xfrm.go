package bench

import (
	"context"
	"fmt"
	"net/netip"

	"braid/dataplane"
	"braid/internal/lab/memlab"
	"braid/internal/stage/esp"
	"braid/internal/stage/ipsec"
)

// xfrm1400 sends the traffic of esp1400 into an association like those that braid takes over from Linux.
func xfrm1400(ctx context.Context, manual load) (_ []Result, err error) {
	linux := manual
	if err := manual.withTunnels(1, 24); err != nil {
		return nil, err
	}
	if linux.lab, err = memlab.New(); err != nil {
		return nil, err
	}
	t, host := &manual.cfg.Tunnels[0], linux.lab.Router.IPsec
	sa, err := esp.NewShared(esp.Association{Local: t.Local, Remote: t.Remote, SPI: t.Out.SPI, ESN: true}, t.Out.Key, true, 0, nil)
	if err != nil {
		return nil, err
	}
	sa.Slot, linux.pattern, linux.lab.IPsec = 1, manual.pattern, true
	sa.Carried.Store(true)
	host.Slots[sa.Slot].Store(sa)
	anyPort := [2]uint16{0, 0xffff}
	selector := ipsec.Selector{Src: netip.MustParsePrefix("198.18.0.0/24"), Dst: netip.MustParsePrefix("198.19.0.0/24"), SrcPorts: anyPort, DstPorts: anyPort}
	policies := ipsec.NewPolicies([]ipsec.Policy{{Selector: selector, Action: ipsec.Protect, Association: sa}}, ipsec.Clear, nil)
	host.Publish(ipsec.View{State: &ipsec.State{InUse: true, Out: map[uint32]*ipsec.Policies{0: policies}}})
	encrypted := func(ctx context.Context) (float64, error) {
		before := sa.Number()
		pps, s, err := linux.through(ctx, func([]dataplane.Port) {})
		if err == nil && sa.Number()-before != s.Ports[1].TxPackets {
			err = fmt.Errorf("%d packets were encrypted, and %d sent", sa.Number()-before, s.Ports[1].TxPackets)
		}
		return pps, err
	}
	return manual.withKeyring(func() ([]Result, error) {
		return compare(ctx, Result{Name: "xfrm-1400", What: "as esp-1400, by one of Linux's IPsec policies", Baseline: "esp-1400"}, encrypted, manual.pipeline)
	})
}
