package router

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/bpf"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
	"braid/telemetry"
)

// port follows whichever device has its name. The program is attached while
// there is one, and the sockets are opened once it is up.
type port struct {
	*xsk.Port
	router     *router
	name       string
	fillFrames int

	// The supervisor's.
	device   netlink.Link
	offloads offloads
	problem  string
	// claimed keeps Linux from forwarding while the sockets are replaced, which
	// would overtake the packets that are still inside.
	claimed bool

	up atomic.Bool // the device is
	// mu keeps a scrape off sockets and maps that are being closed.
	mu       sync.Mutex
	steering atomic.Pointer[bpf.Steering]
	sockets  *xsk.Sockets
	closed   []telemetry.Queue // what earlier sockets have counted
}

func (p *port) steeringOf(device netlink.Link) bpf.Port {
	const ethernetHeader, vlanTag = 14, 4
	a := device.Attrs()
	return bpf.Port{Device: device, Guard: p.router.failClosed.Load(), Claimed: p.claimed, MaxFrame: min(a.MTU+ethernetHeader+vlanTag, xsk.MaxFrame)}
}

func (p *port) attach(device netlink.Link) error {
	steering, err := p.router.host.Attach(p.steeringOf(device), p.router.cfg.Host.GenericXDP)
	if errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("port %s: it already has an XDP program, perhaps of another braid; stop that, or see \"ip link show %[1]s\"", p.name)
	} else if err != nil {
		return fmt.Errorf("port %s: attach the XDP program: %w", p.name, err)
	}
	p.device = device
	p.steering.Store(steering)
	if err := p.offloads.switchOff(p.name, steering.Generic()); err != nil {
		p.router.log.Warn(err.Error(), "port", p.name)
	}
	return nil
}

// reconcile brings the port in line with its device, which is nil if there is none.
func (p *port) reconcile(ctx context.Context, device netlink.Link) error {
	if p.device != nil && (device == nil || device.Attrs().Index != p.device.Attrs().Index) {
		if err := p.closeSockets(ctx); err != nil {
			return err
		}
		p.detach()
	}
	switch {
	case device == nil:
		return fmt.Errorf("port %s: the device is gone; braid takes it up again when it returns", p.name)
	case p.device == nil:
		if err := checkGuard(device); err != nil {
			return err
		}
		if err := p.attach(device); err != nil {
			return err
		}
	}
	up := device.Attrs().Flags&net.FlagUp != 0
	if p.up.Swap(up) != up && p.sockets != nil {
		p.router.log.Info(map[bool]string{true: "port is up", false: "port is down"}[up], "port", p.name)
	}
	if device != p.device {
		p.device = device
		if err := p.updateSteering(); err != nil {
			return err
		}
	}
	// Frames stuck in the transmit ring go with the sockets. They would
	// otherwise leave, long out of order, when the link returns.
	if p.sockets != nil && (p.sockets.Broken() || up && len(p.sockets.FDs()) != hostcheck.Queues(device)) {
		if err := p.closeSockets(ctx); err != nil {
			return err
		}
	}
	if up && p.sockets == nil && stillUp(device) {
		err := p.openSockets(ctx)
		return errors.Join(err, p.claim(err == nil))
	}
	return nil
}

// stillUp asks the kernel, whose news may be on its way: a bind to a link that
// is down can cost zero-copy.
func stillUp(device netlink.Link) bool {
	now, err := netlink.LinkByIndex(device.Attrs().Index)
	return err == nil && now.Attrs().Flags&net.FlagUp != 0
}

func (p *port) claim(claimed bool) error {
	p.claimed = claimed
	return p.updateSteering()
}

func (p *port) updateSteering() error {
	if p.device == nil {
		return nil
	}
	if err := p.steering.Load().Update(p.steeringOf(p.device)); err != nil {
		return fmt.Errorf("port %s: update the XDP program: %w", p.name, err)
	}
	return nil
}

