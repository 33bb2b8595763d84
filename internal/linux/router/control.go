package router

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"net/netip"
	"slices"

	"braid/dataplane"
	"braid/internal/base/gcm"
	"braid/internal/base/suggest"
	"braid/internal/base/version"
	"braid/internal/config"
	"braid/internal/linux/control"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/mirror"
	"braid/internal/stage/classify"
	"braid/packet"
	"braid/telemetry"
)

var errStarting = errors.New("the router is still starting; try again")

func (r *router) serveControl() error {
	if r.cfg.Control == config.NoControl {
		return nil
	}
	stop, err := control.Serve(r.cfg.Control, r, slog.NewLogLogger(r.log.Handler(), slog.LevelDebug))
	switch {
	case err == nil:
		r.atExit(stop)
	case r.cfg.Control == "":
		r.log.Warn("running without status, trace and reload", "error", err)
	default:
		return err
	}
	return nil
}

// Status implements control.Router.
func (r *router) Status() (telemetry.Snapshot, error) {
	if !r.started.Load() {
		return telemetry.Snapshot{}, errStarting
	}
	s := r.pipeline.Snapshot()
	s.Version, s.Tables, s.FailClosed = version.String(), r.mirror.Tables(), r.failClosed.Load()
	s.Cipher, s.Tunnels = gcm.Path(), r.describeTunnels()
	s.Firewall = r.describeFirewall()
	s.Reloads, s.RefusedReloads = r.reloads.Load(), r.refusedReloads.Load()
	for i, p := range r.ports {
		p.describe(&s.Ports[i])
		s.Frames.Ports += p.Holding()
		lost := r.captures.lost[i].Load()
		s.Ports[i].RxPackets += lost
		s.Dropped[dropCapture.String()] += lost
	}
	r.policers.describe(s.Ports)
	return s, nil
}

// Routes implements control.Router.
func (r *router) Routes(addresses []netip.Addr) (iter.Seq[control.Route], error) {
	if !r.started.Load() {
		return nil, errStarting
	}
	if slices.ContainsFunc(addresses, func(a netip.Addr) bool { return !a.IsValid() || a.Zone() != "" }) {
		return nil, errors.New("give addresses without a zone")
	}
	return func(yield func(control.Route) bool) {
		for _, addr := range addresses {
			route := describeRoute(addr, r.mirror.Match(addr))
			if route.Tunnels = r.tunnelsTo(addr); !yield(route) {
				return
			}
		}
		if len(addresses) == 0 {
			for _, entry := range r.mirror.All() {
				if !yield(describeRoute(netip.Addr{}, entry)) {
					return
				}
			}
			r.tunnelRoutes(yield)
		}
	}, nil
}

func describeRoute(addr netip.Addr, route mirror.Entry) control.Route {
	d := control.Route{Address: addr, Table: route.Table, Prefix: route.Prefix, Type: route.Kind.String(), MTU: route.MTU}
	for _, h := range route.Hops {
		link, neighbour := h.Link.State(), h.Gateway
		hop := control.Hop{Device: link.Name, Weight: h.Weight}
		if neighbour != nil {
			hop.Gateway = neighbour.Addr
		} else if addr.IsValid() {
			neighbour = h.Link.Neighbour(addr)
		}
		if neighbour != nil {
			hop.MAC = neighbour.MAC().String()
		}
		switch {
		case !link.IsPort:
			hop.Punt = "other_egress"
		case !link.Up:
			hop.Punt = "link_down"
		case link.LinuxSends:
			hop.Punt = "tc"
		case hop.MAC == "" && (neighbour != nil || addr.IsValid()):
			hop.Punt = "no_neighbour"
		}
		d.Hops = append(d.Hops, hop)
	}
	return d
}

// Trace implements control.Router.
func (r *router) Trace(ctx context.Context, request control.TraceRequest, yield func(telemetry.Trace) bool) error {
	s, err := r.Status()
	if err != nil {
		return err
	}
	var ports, classes []string
	for _, p := range s.Ports {
		ports = append(ports, p.Name)
	}
	for _, c := range s.Classes {
		classes = append(classes, c.Name)
	}
	if request.Class != "" && !slices.Contains(classes, request.Class) {
		return suggest.Unknown("class", request.Class, classes)
	}
	var rules []classify.Rule
	for _, keys := range request.Match[:min(len(request.Match), 16)] {
		m, err := config.ParseMatch(keys)
		if err != nil {
			return err
		}
		if err := config.NamePorts(&m, ports, hostcheck.VLANs); err != nil {
			return err
		}
		rules = append(rules, classify.Rule{Match: m, Class: 1})
	}
	filter, err := classify.New(rules, 0, ports)
	if err != nil {
		return err
	}
	return r.pipeline.Trace(ctx, dataplane.TraceOptions{
		Match: func(p *packet.Packet, class string) bool {
			return (request.Class == "" || class == request.Class) && (len(rules) == 0 || filter.Class(p) == 1)
		},
		Frames: request.Frames, Sent: request.Sent, Cleartext: request.Cleartext,
	}, func(t telemetry.Trace) bool {
		if t.Fate == "punted" {
			t.Detail = r.explain(&t)
		}
		return request.Lost && t.Fate == "sent" || yield(t)
	})
}
