package router

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"

	"braid/bpf"
	"braid/internal/base/span"
	"braid/internal/base/steering"
	"braid/internal/config"
	"braid/internal/linux/hostcheck"
	"braid/internal/stage/fib"
)

// An uplink is a link by which the peer of one of the config's tunnels is reached, or has
// been since the last reload. There braid captures what Linux would send past the tunnel.

// networks has the addresses that the BPF programs know.
type networks struct {
	mu        sync.Mutex
	config    steering.Networks
	xfrmPeers []netip.Prefix
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func prefixesIn(addresses span.Addresses) (prefixes []netip.Prefix) {
	for _, s := range addresses {
		prefixes = append(prefixes, prefixesOf(s)...)
	}
	return prefixes
}

func networksOf(configs []*config.Config) (n steering.Networks) {
	for _, cfg := range configs {
		for _, t := range cfg.Tunnels {
			n.Local, n.Remote = append(n.Local, prefixesIn(t.LocalNets)...), append(n.Remote, prefixesIn(t.RemoteNets)...)
			n.Peers, n.Endpoints = append(n.Peers, single(t.Remote)), append(n.Endpoints, single(t.Local))
		}
	}
	return n
}

// changeNetworks runs change, and tells the programs.
func (r *router) changeNetworks(change func(*networks)) error {
	n := &r.networks
	n.mu.Lock()
	defer n.mu.Unlock()
	change(n)
	all := n.config
	all.Peers = slices.Concat(all.Peers, n.xfrmPeers)
	return r.host.Follow(all)
}

// followUplinks belongs to the supervisor. With again, it puts back a filter that somebody has removed.
func (r *router) followUplinks(again bool, configs ...*config.Config) {
	uplinks, problems := map[*fib.Link]bool{}, map[string]bool{}
	for _, cfg := range configs {
		for _, t := range cfg.Tunnels {
			for _, hop := range r.forward.RouteTo(t.Local, t.Remote).Hops {
				r.everUplinks[hop.Link] = true
			}
		}
	}
	for link := range r.everUplinks {
		if state := link.State(); !state.IsPort {
			delete(r.everUplinks, link)
		} else if err := r.captures.cleartextOn(link, again); err != nil {
			problems[fmt.Sprintf("the host's own traffic cannot use the tunnels, and may leave %s in the clear: %v", state.Name, err)] = true
		} else {
			uplinks[link] = true
		}
	}
	r.setUplinks(uplinks)
	for problem := range problems {
		if !r.uplinkProblems[problem] {
			r.log.Error(problem)
		}
	}
	r.uplinkProblems = problems
}

// renewUplinks forgets the links that the present config does not use, and those of an earlier braid.
func (r *router) renewUplinks() {
	clear(r.everUplinks)
	r.followUplinks(true, r.cfg)
	for _, i := range r.links.known.Load().byIndex {
		// A tunnel without a route yet may come to use any link.
		if i.Carried() && !r.everUplinks[i.Routed] && (len(r.everUplinks) > 0 || len(r.cfg.Tunnels) == 0) {
			r.captures.noCleartextOn(i.Routed)
			if err := bpf.ReleaseCleartext(i.Link); err != nil {
				r.log.Warn(err.Error())
			}
		}
	}
}

// releaseUplinks removes the filters from a port, and from the links on it.
func releaseUplinks(port netlink.Link) error {
	all, err := hostcheck.Interfaces([]string{port.Attrs().Name}, false)
	for _, i := range all {
		if i.Port >= 0 {
			err = errors.Join(err, bpf.ReleaseCleartext(i.Link))
		}
	}
	return err
}
