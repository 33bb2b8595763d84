package policy

import (
	"slices"

	"braid/internal/config"
	"braid/internal/stage/classify"
	"braid/internal/stage/esp"
	"braid/packet"
)

// tunnels finds the tunnel that a packet is for, or from.
type tunnels struct {
	all   []tunnel
	bySPI map[uint32]*tunnel
	// Both classifiers give a claim. sendersFirst prefers a tunnel that can send the
	// packet, and inOrder the first that has anything to do with it.
	sendersFirst, inOrder *classify.Classifier
}

type tunnel struct {
	*esp.Tunnel
	// outClass and inClass are among the config's classes.
	outClass, inClass uint16
	// reflects says that the remote networks are a part of the local ones, as at a head office
	// that gets all of a branch's traffic. What the branch sends to itself then goes back.
	reflects bool
	// hasOut repeats that Out is set, which saves a cache miss for each packet of a hub.
	hasOut bool
}

// claim is a tunnel whose networks have a cleartext packet's addresses, or 0 for none.
type claim uint16

func sends(tunnel int) claim    { return claim(2*tunnel + 2) }
func receives(tunnel int) claim { return sends(tunnel) + 1 }

func (c claim) tunnel() int    { return int(c/2) - 1 }
func (c claim) receives() bool { return c%2 == 1 }

func newTunnels(cfg *config.Config, ports []string) (ts tunnels, err error) {
	if len(cfg.Tunnels) == 0 {
		return ts, nil
	}
	ts.all, ts.bySPI = make([]tunnel, len(cfg.Tunnels)), make(map[uint32]*tunnel, len(cfg.Tunnels))
	var rules, senders, others, receivers []classify.Rule
	for i := range cfg.Tunnels {
		t := &cfg.Tunnels[i]
		if ts.all[i] = (tunnel{Tunnel: &t.Tunnel, hasOut: t.Out != nil}); t.In != nil {
			ts.bySPI[t.In.SPI] = &ts.all[i]
		}
		ts.all[i].reflects = len(t.RemoteNets.Minus(t.LocalNets)) == 0 && len(t.LocalNets.Minus(t.RemoteNets)) > 0
		out := classify.Rule{Match: t.Selector(), Class: uint16(sends(i))}
		in := classify.Rule{Match: classify.Match{Src: t.RemoteNets, Dst: t.LocalNets}, Class: uint16(receives(i))}
		if rules, receivers = append(rules, out, in), append(receivers, in); t.Out != nil {
			senders = append(senders, out)
		} else {
			others = append(others, out)
		}
	}
	forwards := false
	for c, class := range cfg.Classes {
		switch {
		case class.Decrypt != "":
			ts.all[cfg.TunnelIndex(class.Decrypt)].inClass = uint16(c)
		case class.Encrypt != "" && len(class.Matches) == 0:
			ts.all[cfg.TunnelIndex(class.Encrypt)].outClass = uint16(c)
		case len(class.Matches) > 0 && !class.Drop:
			forwards = true
		}
	}
	// Only the packets of a class that forwards by a match need the second.
	if ts.sendersFirst, err = classify.New(slices.Concat(senders, others, receivers), 0, ports); forwards && err == nil {
		ts.inOrder, err = classify.New(rules, 0, ports)
	}
	return ts, err
}

// owner returns the tunnel whose ESP packet p is, or nil.
func (ts *tunnels) owner(p *packet.Packet) *tunnel {
	if spi, isESP := esp.SPI(p); isESP {
		if t := ts.bySPI[spi]; t != nil && p.Dst() == t.Local {
			return t
		}
	}
	return nil
}

// otherSender returns the tunnel that a packet out of one is for, or nil. c is
// what sendersFirst says of it.
func (ts *tunnels) otherSender(p *packet.Packet, c claim, own *tunnel) *tunnel {
	if c == 0 || c.receives() {
		return nil
	}
	if t := &ts.all[c.tunnel()]; t != own {
		return t
	}
	// Only a tunnel whose two sides overlap would send what it has received.
	for i := range ts.all {
		if t := &ts.all[i]; t != own && t.Sends(p) {
			return t
		}
	}
	if own.reflects {
		return own
	}
	return nil
}
