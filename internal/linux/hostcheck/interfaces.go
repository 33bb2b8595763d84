package hostcheck

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"braid/internal/stage/fib"
)

// Interface is one of the host's, and what braid can do for it.
type Interface struct {
	netlink.Link
	// Port is the number of the port that the interface is or is on top of, or -1.
	Port int
	// Header is how its frames begin on that port.
	Header fib.Header
	// Lower has the devices that its frames pass, from itself down to the port.
	Lower []netlink.Link
	VRF   *netlink.Vrf
	// Left says why braid does not route for an interface on a port. It is empty if braid does.
	Left string
	// Receives and Sends say why Linux must handle that direction, if it must.
	Receives, Sends string
}

// Carried reports whether braid routes for the interface.
func (i *Interface) Carried() bool { return i.Port >= 0 && i.Left == "" }

// Warnings says which of the interface's traffic is left to Linux, and why.
func (i *Interface) Warnings() (warnings []string) {
	for _, w := range [...]struct{ what, why string }{{"all", i.Left}, {"incoming", i.Receives}, {"outgoing", i.Sends}} {
		if w.why != "" && (i.Port >= 0 || i.Type() == "xfrm") {
			warnings = append(warnings, fmt.Sprintf("%s traffic of %s is left to Linux: %s", w.what, i.Attrs().Name, w.why))
		}
	}
	return warnings
}

// Interfaces returns all of the host's. With tc, it also looks for qdiscs and filters that braid would skip.
func Interfaces(ports []string, tc bool) ([]Interface, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, err
	}
	byIndex := make(map[int]netlink.Link, len(links))
	for _, link := range links {
		byIndex[link.Attrs().Index] = link
	}
	all := make([]Interface, len(links))
	for n, link := range links {
		i := &all[n]
		*i = Interface{Link: link, Port: -1}
		i.VRF, _ = byIndex[link.Attrs().MasterIndex].(*netlink.Vrf)
		i.descend(ports, byIndex)
	}
	if tc {
		err = findTC(all)
	}
	return all, err
}

// descend follows the interface down to a port, if it is on one.
func (i *Interface) descend(ports []string, byIndex map[int]netlink.Link) {
	var tags []byte
	for link := i.Link; link != nil && len(i.Lower) < 8 && len(link.Attrs().HardwareAddr) == 6; {
		a := link.Attrs()
		i.Lower = append(i.Lower, link)
		if i.Port = slices.Index(ports, a.Name); i.Port >= 0 {
			break
		}
		if _, inVRF := byIndex[a.MasterIndex].(*netlink.Vrf); a.MasterIndex != 0 && !inVRF {
			i.Left = a.Name + " belongs to a bridge or bond"
		}
		switch link := link.(type) {
		case *netlink.Vlan:
			tags = append(binary.BigEndian.AppendUint32(nil, uint32(link.VlanProtocol)<<16|uint32(link.VlanId)), tags...)
			if len(link.EgressQosMap) > 0 {
				i.Sends = a.Name + " has an egress-qos-map"
			}
		case *netlink.Macvlan:
			if link.Mode == netlink.MACVLAN_MODE_BRIDGE {
				i.Sends = a.Name + " is a macvlan in bridge mode, whose next hop may be on this host"
			} else if link.Mode != netlink.MACVLAN_MODE_PRIVATE && link.Mode != netlink.MACVLAN_MODE_VEPA {
				i.Left = a.Name + " is a macvlan in passthru or source mode"
			}
		case *netlink.IPVlan, *netlink.Macvtap, *netlink.IPVtap:
			i.Left = a.Name + " is of type " + link.Type()
		default:
			return
		}
		if link = byIndex[a.ParentIndex]; a.NetNsID >= 0 {
			return // the parent is in another namespace
		}
	}
	if i.Port < 0 {
		return
	}
	if len(tags) > len(i.Header.Tags) {
		i.Left = "it has more than two VLAN tags"
	}
	i.Header = fib.Header{MAC: [6]byte(i.Attrs().HardwareAddr)}
	i.Header.TagBytes = uint16(copy(i.Header.Tags[:], tags))
}

// VLANs returns the host's VLAN interfaces that are not on another, each written as in eth1.7.
func VLANs() map[string]string {
	links, _ := netlink.LinkList()
	parents, vlans := map[int]string{}, map[string]string{}
	for _, link := range links {
		if link.Type() != "vlan" {
			parents[link.Attrs().Index] = link.Attrs().Name
		}
	}
	for _, link := range links {
		if v, ok := link.(*netlink.Vlan); ok && parents[v.ParentIndex] != "" && v.NetNsID < 0 {
			vlans[v.Name] = fmt.Sprintf("%s.%d", parents[v.ParentIndex], v.VlanId)
		}
	}
	return vlans
}

// settled calls a dump again while a change interrupts it.
func settled[T any](dump func() (T, error)) (result T, err error) {
	for range 20 {
		if result, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return result, err
}
