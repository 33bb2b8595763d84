package router

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"braid/internal/base/steering"
	"braid/internal/linux/conntrack"
	"braid/internal/linux/firewall"
	"braid/internal/linux/hostcheck"
	"braid/internal/stage/fib"
	"braid/internal/stage/forward"
	"braid/internal/stage/track"
	"braid/packet"
	"braid/telemetry"
)

// openFirewall gives the stages the table of connections, unless the kernel has no nftables to follow.
func (r *router) openFirewall() (err error) {
	r.connections, err = conntrack.Open(conntrack.Config{
		Router: firewallRouter{r}, Legacy: hostcheck.LegacyChains, Connections: r.cfg.Host.Connections,
		Changed: func(conntrack.Policy) { r.obeyFirewall() },
	})
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return nil
	} else if err != nil {
		return err
	}
	r.forward.Connections = r.connections.Table()
	r.atExit(func() {
		if !r.busy {
			r.connections.Close()
		}
	})
	return nil
}

// followFirewall needs the routes and the links.
func (r *router) followFirewall() {
	if r.connections != nil {
		r.obeyFirewall()
		r.untilExit(r.connections.Run)
	}
}

// obeyFirewall has the workers and the XDP programs do what the ruleset and the config ask for now.
func (r *router) obeyFirewall() {
	if r.ipsec != nil {
		defer r.ipsec.Review()
	}
	if r.connections == nil {
		return
	}
	r.obeyed.Lock()
	defer r.obeyed.Unlock()
	asked, was := r.connections.Policy(), r.obeyed.Policy
	if r.bypass.Load() {
		if asked.Track && !r.obeyed.bypassed {
			r.log.Warn("forwarded traffic bypasses the host's firewall and NAT")
		}
		asked, r.obeyed.bypassed = conntrack.Policy{}, asked.Track
	}
	var tracking forward.Tracking
	if asked.Track {
		tracking = forward.Tracked
	}
	if asked.NAT {
		tracking |= forward.Translated
	}
	r.forward.Track(tracking)
	if err := r.host.Follow(steering.NAT(asked.NAT)); err != nil {
		r.log.Warn("the answers to translated connections stay with Linux", "error", err)
	}
	switch r.obeyed.Policy = asked; {
	case asked.Unreadable != "" && asked.Unreadable != was.Unreadable:
		r.log.Warn("all transit traffic is left to Linux", "reason", asked.Unreadable)
	case asked.Unreadable == "" && asked.Track && asked != was:
		r.log.Info("following the host's firewall: braid carries the connections that it accepts", "nat", asked.NAT)
	case !asked.Track && was.Track:
		r.log.Info("no longer following a firewall")
	}
}

func (r *router) routesChanged() {
	if r.connections != nil {
		r.connections.RoutesChanged()
	}
}

func (r *router) describeFirewall() *telemetry.Firewall {
	if r.forward.Tracking()&forward.Tracked == 0 {
		return nil
	}
	p, c := r.connections.Policy(), r.connections.Counts()
	return &telemetry.Firewall{
		NAT: p.NAT, Unreadable: p.Unreadable, Capacity: c.Capacity, Known: c.Known, Carried: c.Carried, Left: c.Left,
		Refused: c.Refused, Overruns: c.Overruns, Rulesets: c.Rulesets,
	}
}

// explain says which rule keeps a traced packet's connection with Linux, if one does.
func (r *router) explain(t *telemetry.Trace) string {
	src, srcErr := netip.ParseAddrPort(t.Src)
	dst, dstErr := netip.ParseAddrPort(t.Dst)
	explained := []packet.Verdict{track.PuntMayDrop, track.PuntRule, track.PuntSpecial, track.PuntUnreadable, track.PuntNoEgress}
	if srcErr != nil || dstErr != nil || !slices.ContainsFunc(explained, func(v packet.Verdict) bool { return v.String() == t.Reason }) {
		return ""
	}
	// A trace has only the port, so the packet is taken to have come by the way back to its source.
	back := r.forward.RouteTo(netip.Addr{}, src.Addr())
	if len(back.Hops) == 0 {
		return ""
	}
	return r.connections.Explain(track.Tuple{Src: src, Dst: dst, Protocol: t.Protocol}, track.Side{Index: int32(back.Hops[0].Link.Index)})
}

// firewallRouter implements conntrack.Router.
type firewallRouter struct{ *router }

func (r firewallRouter) Device(index int) *firewall.Device {
	return r.links.known.Load().devices[index]
}

func (r firewallRouter) Egress(in track.Side, arrives, leaves track.Tuple) (track.Side, bool) {
	i := r.links.known.Load().byIndex[int(in.Index)]
	if i == nil {
		return track.Side{}, false
	}
	return r.forward.Egress(i.Routed, arrives, leaves)
}

// lookUp returns the route that a rule finds, or nil if that is not known. Linux's look-up
// depends on the hook, so braid answers only where no ip rule could make a difference.
func (r firewallRouter) lookUp(q firewall.Lookup) *fib.Route {
	known := r.links.known.Load()
	f := fib.OwnFlow(q.From, q.To)
	f.Protocol = q.Protocol
	if q.At == nil || known.byIndex[q.At.Index] == nil {
		return r.forward.Routing.Lookup(&f)
	}
	at := known.byIndex[q.At.Index].Routed
	f.VRF = at.State().VRF
	route := r.forward.Routing.Lookup(&f)
	if f.Iif = at.Iif(f.V6); route != r.forward.Routing.Lookup(&f) {
		return nil
	}
	return route
}

func (r firewallRouter) AddressType(q firewall.Lookup) (kind uint8, known bool) {
	owners := r.links.known.Load().owners[q.To]
	switch route := r.lookUp(q); {
	case route == nil || !q.To.IsGlobalUnicast():
	case route.Kind == fib.Unicast:
		return unix.RTN_UNICAST, true
	case route.Kind == fib.Local && len(owners) > 0:
		return unix.RTN_LOCAL, q.Via == nil || slices.Contains(owners, q.Via.Index)
	}
	return 0, false
}

func (r firewallRouter) RouteDevice(q firewall.Lookup) (index int, known bool) {
	switch route := r.lookUp(q); {
	case route == nil || route.Kind != fib.Unicast:
		return 0, route != nil && route.Kind == fib.NoRoute
	case q.Via == nil:
		return route.Hops[0].Link.Index, len(route.Hops) == 1
	case slices.ContainsFunc(route.Hops, func(h fib.Hop) bool { return h.Link.Index == q.Via.Index }):
		return q.Via.Index, true
	}
	return 0, false
}