func (p *port) openSockets(ctx context.Context) error {
	steering, host, queues := p.steering.Load(), p.router.cfg.Host, hostcheck.Queues(p.device)
	if err := hostcheck.QueueCount(p.name, queues); err != nil {
		return err
	}
	sockets, err := xsk.Open(p.router.memory, xsk.Options{
		Index: p.device.Attrs().Index, Queues: queues, Frames: p.fillFrames,
		ForceCopy: host.ForceCopy || steering.Generic(), BusyPoll: host.BusyPoll,
	})
	if errors.Is(err, xsk.ErrBusy) {
		return fmt.Errorf("port %s: %w, such as another braid or DPDK; find it with \"ss --xdp -p\" and stop it", p.name, err)
	} else if err != nil {
		return fmt.Errorf("port %s: %w", p.name, err)
	}
	p.mu.Lock()
	p.sockets = sockets
	p.mu.Unlock()
	if err := p.router.pipeline.Between(ctx, func() { p.ReceiveFrom(sockets) }, func() { p.SendTo(sockets) }); err != nil {
		return err
	}
	for queue, fd := range sockets.FDs() {
		if err := steering.SetSocket(queue, fd); err != nil {
			return errors.Join(fmt.Errorf("port %s: steer queue %d: %w", p.name, queue, err), p.closeSockets(ctx))
		}
	}
	if err := hostcheck.BusyPoll(p.name); err != nil && host.BusyPoll {
		p.router.log.Warn(err.Error())
	}
	log := p.router.log.With("port", p.name, "queues", queues, "xdp_mode", xdpMode(steering), "zero_copy", sockets.ZeroCopy())
	switch {
	case steering.Generic() && !host.GenericXDP:
		log.Warn("port is up; its driver refused native XDP, so braid fell back to the slower generic mode")
	case !sockets.ZeroCopy() && !host.ForceCopy:
		log.Info("port is up; its driver has no zero-copy, so braid fell back to copy mode")
	default:
		log.Info("port is up")
	}
	return nil
}

func xdpMode(s *bpf.Steering) string {
	if s.Generic() {
		return "generic"
	}
	return "native"
}

func (p *port) stopSteering() {
	if p.sockets == nil {
		return
	}
	for queue := range p.sockets.FDs() {
		_ = p.steering.Load().ClearSocket(queue) // gone already, if the device is
	}
}

func (p *port) closeSockets(ctx context.Context) error {
	if p.sockets == nil {
		return nil
	}
	p.stopSteering()
	if err := p.router.pipeline.Between(ctx, func() { p.ReceiveFrom(nil) }, func() { p.SendTo(nil) }); err != nil {
		return err
	}
	p.releaseSockets()
	p.router.log.Info("port has lost its sockets", "port", p.name)
	return nil
}

func (p *port) releaseSockets() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sockets != nil {
		p.closed = p.queues()
		p.closed[0].TxDropped += uint64(p.sockets.Unsent())
		p.sockets.Close()
		p.sockets = nil
	}
}

func (p *port) detach() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if steering := p.steering.Swap(nil); steering != nil {
		if err := errors.Join(steering.Close(), p.offloads.restore(p.device.Attrs().Index)); err != nil {
			p.router.log.Warn("cannot leave the port as it was", "port", p.name, "error", err)
		}
	}
	p.device = nil
}

// close is for when the pipeline has stopped.
func (p *port) close() {
	p.releaseSockets()
	p.detach()
}

func (p *port) checkMTU() error {
	if p.device == nil {
		return nil
	}
	return hostcheck.MTU(p.device)
}

// report logs a problem once, however long it lasts.
func (p *port) report(err error) {
	problem := ""
	if err != nil {
		problem = err.Error()
	}
	if problem != p.problem && problem != "" {
		p.router.log.Error(problem)
	}
	p.problem = problem
}

func (p *port) describe(to *telemetry.Port) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if steering := p.steering.Load(); steering != nil {
		to.XDPMode, to.XDP = xdpMode(steering), steering.Outcomes()
	}
	if to.Queues = slices.Clone(p.closed); p.sockets != nil {
		to.Up, to.ZeroCopy, to.Queues = p.up.Load(), p.sockets.ZeroCopy(), p.queues()
	}
}

// queues adds the counts of the open sockets to those of the closed ones.
func (p *port) queues() []telemetry.Queue {
	stats, refused := p.sockets.Statistics()
	queues := make([]telemetry.Queue, len(stats))
	copy(queues, p.closed)
	for i, s := range stats {
		q := &queues[i]
		q.RxDropped += s.Rx_dropped
		q.RxInvalid += s.Rx_invalid_descs
		q.RxRingFull += s.Rx_ring_full
		q.FillRingEmpty += s.Rx_fill_ring_empty_descs
		q.TxInvalid += s.Tx_invalid_descs
		q.TxRingEmpty += s.Tx_ring_empty_descs
	}
	queues[0].TxDropped += refused
	return queues
}
