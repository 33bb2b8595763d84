package router

import (
	"braid/internal/base/steering"
	"braid/internal/base/trail"
	"braid/packet"
)

// punt hands a packet to Linux, on the transmitter.
func (r *router) punt(p *packet.Packet) bool {
	if p.Trail.Has(trail.Out) {
		return r.tap.Send(p.Bytes(), int(p.Scratch))
	}
	way := steering.Arrives
	if p.Trail.From != 0 {
		if from := r.forward.IPsec.Slots[p.Trail.From].Load(); from == nil || !from.Reseal(p) {
			return false
		}
	}
	if p.Trail.Has(trail.Tunnel) {
		way = steering.ArrivesForTunnel
	}
	port := r.ports[p.In].steering.Load()
	return port != nil && r.tap.PuntAs(way, p.Bytes(), port)
}
