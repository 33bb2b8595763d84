package router

import (
	"braid/dataplane"
	"braid/internal/base/mem"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
)

// mapFrames maps the memory for all packets, and gives each port its part.
func (r *router) mapFrames() (_ *dataplane.Pool, err error) {
	layout := xsk.Layout{Pipeline: dataplane.FramesNeeded(len(r.ports), len(r.placement.Workers), r.cfg.QueueLimit)}
	for _, p := range r.ports {
		// The queues are counted after the attach, which changes them on virtio.
		var members []hostcheck.Member
		for _, m := range p.members {
			members = append(members, m.device)
		}
		places := hostcheck.Places(p.device, members)
		p.places, layout.Queues = make([]*place, len(places)), append(layout.Queues, places...)
		if hostcheck.IsJumbo(p.device) {
			layout.Jumbo = r.cfg.QueueLimit
		}
	}
	// The memory stays mapped to the end: a stuck stage may still have a frame.
	if r.memory, err = mem.Map(layout.Bytes(), r.cfg.Host.HugePages); err != nil {
		return nil, err
	}
	mem.PreferHuge(r.memory)
	pool, shares := layout.Divide(r.memory)
	for _, p := range r.ports {
		var all []*xsk.Port
		for i := range p.places {
			p.places[i] = &place{Port: xsk.NewPort(p.name, pool), share: shares[i]}
			all = append(all, p.places[i].Port)
		}
		if shares, p.Port = shares[len(all):], all[0]; len(all) > 1 {
			p.bond = xsk.NewBond(p.name, all)
			p.Port = p.bond
		}
	}
	return pool, nil
}
