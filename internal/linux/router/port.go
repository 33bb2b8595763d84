package router

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"

	"braid/bpf"
	"braid/dataplane"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
	"braid/telemetry"
)

// port follows whichever device has its name and, if that is a bond, its members.
type port struct {
	dataplane.Port
	router *router
	name   string
	places []*place
	bond   *xsk.Bond // nil unless the port was a bond at the start

	// The supervisor's.
	device  netlink.Link
	problem string

	// up says that some member can send.
	up atomic.Bool
	// steering is that of any member, which is all that a punt needs.
	steering atomic.Pointer[bpf.Steering]
	// mu keeps a scrape off sockets and maps that are being closed.
	mu      sync.Mutex
	members []*member
	// What earlier sockets and programs have counted.
	closed   []telemetry.Queue
	detached map[string]uint64
}

// attach puts the program on each of the port's devices.
func (p *port) attach(device netlink.Link) error {
	p.device = device
	members, err := hostcheck.Members(device)
	for _, m := range members {
		if err == nil {
			err = p.add(m)
		}
	}
	if err != nil {
		p.close()
	}
	return err
}

func (p *port) add(device hostcheck.Member) error {
	m := &member{port: p, label: label(p.name, device), device: device}
	if device.Type() == "bond" {
		return fmt.Errorf("port %s: it is a bond inside a bond; put its members into %s itself", m.label, p.name)
	}
	if err := m.attach(); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.members = append(p.members, m)
	p.steering.Store(m.steering)
	return nil
}

// remove detaches from a member whose sockets the pipeline does not use.
func (p *port) remove(m *member) {
	m.releaseSockets()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.members = slices.DeleteFunc(p.members, func(other *member) bool { return other == m }); len(p.members) > 0 {
		p.steering.Store(p.members[0].steering)
	} else {
		p.steering.Store(nil)
	}
	p.detached = addOutcomes(p.detached, m.steering)
	if err := errors.Join(m.steering.Close(), restoreOffloads(m.index())); err != nil {
		m.log().Warn("cannot leave the port as it was", "error", err)
	}
}

// reconcile brings the port in line with its device, which is nil if there is none.
func (p *port) reconcile(ctx context.Context, device netlink.Link) (err error) {
	var wanted []hostcheck.Member
	if device == nil {
		err = fmt.Errorf("port %s: the device is gone; braid takes it up again when it returns", p.name)
	} else if err = hostcheck.Kind(device); err == nil {
		// A bond does not announce all that happens to its members, so they are listed each time.
		if wanted, err = hostcheck.Members(device); err != nil {
			return err
		}
		p.device = device
	}
	// What a failover needs comes first, as opening and closing sockets is slow.
	var left []*member
	for _, m := range p.members {
		if i := slices.IndexFunc(wanted, func(w hostcheck.Member) bool { return w.Attrs().Index == m.index() }); i >= 0 {
			m.device = wanted[i]
			wanted = slices.Delete(wanted, i, i+1)
			err = errors.Join(err, m.updateSteering())
		} else {
			m.device.Sends, left = false, append(left, m)
		}
	}
	p.chooseSenders()
	defer p.chooseSenders()
	for _, m := range left {
		if err := m.closeSockets(ctx); err != nil {
			return err
		}
		if open := m.told; open.Master != nil && open.Guard && hasLeftBond(m) {
			open.Guard = false
			err = errors.Join(err, m.steering.Update(open))
		}
		p.remove(m)
	}
	for _, w := range wanted {
		refusal := checkProgram(label(p.name, w), w)
		if refusal == nil {
			refusal = p.add(w)
		}
		err = errors.Join(err, refusal)
	}
	for _, m := range p.members {
		err = errors.Join(err, m.reconcileSockets(ctx))
	}
	return err
}

// hasLeftBond reports whether a device is free for other uses, which a guard would spoil.
func hasLeftBond(m *member) bool {
	now, err := netlink.LinkByIndex(m.index())
	return err == nil && now.Attrs().MasterIndex != m.told.Master.Attrs().Index
}

// findPlace gives a member a place if it has none: the one that it had before,
// or else the first that is free.
func (p *port) findPlace(m *member) error {
	if m.place != nil {
		return nil
	}
	free := slices.DeleteFunc(slices.Clone(p.places), func(at *place) bool {
		return slices.ContainsFunc(p.members, func(other *member) bool { return other.place == at })
	})
	if len(free) == 0 {
		return fmt.Errorf("port %s: braid has frames for only %d members, and takes no traffic from this one; restart braid", m.label, len(p.places))
	}
	m.place = free[max(slices.IndexFunc(free, func(at *place) bool { return at.last == m.index() }), 0)]
	m.place.last = m.index()
	return nil
}

func (p *port) chooseSenders() {
	var senders []*xsk.Port
	open := false
	for _, m := range p.members {
		if open = open || m.sockets != nil; m.device.Sends && m.sockets != nil {
			senders = append(senders, m.place.Port)
		}
	}
	if p.bond != nil {
		p.bond.SendOn(senders)
	}
	if up := len(senders) > 0; p.up.Swap(up) != up && open && p.router.started.Load() {
		p.router.log.Info(map[bool]string{true: "port is up", false: "port is down"}[up], "port", p.name)
	}
}

func (p *port) claim(claimed bool) error {
	for _, m := range p.members {
		m.claimed = claimed
	}
	return p.updateSteering()
}

func (p *port) updateSteering() (err error) {
	for _, m := range p.members {
		err = errors.Join(err, m.updateSteering())
	}
	return err
}

func (p *port) stopSteering() {
	for _, m := range p.members {
		m.stopSteering()
	}
}

// close is for when the pipeline has stopped.
func (p *port) close() {
	for _, m := range slices.Clone(p.members) {
		p.remove(m)
	}
}

func (p *port) checkMTU() error {
	if len(p.members) == 0 {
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

// Holding returns about how many frames wait in the port for a packet.
func (p *port) Holding() (frames int64) {
	for _, at := range p.places {
		frames += at.Holding()
	}
	return frames
}

// describe adds up the members. A bond has the modes of its slowest.
func (p *port) describe(to *telemetry.Port) {
	p.mu.Lock()
	defer p.mu.Unlock()
	to.Queues, to.XDP = slices.Clone(p.closed), maps.Clone(p.detached)
	var generic, open, copies bool
	for _, m := range p.members {
		generic = generic || m.steering.Generic()
		to.XDPMode, to.XDP = xdpMode(generic), addOutcomes(to.XDP, m.steering)
		if m.sockets != nil {
			open, copies, to.Queues = true, copies || !m.sockets.ZeroCopy(), addQueues(to.Queues, m.sockets)
		}
	}
	to.Up, to.ZeroCopy = open && p.up.Load(), open && !copies
}

func addOutcomes(earlier map[string]uint64, steering *bpf.Steering) map[string]uint64 {
	sum := steering.Outcomes()
	for outcome, n := range earlier {
		sum[outcome] += n
	}
	return sum
}
