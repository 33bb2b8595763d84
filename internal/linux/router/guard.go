package router

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/bpf"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
)

// A guard is braid's XDP program with no braid behind it, dropping transit traffic.

// checkGuard returns an error unless each device of a port has no XDP program,
// or one that a braid has left and none is using.
func checkGuard(port netlink.Link) error {
	name := port.Attrs().Name
	if xdp := port.Attrs().Xdp; port.Type() == "bond" && xdp != nil && xdp.Attached {
		return fmt.Errorf("port %s: the bond itself has an XDP program; stop its owner, or run \"sudo braid detach --port %[1]s\" if an earlier braid left it", name)
	}
	members, err := hostcheck.Members(port)
	for _, m := range members {
		err = cmp.Or(err, checkProgram(label(name, m), m))
	}
	return err
}

func checkProgram(label string, device netlink.Link) error {
	a := device.Attrs()
	if a.Xdp == nil || !a.Xdp.Attached {
		return nil
	}
	if !bpf.IsForeign(a.Xdp.ProgId) && xsk.InUse(a.Index) {
		return fmt.Errorf("port %s: another braid is running on it, or another AF_XDP program; stop that first", label)
	}
	if err := bpf.CheckOwn(device); err != nil {
		return fmt.Errorf("port %s: %w", label, err)
	}
	return nil
}

// Detach removes the guards from a port, and switches on the offloads that a braid has left off.
func Detach(name string) error {
	if err := hostcheck.Privileges(); err != nil {
		return err
	}
	device, err := hostcheck.Device(name)
	if err != nil {
		return err
	}
	members, err := hostcheck.Members(device)
	if device.Type() == "bond" {
		members = append(members, hostcheck.Member{Link: device})
	}
	for _, m := range members {
		if refusal := checkProgram(label(name, m), m); refusal != nil {
			err = errors.Join(err, refusal)
		} else if failure := errors.Join(bpf.Detach(m), restoreOffloads(m.Attrs().Index)); failure != nil {
			err = errors.Join(err, fmt.Errorf("port %s: %w", label(name, m), failure))
		}
	}
	if err != nil {
		return err
	}
	return releaseUplinks(device)
}

// seedLocals tells the XDP programs of the host's addresses before they are
// attached. A guard would otherwise drop the host's own traffic until the
// routes are mirrored.
func (r *router) seedLocals() error {
	addrs, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list the host's addresses: %w", err)
	}
	for _, a := range addrs {
		// An address counts as local only while Linux has a local route for it.
		addr, _ := netip.AddrFromSlice(a.IP)
		if routes, _ := netlink.RouteGet(a.IP); addr.IsLinkLocalUnicast() || len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL {
			r.setLocal(0, addr.Unmap(), true)
		}
	}
	return nil
}
