package router

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/bpf"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
	"braid/telemetry"
)

// member is a device of a port: the port's own, or one in its bond. The program is
// attached all the time, and the sockets are opened once the device is up.
type member struct {
	port     *port
	label    string
	device   hostcheck.Member
	steering *bpf.Steering
	// told is what the program knows.
	told bpf.Port
	// claimed keeps Linux from forwarding while the sockets are replaced, which
	// would overtake the packets that are still inside.
	claimed bool
	// The port's mutex guards these two. A member without a place gets no sockets.
	place   *place
	sockets *xsk.Sockets
}

// place is a member's share of the frames. It outlasts the member, and serves the next.
type place struct {
	*xsk.Port
	share xsk.Options
	// last is the index of the device that had it last.
	last int
}

// label names a device of a port in messages.
func label(port string, device netlink.Link) string {
	if name := device.Attrs().Name; name != port {
		return port + ", member " + name
	}
	return port
}

func (m *member) index() int { return m.device.Attrs().Index }

func (m *member) log() *slog.Logger {
	log := m.port.router.log.With("port", m.port.name)
	if m.label != m.port.name {
		log = log.With("member", m.device.Attrs().Name)
	}
	return log
}

// wanted returns what the program should know.
func (m *member) wanted() bpf.Port {
	const ethernetHeader, vlanTag = 14, 4
	longest := xsk.MaxFrame
	if hostcheck.IsJumbo(m.device) {
		longest = xsk.MaxJumboMTU + ethernetHeader + vlanTag
	}
	w := bpf.Port{
		Device: m.device.Link, Guard: m.port.router.failClosed.Load(), Claimed: m.claimed, Standby: !m.device.Receives,
		MaxFrame: min(m.device.Attrs().MTU+ethernetHeader+vlanTag, longest),
	}
	if m.port.device.Type() == "bond" {
		w.Master = m.port.device
	}
	return w
}

func (m *member) attach() (err error) {
	m.told = m.wanted()
	m.steering, err = m.port.router.host.Attach(m.told, m.port.router.cfg.Host.GenericXDP)
	switch {
	case errors.Is(err, unix.EEXIST):
		return fmt.Errorf("port %s: it has an XDP program in another mode, or a device on top of it has one; if that is a VLAN or a macvlan, leave it out of the ports, as braid carries it with its parent", m.label)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("port %s: it already has an XDP program, perhaps of another braid; stop that, or see \"ip link show %s\"", m.label, m.device.Attrs().Name)
	case err != nil:
		return fmt.Errorf("port %s: attach the XDP program: %w", m.label, err)
	}
	if err := switchOffloadsOff(m.device, m.steering.Generic()); err != nil {
		m.log().Warn(err.Error())
	}
	return nil
}

func (m *member) updateSteering() error {
	if wanted := m.wanted(); wanted != m.told {
		if err := m.steering.Update(wanted); err != nil {
			return fmt.Errorf("port %s: update the XDP program: %w", m.label, err)
		}
		m.told = wanted
	}
	return nil
}

// reconcileSockets opens the sockets, or replaces those that no longer fit the device.
func (m *member) reconcileSockets(ctx context.Context) error {
	up := m.device.Attrs().Flags&net.FlagUp != 0
	// Frames stuck in the transmit ring go with the sockets. They would
	// otherwise leave, long out of order, when the link returns.
	if s := m.sockets; s != nil && (s.Broken() || up && (len(s.FDs()) != hostcheck.Queues(m.device) || s.Jumbo() != hostcheck.IsJumbo(m.device))) {
		if err := m.closeSockets(ctx); err != nil {
			return err
		}
	}
	if !up || m.sockets != nil || !stillUp(m.device) {
		return nil
	}
	err := m.openSockets(ctx)
	m.claimed = err == nil
	return errors.Join(err, m.updateSteering())
}

