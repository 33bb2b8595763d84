package forward

import (
	"encoding/binary"

	"braid/internal/stage/fib"
	"braid/packet"
)

const ethernetLen, macsLen = 14, 12

// unknownLink is where a frame comes from whose VLAN has just gone.
var unknownLink = fib.NewLink(0)

// linkOf returns the link that a frame arrived on: its port, or one on top of that.
func (r *Router) linkOf(p *packet.Packet, port *fib.Link, state *fib.LinkState) *fib.Link {
	frame := p.Bytes()
	tags := len(frame) - len(p.Network()) - ethernetLen
	var h fib.Header
	switch {
	case r.static || tags == 0 && (state.Uppers == nil || [6]byte(frame) == state.MAC):
		return port
	case tags < 0 || tags > len(h.Tags):
		return unknownLink
	}
	h.MAC, h.TagBytes = [6]byte(frame), uint16(copy(h.Tags[:tags], frame[macsLen:]))
	h.Tags[2], h.Tags[6] = h.Tags[2]&0x0f, h.Tags[6]&0x0f // the priorities
	if link := state.Uppers[h]; link != nil {
		return link
	}
	return unknownLink
}

// Ingress returns the link that a frame arrived on.
func (r *Router) Ingress(p *packet.Packet) *fib.Link {
	port := r.ports[p.In].Load()
	return r.linkOf(p, port, port.State())
}

// enterPort says which port the next packets came from.
func (r *router) enterPort(port uint8) {
	r.portLink = r.ports[port].Load()
	r.portState = r.portLink.State()
	r.enter(r.portLink)
}

func (r *router) enterLinkOf(p *packet.Packet) {
	if link := r.linkOf(p, r.portLink, r.portState); link != r.in {
		r.enter(link)
	}
}

func (r *router) enter(link *fib.Link) {
	s := link.State()
	r.in, r.inState = link, s
	simple := r.plain && !s.LinuxReceives && s.VRF == nil
	r.simple4, r.simple6 = simple && s.Forward4 && r.Routing.Rules(0).Standard, simple && s.Forward6 && r.Routing.Rules(1).Standard
}

// neighbourOf returns the MAC address of a packet's next hop.
func neighbourOf(p *packet.Packet, hop *fib.Hop) (mac uint64, known bool) {
	if hop.Gateway != nil {
		return hop.Gateway.Use()
	}
	var n *fib.Neighbour
	if p.Version() == 4 {
		n = hop.Link.Neighbour4(be.Uint32(p.Network()[16:]))
	} else {
		var dst fib.Bits
		dst.Load(p.Network()[24:])
		n = hop.Link.Neighbour6(&dst)
	}
	if n == nil {
		return 0, false
	}
	return n.Use()
}

// address writes the frame's link header. Only in a replay may the next hop be unknown.
func (r *Router) address(p *packet.Packet, mac uint64, known bool, out *fib.LinkState) packet.Verdict {
	if r.static {
		if frame := p.Bytes(); known && p.IsEthernet() {
			binary.LittleEndian.PutUint64(frame, mac|uint64(binary.LittleEndian.Uint16(frame[6:]))<<48)
		}
		return packet.Forward
	}
	header := p.ResizeLink(ethernetLen + int(out.TagBytes))
	if header == nil {
		return dropNoHeadroom
	}
	binary.LittleEndian.PutUint64(header, mac)
	*(*[6]byte)(header[6:]) = out.MAC
	if p.Out = out.Port; out.TagBytes > 0 {
		copy(header[macsLen:], out.Tags[:out.TagBytes])
	}
	return packet.Forward
}
