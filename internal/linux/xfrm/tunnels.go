package xfrm

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"braid/internal/stage/esp"
	"braid/internal/stage/ipsec"
)

// Tunnel is the associations that succeed each other under one request ID, as the children of one IKE connection do.
type Tunnel struct {
	Name        string
	Local, Peer netip.Addr
	RemoteNets  []netip.Prefix
	// Out and In are the newest association of each direction, if braid carries it.
	Out *esp.Sender
	In  *esp.Receiver
	// Left says why it does not, or is empty.
	Left string
}

// pair returns the tunnels, and for each association the one that it belongs to. With isLocal
// it tells the directions apart, and with verdict it learns who carries an association.
func (t *tables) pair(isLocal func(netip.Addr) bool, verdict func(*sa) (*carried, string)) (tunnels []*Tunnel, of map[identity]*Tunnel) {
	type side struct {
		*Tunnel
		inbound bool
	}
	byPeer, seen, of := map[peerKey]*Tunnel{}, map[side]bool{}, map[identity]*Tunnel{}
	for i := range t.sas {
		s := &t.sas[i]
		inbound := isLocal(s.Dst)
		a := s.association(inbound)
		key := peerKey{a.Remote, s.ReqID, s.IfID}
		if byPeer[key] == nil {
			byPeer[key] = &Tunnel{Name: fmt.Sprintf("%s#%d", a.Remote, s.ReqID), Local: a.Local, Peer: a.Remote}
			tunnels = append(tunnels, byPeer[key])
		}
		tunnel := byPeer[key]
		if of[s.identity] = tunnel; seen[side{tunnel, inbound}] {
			continue
		}
		seen[side{tunnel, inbound}] = true
		if c, why := verdict(s); c == nil {
			tunnel.Left = cmp.Or(tunnel.Left, why)
		} else {
			tunnel.Out, tunnel.In = cmp.Or(tunnel.Out, c.Out), cmp.Or(tunnel.In, c.In)
		}
	}
	for _, p := range t.policies {
		if tunnel := byPeer[peerKey{p.Template.Dst, p.Template.ReqID, 0}]; tunnel != nil && p.direction == dirOut && p.Action == ipsec.Protect && p.ifID == 0 {
			tunnel.RemoteNets = append(tunnel.RemoteNets, p.Dst)
		}
	}
	slices.SortFunc(tunnels, func(a, b *Tunnel) int { return cmp.Or(a.Peer.Compare(b.Peer), cmp.Compare(a.Name, b.Name)) })
	return tunnels, of
}

func values(tunnels []*Tunnel) []Tunnel {
	all := make([]Tunnel, len(tunnels))
	for i, t := range tunnels {
		all[i] = *t
	}
	return all
}

// show also tells each inbound association of its other direction, and logs what is newly left to Linux.
func (f *Follower) show(wasLeft map[identity]string) {
	tunnels, of := f.tables.pair(f.router.IsLocal, func(s *sa) (*carried, string) { return f.carried[s.identity], f.left[s.identity] })
	for id, c := range f.carried {
		c.Back.Store(of[id].Out)
	}
	for id, why := range f.left {
		if wasLeft[id] != why {
			f.log.Warn("a security association is left to Linux", "tunnel", of[id].Name, "spi", fmt.Sprintf("%#08x", id.SPI), "reason", why)
		}
	}
	f.router.Show(values(tunnels))
}

// Survey returns the kernel's tunnels, with Left set for those whose kind braid cannot do.
func Survey(isLocal func(netip.Addr) bool) ([]Tunnel, error) {
	k, err := dial()
	if err != nil {
		return nil, err
	}
	defer k.Close()
	t, err := k.tables()
	tunnels, _ := t.pair(isLocal, func(s *sa) (*carried, string) { return nil, s.unfit })
	return values(tunnels), err
}
