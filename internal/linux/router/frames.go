package router

import (
	"braid/dataplane"
	"braid/internal/base/mem"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
)

// mapFrames maps the memory for all packets, and gives each port its part.
func (r *router) mapFrames() (_ *dataplane.Pool, err error) {
	// The queues are counted after the attach, which changes them on virtio.
	frames := dataplane.FramesNeeded(len(r.ports), len(r.placement.Workers), r.cfg.QueueLimit)
	for _, p := range r.ports {
		queues := hostcheck.Queues(p.device)
		p.fillFrames = xsk.FillFrames(queues)
		frames += xsk.FramesNeeded(queues)
	}
	// The memory stays mapped to the end: a stuck stage may still have a frame.
	if r.memory, err = mem.Map((frames*xsk.FrameSize+mem.HugePage-1)/mem.HugePage*mem.HugePage, r.cfg.Host.HugePages); err != nil {
		return nil, err
	}
	mem.PreferHuge(r.memory)
	pool := dataplane.NewPool(r.memory, xsk.FrameSize)
	for _, p := range r.ports {
		p.Port = xsk.NewPort(p.name, pool)
	}
	return pool, nil
}
