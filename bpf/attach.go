package bpf

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Attach puts the program on a port, in place of a guard that is there: in
// native mode, or in generic mode if that is asked for or the driver has no other.
func (h *Host) Attach(port Port, generic bool) (*Steering, error) {
	device, err := netlink.LinkByIndex(port.Device.Attrs().Index)
	if err != nil {
		return nil, err
	}
	if err := CheckOwn(device); err != nil {
		return nil, err
	}
	port.Device = device
	s := &Steering{index: device.Attrs().Index}
	options := ebpf.CollectionOptions{MapReplacements: h.shared}
	if err := h.spec.LoadAndAssign(&s.objects, &options); err != nil {
		return nil, fmt.Errorf("load the XDP program: %w", err)
	}
	if hasProgram(device) && port.Guard {
		generic = device.Attrs().Xdp.AttachMode == nl.XDP_ATTACHED_SKB // only then is the swap atomic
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
		return s.attachGuard(port.Device, hasProgram(port.Device))
	}
	s.link, err = link.AttachXDP(link.XDPOptions{Program: s.objects.BraidSteer, Interface: s.index, Flags: link.XDPAttachFlags(modeFlag(generic))})
	return err
}

// attachGuard attaches by netlink. The mark comes first, so that no crash leaves a guard without one.
func (s *Steering) attachGuard(device netlink.Link, replace bool) error {
	id, err := s.id()
	if err != nil {
		return err
	}
	if err := netlink.LinkAddAltName(device, guardMark(id)); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("mark the guard as braid's: %w", err)
	}
	flags := modeFlag(s.generic)
	if !replace {
		flags |= unix.XDP_FLAGS_UPDATE_IF_NOEXIST
	}
	if err := netlink.LinkSetXdpFdWithFlags(device, s.objects.BraidSteer.FD(), flags); err != nil {
		return errors.Join(err, netlink.LinkDelAltName(device, guardMark(id)))
	}
	unmark(device, guardMark(id))
	return nil
}

func (s *Steering) id() (uint32, error) {
	info, err := s.objects.BraidSteer.Info()
	if err != nil {
		return 0, fmt.Errorf("read the XDP program's ID: %w", err)
	}
	id, _ := info.ID()
	return uint32(id), nil
}

// Update tells the program that its port has changed. To become a guard it must
// be attached anew, and for that moment Linux forwards.
func (s *Steering) Update(port Port) error {
	if !port.Guard || s.link == nil {
		return s.configure(port)
	}
	err := errors.Join(s.configure(port), s.link.Close())
	s.link = nil
	return errors.Join(err, s.attachGuard(port.Device, false))
}

// Detach removes a guard, if there is one. Any other program stays, and is an error.
func Detach(device netlink.Link) error {
	if err := CheckOwn(device); err != nil {
		return err
	}
	if hasProgram(device) {
		if err := netlink.LinkSetXdpFdWithFlags(device, -1, modeFlag(device.Attrs().Xdp.AttachMode == nl.XDP_ATTACHED_SKB)); err != nil {
			return err
		}
	}
	unmark(device, "")
	return nil
}

func hasProgram(device netlink.Link) bool {
	return device.Attrs().Xdp != nil && device.Attrs().Xdp.Attached
}

// Without CAP_SYS_ADMIN, a process learns nothing of an attached program but its ID.
// So braid notes a guard's ID in an alternative name of the device, which lasts
// as long as the guard can, whoever runs braid next and with whatever files.
const markPrefix = "fail-closed-guard-"

func guardMark(id uint32) string { return fmt.Sprint(markPrefix, id) }

// unmark removes the marks of earlier guards. One that stays does no harm, since IDs are not used again.
func unmark(device netlink.Link, keep string) {
	for _, name := range device.Attrs().AltNames {
		if strings.HasPrefix(name, markPrefix) && name != keep {
			_ = netlink.LinkDelAltName(device, name)
		}
	}
}

// CheckOwn returns an error if the device has an XDP program that is not known to be braid's.
func CheckOwn(device netlink.Link) error {
	a := device.Attrs()
	if !hasProgram(device) || slices.Contains(a.AltNames, guardMark(a.Xdp.ProgId)) {
		return nil
	}
	switch name, err := programName(a.Xdp.ProgId); {
	case name == steerName:
		return nil
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf(`it has XDP program %d, which braid does not know as its own; stop its owner, or, if "sudo ip -d link show %s" names it %s and no braid runs, hand that guard over with "ip link property add dev %[2]s altname %[4]s"`,
			a.Xdp.ProgId, a.Name, steerName, guardMark(a.Xdp.ProgId))
	}
	return fmt.Errorf(`it has an XDP program that is not braid's; stop its owner, or run "ip link set %s xdp off"`, a.Name)
}

const steerName = "braid_steer"

func programName(id uint32) (string, error) {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return "", err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return "", err
	}
	return info.Name, nil
}

// IsForeign reports whether the program with an ID is known not to be braid's.
// Without CAP_SYS_ADMIN that cannot be known.
func IsForeign(id uint32) bool {
	name, err := programName(id)
	return err == nil && name != steerName
}

// Close detaches the program, unless it is a guard.
func (s *Steering) Close() (err error) {
	if s.link != nil {
		err = s.link.Close()
	} else if device, _ := netlink.LinkByIndex(s.index); device != nil && s.config.Guard == 0 {
		if id, _ := s.id(); hasProgram(device) && device.Attrs().Xdp.ProgId == id {
			err = Detach(device)
		}
	}
	return errors.Join(err, s.objects.Close())
}