// stillUp asks the kernel, whose news may be on its way: a bind to a link that
// is down can cost zero-copy.
func stillUp(device netlink.Link) bool {
	now, err := netlink.LinkByIndex(device.Attrs().Index)
	return err == nil && now.Attrs().Flags&net.FlagUp != 0
}

func (m *member) openSockets(ctx context.Context) error {
	r, queues := m.port.router, hostcheck.Queues(m.device)
	if err := cmp.Or(hostcheck.QueueCount(m.device.Attrs().Name, queues), m.port.findPlace(m)); err != nil {
		return err
	}
	host, options := r.cfg.Host, m.place.share
	options.Index, options.Queues, options.Jumbo = m.index(), queues, hostcheck.IsJumbo(m.device)
	options.ForceCopy, options.BusyPoll = host.ForceCopy || m.steering.Generic(), host.BusyPoll
	sockets, err := xsk.Open(r.memory, options)
	if errors.Is(err, xsk.ErrBusy) {
		return fmt.Errorf("port %s: %w, such as another braid or DPDK; find it with \"ss --xdp -p\" and stop it", m.label, err)
	} else if err != nil {
		return fmt.Errorf("port %s: %w", m.label, err)
	}
	m.port.mu.Lock()
	m.sockets = sockets
	m.port.mu.Unlock()
	if err := m.use(ctx, sockets); err != nil {
		return err
	}
	for queue, fd := range sockets.FDs() {
		if err := m.steering.SetSocket(queue, fd); err != nil {
			return errors.Join(fmt.Errorf("port %s: steer queue %d: %w", m.label, queue, err), m.closeSockets(ctx))
		}
	}
	if err := hostcheck.BusyPoll(m.device.Attrs().Name); err != nil && host.BusyPoll {
		r.log.Warn(err.Error())
	}
	log := m.log().With("queues", queues, "xdp_mode", xdpMode(m.steering.Generic()), "zero_copy", sockets.ZeroCopy(), "multi_buffer", sockets.Jumbo())
	switch {
	case m.steering.Generic() && !host.GenericXDP:
		log.Warn("port is up; its driver refused native XDP, so braid fell back to the slower generic mode")
	case !sockets.ZeroCopy() && !host.ForceCopy:
		log.Info("port is up; its driver has no zero-copy, so braid fell back to copy mode")
	default:
		log.Info("port is up")
	}
	return nil
}

// use has the pipeline use the sockets, or none.
func (m *member) use(ctx context.Context, sockets *xsk.Sockets) error {
	at := m.place
	return m.port.router.pipeline.Between(ctx, func() { at.ReceiveFrom(sockets) }, func() { at.SendTo(sockets) })
}

func xdpMode(generic bool) string {
	if generic {
		return "generic"
	}
	return "native"
}

func (m *member) stopSteering() {
	if m.sockets == nil {
		return
	}
	for queue := range m.sockets.FDs() {
		_ = m.steering.ClearSocket(queue) // gone already, if the device is
	}
}

func (m *member) closeSockets(ctx context.Context) error {
	if m.sockets == nil {
		return nil
	}
	m.stopSteering()
	if err := m.use(ctx, nil); err != nil {
		return err
	}
	m.releaseSockets()
	m.log().Info("port has lost its sockets")
	return nil
}

func (m *member) releaseSockets() {
	p := m.port
	p.mu.Lock()
	defer p.mu.Unlock()
	if m.sockets != nil {
		p.closed = addQueues(p.closed, m.sockets)
		p.closed[0].TxDropped += uint64(m.sockets.Unsent())
		m.sockets.Close()
		m.sockets = nil
	}
}

// addQueues adds the counts of open sockets to others.
func addQueues(queues []telemetry.Queue, sockets *xsk.Sockets) []telemetry.Queue {
	stats, refused := sockets.Statistics()
	queues = append(queues, make([]telemetry.Queue, max(len(stats)-len(queues), 0))...)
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
