package router

import (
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

// checkGuard returns an error unless the port has no XDP program, or one that a
// braid has left and none is using.
func checkGuard(device netlink.Link) error {
	a := device.Attrs()
	if a.Xdp == nil || !a.Xdp.Attached {
		return nil
	}
	if bpf.IsForeign(a.Xdp.ProgId) {
		return fmt.Errorf("port %s: it has an XDP program that is not braid's; stop its owner, or run \"ip link set %[1]s xdp off\"", a.Name)
	}
	if xsk.InUse(a.Index) {
		return fmt.Errorf("port %s: another braid is running on it; stop that first", a.Name)
	}
	return nil
}

// Detach removes a guard from a port, if it has one.
func Detach(name string) error {
	if err := hostcheck.Privileges(); err != nil {
		return err
	}
	device, err := hostcheck.Port(name)
	if device == nil {
		return err
	}
	if err := checkGuard(device); err != nil {
		return err
	}
	if err := bpf.Detach(device); err != nil {
		return fmt.Errorf("port %s: %w", name, err)
	}
	return nil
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
