package router

import (
	"context"
	"errors"
	"net/netip"

	"braid/internal/base/span"
	"braid/internal/base/steering"
	"braid/internal/config/policy"
	"braid/internal/linux/conntrack"
	"braid/internal/linux/xfrm"
	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
	"braid/internal/stage/inet"
	"braid/internal/stage/track"
)

// openIPsec has the pipeline obey Linux's IPsec policies from its first packet.
func (r *router) openIPsec() (err error) {
	if r.ipsec, err = xfrm.Open(r.forward.IPsec, r.bypass.Load, r.log); errors.Is(err, errors.ErrUnsupported) {
		return nil
	} else if err == nil {
		r.atExit(r.ipsec.Close)
	}
	return err
}

// carryIPsec takes Linux's associations over, and keeps them until the router exits.
// supervising ends with the supervisor.
func (r *router) carryIPsec(supervising context.Context) {
	if r.ipsec != nil {
		r.stopIPsec = r.untilExit(func(ctx context.Context) { r.ipsec.Run(ctx, &ipsecRouter{router: r, supervising: supervising}) })
	}
}

// ipsecRouter implements xfrm.Router.
type ipsecRouter struct {
	*router
	supervising context.Context
}

func (r *ipsecRouter) IsLocal(addr netip.Addr) bool {
	return r.forward.Table.Lookup(addr).Kind == fib.Local
}

func (r *ipsecRouter) Interface(ifID uint32) *fib.Link { return r.links.known.Load().byIfID[ifID] }

func (r *ipsecRouter) Admit(o xfrm.Outer) (why string) {
	route := r.forward.RouteTo(o.Local, o.Remote)
	if route.Kind != fib.Unicast {
		return "there is no route to its peer"
	}
	for _, hop := range route.Hops {
		switch state := hop.Link.State(); {
		case !state.IsPort:
			return "its peer is reached by " + state.Name + ", which is none of braid's ports"
		case o.Inbound && state.LinuxReceives:
			return "tc must see what arrives on " + state.Name
		}
		if why := r.firewallObjects(o, hop.Link); why != "" {
			return why
		}
		if o.Inbound {
			continue
		}
		if err := r.captures.encryptedOn(hop.Link); errors.Is(err, errors.ErrUnsupported) {
			return "braid needs Linux 6.6 or later to send in it"
		} else if err != nil {
			return "braid cannot capture the host's own packets in it: " + err.Error()
		}
	}
	return r.needClasses()
}

func (r *ipsecRouter) firewallObjects(o xfrm.Outer, link *fib.Link) (why string) {
	if r.connections == nil || r.bypass.Load() {
		return ""
	}
	tuple := track.Tuple{Src: netip.AddrPortFrom(o.Local, o.LocalPort), Dst: netip.AddrPortFrom(o.Remote, o.RemotePort), Protocol: esp.Protocol}
	if o.RemotePort != 0 {
		tuple.Protocol = inet.UDP
	}
	if o.Inbound {
		tuple = tuple.Reverse()
	}
	if j := r.connections.JudgeSA(conntrack.SA{Tuple: tuple, Inbound: o.Inbound, Device: link.Index, Used: o.Used}); j.Why != "" {
		return "the firewall must see its encrypted packets: " + j.Why
	}
	return ""
}

// needClasses has the supervisor add the classes for Linux's associations, which a host without any is spared.
func (r *ipsecRouter) needClasses() (why string) {
	if !r.wantsIPsec.Load() {
		done := make(chan error, 1)
		select {
		case r.ipsecRequests <- done:
			if err := <-done; err != nil {
				return err.Error()
			}
		case <-r.supervising.Done():
			return "braid is stopping"
		}
	}
	if !r.carriesIPsec.Load() {
		return "the config has too many kinds of class to leave room for it"
	}
	return ""
}

// addIPsecClasses belongs to the supervisor.
func (r *router) addIPsecClasses(ctx context.Context) error {
	pol, err := r.policyOf(r.cfg, true)
	if err == nil {
		_, err = r.pipeline.Reload(ctx, pol)
	}
	if err == nil {
		r.carriesIPsec.Store(policy.CarriesIPsec(&pol))
		r.wantsIPsec.Store(true)
	}
	return err
}

func (r *ipsecRouter) Steer(inbound, outbound []steering.Association, peers []netip.Addr) error {
	return errors.Join(r.captures.setOutbound(outbound), r.host.Follow(steering.Inbound(inbound)), r.changeNetworks(func(n *networks) {
		n.xfrmPeers = nil
		for _, peer := range peers {
			n.xfrmPeers = append(n.xfrmPeers, single(peer))
		}
	}))
}

func (r *ipsecRouter) Show(all []xfrm.Tunnel) {
	tunnels := make([]tunnel, len(all))
	for i, t := range all {
		tunnels[i] = tunnel{name: t.Name, local: t.Local, peer: t.Peer, remoteNets: span.Prefixes(t.RemoteNets...), out: t.Out, in: t.In, leftToLinux: t.Left}
	}
	r.tunnels.set("xfrm", tunnels)
}
