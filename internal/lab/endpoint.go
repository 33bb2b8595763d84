package lab

import (
	"errors"
	"fmt"

	"braid/bpf"
	"braid/dataplane"
	"braid/internal/base/mem"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
)

// Endpoint is AF_XDP on an interface that is not a router's: a generator or a
// sink. It gets the IP packets to the interface's MAC address, whatever their
// destination. One goroutine may use it.
type Endpoint struct {
	*xsk.Port
	Pool *dataplane.Pool

	sockets  *xsk.Sockets
	steering *bpf.Steering
	host     *bpf.Host
	memory   []byte
}

// OpenEndpoint attaches to an interface in the calling thread's namespace.
func OpenEndpoint(name string) (_ *Endpoint, err error) {
	device, err := hostcheck.Port(name)
	if err != nil {
		return nil, err
	}
	if device.Type() == "bond" {
		return nil, fmt.Errorf("port %s: it is a bond; give an interface that is in none", name)
	}
	if xdp := device.Attrs().Xdp; xdp != nil && xdp.Attached {
		return nil, fmt.Errorf("port %s: it already has an XDP program; stop its owner", name)
	}
	e := new(Endpoint)
	defer func() {
		if err != nil {
			e.Close()
			err = fmt.Errorf("port %s: %w", name, err)
		}
	}()
	if e.host, err = bpf.NewHost(); err != nil {
		return nil, err
	}
	if e.steering, err = e.host.Attach(bpf.Port{Device: device, MaxFrame: xsk.MaxFrame}, false); err != nil {
		return nil, err
	}
	// A deep ring, so that a busy sink is not where packets are lost.
	queues := hostcheck.Queues(device)
	fill := 4 * xsk.FillFrames(queues)
	if e.memory, err = mem.Map((fill+xsk.FramesNeeded(queues))*xsk.FrameSize, false); err != nil {
		return nil, err
	}
	mem.PreferHuge(e.memory)
	if e.sockets, err = xsk.Open(e.memory, xsk.Options{Index: device.Attrs().Index, Queues: queues, Frames: fill, ForceCopy: e.steering.Generic()}); err != nil {
		return nil, err
	}
	e.Pool = dataplane.NewPool(e.memory, xsk.FrameSize)
	e.Port = xsk.NewPort(name, e.Pool)
	e.ReceiveFrom(e.sockets)
	e.SendTo(e.sockets)
	for queue, fd := range e.sockets.FDs() {
		err = errors.Join(err, e.steering.SetSocket(queue, fd))
	}
	return e, err
}

// Endpoint attaches to one of the host's interfaces.
func (h *Host) Endpoint(name string) (e *Endpoint, err error) {
	err = h.Do(func() (err error) {
		e, err = OpenEndpoint(name)
		return err
	})
	return e, err
}

// Close detaches.
func (e *Endpoint) Close() {
	if e.sockets != nil {
		e.sockets.Close()
	}
	if e.steering != nil {
		_ = e.steering.Close()
	}
	if e.host != nil {
		_ = e.host.Close()
	}
	if e.memory != nil {
		mem.Unmap(e.memory)
	}
}
