// Package bpf loads braid's two kernel programs: the XDP program that steers
// frames to the sockets, and the tc program that gives punted ones to Linux.
package bpf

//go:generate ./generate.sh

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// outcomeNames follows enum outcome in steer.c.
var outcomeNames = []string{"host", "foreign", "oversize", "no_socket", "guarded", "reopening"}

// Host is what the XDP programs of all ports know of the host.
type Host struct {
	spec            *ebpf.CollectionSpec
	locals, tunnels *ebpf.Map
	spis            map[uint32]bool
}

// NewHost creates the shared maps.
func NewHost() (*Host, error) {
	spec, err := loadSteer()
	if err != nil {
		return nil, err
	}
	h := &Host{spec: spec}
	if h.locals, err = ebpf.NewMap(spec.Maps["locals"]); err == nil {
		h.tunnels, err = ebpf.NewMap(spec.Maps["tunnels"])
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("create a BPF map: %w", err), h.Close())
	}
	return h, nil
}

// SetLocal says whether packets to addr are the host's own.
func (h *Host) SetLocal(addr netip.Addr, local bool) error {
	var key struct {
		Address [16]byte
		IsV4    uint32
	}
	if key.Address = addr.As16(); addr.Is4() {
		key.IsV4 = 1
	}
	if local {
		return h.locals.Put(key, uint8(1))
	}
	if err := h.locals.Delete(key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// SetTunnels says which ESP packets to the host are steered, by their SPI.
func (h *Host) SetTunnels(spis []uint32) (err error) {
	wanted := make(map[uint32]bool, len(spis))
	for _, spi := range spis {
		if wanted[spi] = true; !h.spis[spi] {
			failed := h.tunnels.Put(binary.BigEndian.AppendUint32(nil, spi), uint8(1))
			wanted[spi], err = failed == nil, cmp.Or(err, failed)
		}
	}
	for spi, steered := range h.spis {
		if steered && !wanted[spi] {
			err = cmp.Or(err, h.tunnels.Delete(binary.BigEndian.AppendUint32(nil, spi)))
		}
	}
	h.spis = wanted
	return err
}

// Close releases the maps. Programs that are still attached keep them.
func (h *Host) Close() error { return errors.Join(h.locals.Close(), h.tunnels.Close()) }

// Port is what the XDP program must know of its port.
type Port struct {
	Device netlink.Link
	// MaxFrame is the longest frame to steer.
	MaxFrame int
	// Guard drops the transit traffic that braid does not take, and keeps the
	// program attached when the process ends.
	Guard bool
	// Claimed drops transit traffic while there is no socket for it.
	Claimed bool
}

// Steering is the XDP program on one port.
type Steering struct {
	objects steerObjects
	config  steerPort
	index   int
	generic bool
	// link detaches the program when it is closed, so it must stay referenced.
	// A guard has none: it is attached by netlink, which unlike a pinned link
	// needs no file system that could be unmounted.
	link link.Link
}

// Attach puts the program on a port, in place of a guard that is there: in
// native mode, or in generic mode if that is asked for or the driver has no other.
func (h *Host) Attach(port Port, generic bool) (*Steering, error) {
	s := &Steering{index: port.Device.Attrs().Index}
	options := ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{"locals": h.locals, "tunnels": h.tunnels}}
	if err := h.spec.LoadAndAssign(&s.objects, &options); err != nil {
		return nil, fmt.Errorf("load the XDP program: %w", err)
	}
	var err error
	if old := port.Device.Attrs().Xdp; old != nil && old.Attached && port.Guard {
		generic = old.AttachMode == nl.XDP_ATTACHED_SKB // only then is the swap atomic
	} else {
		err = Detach(port.Device)
	}
	if err == nil {
		err = s.attach(port, generic)
	}
	if err != nil && !generic && !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.EEXIST) {
		err = s.attach(port, true)
	}
	if err != nil {
		return nil, errors.Join(err, s.objects.Close())
	}
	return s, nil
}

func modeFlag(generic bool) int {
	if generic {
		return unix.XDP_FLAGS_SKB_MODE
	}
	return unix.XDP_FLAGS_DRV_MODE
}

func (s *Steering) attach(port Port, generic bool) (err error) {
	if s.generic = generic; generic {
		_, _ = rand.Read(s.config.Token[:]) // never fails
		s.config.Token[0] = s.config.Token[0]&^1 | 2
	}
	if err := s.configure(port); err != nil {
		return err
	}
	if port.Guard {
		return netlink.LinkSetXdpFdWithFlags(port.Device, s.objects.BraidSteer.FD(), modeFlag(generic))
	}
	s.link, err = link.AttachXDP(link.XDPOptions{Program: s.objects.BraidSteer, Interface: s.index, Flags: link.XDPAttachFlags(modeFlag(generic))})
	return err
}

func (s *Steering) configure(port Port) error {
	copy(s.config.Mac[:], port.Device.Attrs().HardwareAddr)
	flag := map[bool]uint8{true: 1}
	s.config.MaxFrame, s.config.Guard, s.config.Claimed = uint16(port.MaxFrame), flag[port.Guard], flag[port.Claimed]
	return s.objects.Port.Put(uint32(0), &s.config)
}

// Update tells the program that its port has changed. To become a guard it must
// be attached anew, and for that moment Linux forwards.
func (s *Steering) Update(port Port) error {
	if !port.Guard || s.link == nil {
		return s.configure(port)
	}
	err := errors.Join(s.configure(port), s.link.Close())
	s.link = nil
	return errors.Join(err, netlink.LinkSetXdpFdWithFlags(port.Device, s.objects.BraidSteer.FD(), modeFlag(s.generic)))
}

// Detach removes a program that was attached by netlink, if there is one.
func Detach(device netlink.Link) error {
	old := device.Attrs().Xdp
	if old == nil || !old.Attached {
		return nil
	}
	return netlink.LinkSetXdpFdWithFlags(device, -1, modeFlag(old.AttachMode == nl.XDP_ATTACHED_SKB))
}

// IsForeign reports whether the program with an ID is known not to be braid's.
// Without CAP_SYS_ADMIN that cannot be known.
func IsForeign(id uint32) bool {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return false
	}
	defer program.Close()
	info, err := program.Info()
	return err == nil && info.Name != "braid_steer"
}

// Generic reports whether the program runs in generic mode, after the kernel
// has built a socket buffer.
func (s *Steering) Generic() bool { return s.generic }

// SetSocket steers a queue's frames to an AF_XDP socket, until that is closed.
func (s *Steering) SetSocket(queue, fd int) error {
	return s.objects.Sockets.Put(uint32(queue), uint32(fd))
}

// ClearSocket stops steering a queue's frames.
func (s *Steering) ClearSocket(queue int) error { return s.objects.Sockets.Delete(uint32(queue)) }

// Outcomes counts the frames that were not steered, by the reason.
func (s *Steering) Outcomes() map[string]uint64 {
	counts := map[string]uint64{}
	for i, name := range outcomeNames {
		var perCPU []uint64
		if s.objects.Outcomes.Lookup(uint32(i), &perCPU) != nil {
			continue
		}
		for _, n := range perCPU {
			counts[name] += n
		}
	}
	return counts
}

// Close detaches the program, unless it is a guard.
func (s *Steering) Close() (err error) {
	if s.link != nil {
		err = s.link.Close()
	} else if device, _ := netlink.LinkByIndex(s.index); device != nil && s.config.Guard == 0 {
		err = Detach(device)
	}
	return errors.Join(err, s.objects.Close())
}
