package router

import (
	"context"
	"maps"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"braid/internal/base/span"
	"braid/internal/config"
	"braid/internal/linux/control"
	"braid/internal/stage/esp"
	"braid/telemetry"
)

// keyNearsEnd is the share of its sequence numbers at which a key is warned of. At a
// million packets a second, the rest of 2³² last for 18 minutes.
const keyNearsEnd = 0.75

// tunnel is what the control plane knows of a tunnel.
type tunnel struct {
	name, source string
	local, peer  netip.Addr
	// remoteNets is the destinations that it takes.
	remoteNets span.Addresses
	// Either may be nil.
	out *esp.Sender
	in  *esp.Receiver
	// leftToLinux is why braid does not carry it, or "".
	leftToLinux string
}

// tunnelList has the tunnels of all sources. Any goroutine may use it.
type tunnelList struct {
	mu       sync.Mutex
	bySource map[string][]tunnel
	// These are made when they are next needed, so that a run of changes is cheap.
	joined  []tunnel
	senders map[senderID]*esp.Sender
}

type senderID struct {
	peer netip.Addr
	spi  uint32
}

// set replaces the tunnels of one source, and keeps the slice.
func (l *tunnelList) set(source string, tunnels []tunnel) {
	for i := range tunnels {
		tunnels[i].source = source
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.bySource == nil {
		l.bySource = map[string][]tunnel{}
	}
	l.bySource[source], l.joined, l.senders = tunnels, nil, nil
}

// all returns a slice that never changes.
func (l *tunnelList) all() []tunnel {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.joined == nil {
		for _, source := range slices.Sorted(maps.Keys(l.bySource)) {
			l.joined = append(l.joined, l.bySource[source]...)
		}
	}
	return l.joined
}

// sender is an esp.FindSender.
func (l *tunnelList) sender(peer netip.Addr, spi uint32) *esp.Sender {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.senders == nil {
		l.senders = map[senderID]*esp.Sender{}
		for _, tunnels := range l.bySource {
			for _, t := range tunnels {
				if t.out != nil {
					l.senders[senderID{t.out.Peer(), t.out.SPI()}] = t.out
				}
			}
		}
	}
	return l.senders[senderID{peer, spi}]
}

// listTunnels shows the tunnels of the config that is now in force.
func (r *router) listTunnels(cfg *config.Config) {
	tunnels := make([]tunnel, len(cfg.Tunnels))
	for i := range tunnels {
		t := &cfg.Tunnels[i].Tunnel
		tunnels[i] = tunnel{name: t.Name, local: t.Local, peer: t.Remote, out: r.keyring.Sender(t), in: r.keyring.Receiver(t)}
		if t.Out != nil {
			tunnels[i].remoteNets = t.RemoteNets
		}
	}
	r.tunnels.set("config", tunnels)
}

// followTunnels lists the config's tunnels, and looks after those of all sources until the router exits.
func (r *router) followTunnels() {
	r.listTunnels(r.cfg)
	r.untilExit(r.watchKeys)
	r.untilExit(func(ctx context.Context) { r.followPathMTU(ctx, false) })
	r.untilExit(func(ctx context.Context) { r.followPathMTU(ctx, true) })
}

// watchKeys observes each association once a second, which also dates its last packet and
// ages its path MTU. It warns of a key when that nears its end, and again when it is there.
func (r *router) watchKeys(ctx context.Context) {
	type warning struct {
		key    string
		usedUp bool
	}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for warned := map[warning]bool{}; ; {
		due, fresh, now := map[warning]bool{}, map[bool][]string{}, time.Now()
		note := func(t *tunnel, direction string, u esp.Usage) {
			if sequenceUsed(u) < keyNearsEnd {
				return
			}
			w := warning{t.name + " " + direction, u.Sequence >= u.LastSequence}
			if due[w] = true; !warned[w] {
				fresh[w.usedUp] = append(fresh[w.usedUp], w.key)
			}
		}
		for _, t := range r.tunnels.all() {
			if t.out != nil {
				note(&t, "out", t.out.Observe(now))
			}
			if t.in != nil {
				note(&t, "in", t.in.Observe(now))
			}
		}
		r.warnOfEach("a key nears its last sequence number, and its tunnel will then stop; change the key, and turn ESN on", "keys", fresh[false])
		r.warnOfEach("a key has used its last sequence number, and its tunnel has stopped; change the key, and turn ESN on", "keys", fresh[true])
		warned = due
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func sequenceUsed(u esp.Usage) float64 { return float64(u.Sequence) / float64(u.LastSequence) }

func (r *router) describeTunnels() []telemetry.Tunnel {
	all, now := r.tunnels.all(), time.Now()
	described := make([]telemetry.Tunnel, len(all))
	for i, t := range all {
		d := &described[i]
		*d = telemetry.Tunnel{Name: t.name, Source: t.source, Local: t.local, Peer: t.peer, LeftToLinux: t.leftToLinux}
		if t.in != nil {
			d.In = describeDirection(t.in.SPI(), t.in.Observe(now), now)
		}
		if t.out != nil {
			d.Out = describeDirection(t.out.SPI(), t.out.Observe(now), now)
			if routed := r.forward.PathMTU(t.local, t.peer) < math.MaxUint16; routed {
				d.PathMTU, d.MTU = t.out.PathMTU(r.forward), t.out.MTU(r.forward)
			}
		}
	}
	return described
}

func describeDirection(spi uint32, u esp.Usage, now time.Time) *telemetry.TunnelDirection {
	used := sequenceUsed(u)
	d := &telemetry.TunnelDirection{SPI: spi, Packets: u.Packets, Bytes: u.Bytes, Errors: u.Errors, SequenceUsed: used, KeyNearsEnd: used >= keyNearsEnd}
	if !u.LastPacket.IsZero() {
		d.Idle = new(max(now.Sub(u.LastPacket), 0).Seconds())
	}
	return d
}

func (t *tunnel) forRoute() control.Tunnel {
	return control.Tunnel{Name: t.name, Source: t.source, Peer: t.peer}
}

// tunnelsTo returns the first few tunnels that take an address. Which of them a packet
// gets depends on its source.
func (r *router) tunnelsTo(addr netip.Addr) (found []control.Tunnel) {
	const most = 8
	for all, i := r.tunnels.all(), 0; i < len(all) && len(found) < most; i++ {
		if all[i].remoteNets.Has(addr) {
			found = append(found, all[i].forRoute())
		}
	}
	return found
}

// tunnelRoutes yields the prefixes that the tunnels take.
func (r *router) tunnelRoutes(yield func(control.Route) bool) {
	for _, t := range r.tunnels.all() {
		for _, prefix := range prefixesIn(t.remoteNets) {
			if !yield(control.Route{Prefix: prefix, Type: "tunnel", Tunnels: []control.Tunnel{t.forRoute()}}) {
				return
			}
		}
	}
}

// prefixesOf returns the fewest prefixes that have exactly the addresses of s.
func prefixesOf(s span.Span[netip.Addr]) []netip.Prefix {
	around, exact := span.AsPrefix(s)
	if exact {
		return []netip.Prefix{around}
	}
	middle := span.OfPrefix(netip.PrefixFrom(s.From, around.Bits()+1)).To
	return append(prefixesOf(span.Span[netip.Addr]{From: s.From, To: middle}), prefixesOf(span.Span[netip.Addr]{From: middle.Next(), To: s.To})...)
}
