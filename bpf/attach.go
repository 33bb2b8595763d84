package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Attach puts the program on a port, in place of a guard that is there: in
// native mode, or in generic mode if that is asked for or the driver has no other.
func (h *Host) Attach(port Port, generic bool) (*Steering, error) {
	s := &Steering{index: port.Device.Attrs().Index}
	options := ebpf.CollectionOptions{MapReplacements: h.shared}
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
		s.config.Token = newToken()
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

// Close detaches the program, unless it is a guard.
func (s *Steering) Close() (err error) {
	if s.link != nil {
		err = s.link.Close()
	} else if device, _ := netlink.LinkByIndex(s.index); device != nil && s.config.Guard == 0 {
		err = Detach(device)
	}
	return errors.Join(err, s.objects.Close())
}
