package telemetry

import (
	"cmp"
	"net/netip"
)

// Tunnel is the state of an IPsec tunnel.
type Tunnel struct {
	Name string `json:"name"`
	// Source is "config" or "xfrm".
	Source string     `json:"source"`
	Local  netip.Addr `json:"local"`
	Peer   netip.Addr `json:"peer"`
	// LeftToLinux, if it is set, says why braid does not carry the tunnel's traffic.
	LeftToLinux string `json:"left_to_linux,omitempty"`
	// PathMTU is the longest encrypted packet that can go to the peer, and MTU the longest
	// packet that fits into that. Both are 0 if the tunnel has no way to send.
	PathMTU int `json:"path_mtu"`
	MTU     int `json:"mtu"`
	// Either direction may be nil.
	Out *TunnelDirection `json:"out,omitempty"`
	In  *TunnelDirection `json:"in,omitempty"`
}

// TunnelDirection is what has gone into a tunnel, or come out of it, under its present key.
type TunnelDirection struct {
	SPI uint32 `json:"spi"`
	// Packets and Bytes count the IP packets inside the tunnel.
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	// Errors counts the packets that could not be encrypted or decrypted.
	Errors uint64 `json:"errors"`
	// Idle is the time since the last packet, to a second. It is nil until there has been one.
	Idle *float64 `json:"idle_seconds,omitempty"`
	// SequenceUsed is the share of the key's sequence numbers that are gone, and
	// KeyNearsEnd says that it is time for a new key.
	SequenceUsed float64 `json:"sequence_used"`
	KeyNearsEnd  bool    `json:"key_nears_end"`
}

// namedTunnels is how many tunnels have series of their own. The rest of each source
// share those of otherTunnels.
const namedTunnels, otherTunnels = 100, "(others)"

func (out emitter) tunnels(all []Tunnel) {
	type label struct{ name, source string }
	shown := map[label]*Tunnel{}
	carried, left := map[string]int{}, map[string]int{}
	for _, t := range all {
		if t.LeftToLinux != "" {
			left[t.Source]++
			continue
		}
		carried[t.Source]++
		l := label{t.Name, t.Source}
		if shown[l] == nil && len(shown) >= namedTunnels {
			l.name = otherTunnels
		} else if shown[l] == nil {
			out.gauge("tunnel_info", "A tunnel's peer.", 1, "tunnel", l.name, "source", l.source, "peer", t.Peer.String())
		}
		if shown[l] == nil {
			shown[l] = &Tunnel{}
		}
		shown[l].add(t)
	}
	for _, source := range []string{"config", "xfrm"} {
		const help = "Tunnels, by who carries their traffic."
		out.gauge("tunnels", help, float64(carried[source]), "source", source, "carrier", "braid")
		out.gauge("tunnels", help, float64(left[source]), "source", source, "carrier", "linux")
	}
	for l, t := range shown {
		if t.PathMTU != 0 {
			out.gauge("tunnel_path_mtu_bytes", "The longest encrypted packet that can go to a tunnel's peer.", float64(t.PathMTU), "tunnel", l.name, "source", l.source)
		}
		out.tunnelDirection(t.Out, "tunnel", l.name, "source", l.source, "direction", "out")
		out.tunnelDirection(t.In, "tunnel", l.name, "source", l.source, "direction", "in")
	}
}

func (out emitter) tunnelDirection(d *TunnelDirection, labels ...string) {
	if d == nil {
		return
	}
	out.counter("tunnel_packets", "Packets that went into a tunnel or came out of it.", d.Packets, labels...)
	out.counter("tunnel_bytes", "Bytes that went into a tunnel or came out of it.", d.Bytes, labels...)
	out.counter("tunnel_errors", "Packets that a tunnel could not encrypt or decrypt.", d.Errors, labels...)
	out.gauge("tunnel_sequence_used_ratio", "The share of a key's sequence numbers that are gone.", d.SequenceUsed, labels...)
	if d.Idle != nil {
		out.gauge("tunnel_idle_seconds", "Time since a tunnel's last packet.", *d.Idle, labels...)
	}
}

// add sums the counts, and keeps the worst of everything else.
func (t *Tunnel) add(other Tunnel) {
	t.PathMTU = min(cmp.Or(t.PathMTU, other.PathMTU), cmp.Or(other.PathMTU, t.PathMTU))
	t.Out, t.In = t.Out.plus(other.Out), t.In.plus(other.In)
}

func (d *TunnelDirection) plus(other *TunnelDirection) *TunnelDirection {
	if d == nil || other == nil {
		return cmp.Or(d, other)
	}
	sum := &TunnelDirection{
		Packets: d.Packets + other.Packets, Bytes: d.Bytes + other.Bytes, Errors: d.Errors + other.Errors,
		Idle: d.Idle, SequenceUsed: max(d.SequenceUsed, other.SequenceUsed),
	}
	if d.Idle == nil || other.Idle != nil && *other.Idle > *d.Idle {
		sum.Idle = other.Idle
	}
	return sum
}
