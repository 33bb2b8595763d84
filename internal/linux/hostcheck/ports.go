package hostcheck

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/internal/base/suggest"
	"braid/internal/linux/xsk"
)

// HasCapability reports whether the process has one of the unix.CAP_ values in effect.
func HasCapability(capability int) bool {
	var data [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0])
	return err == nil && data[capability/32].Effective&(1<<(capability%32)) != 0
}

// Privileges returns an error if the process may not run a router.
func Privileges() error {
	var missing []string
	need := func(name string, either ...int) {
		if !slices.ContainsFunc(either, HasCapability) {
			missing = append(missing, name)
		}
	}
	need("CAP_NET_ADMIN", unix.CAP_NET_ADMIN)
	need("CAP_NET_RAW", unix.CAP_NET_RAW)
	need("CAP_BPF", unix.CAP_BPF, unix.CAP_SYS_ADMIN)
	if len(missing) == 0 {
		return nil
	}
	return fmt.Errorf("missing privileges: %s; run braid as root with sudo, or grant it these capabilities and CAP_IPC_LOCK", strings.Join(missing, ", "))
}

// Port returns the device with the given name, if braid can use it.
func Port(name string) (netlink.Link, error) {
	device, err := Device(name)
	if err != nil {
		return nil, err
	}
	return device, cmp.Or(Kind(device), MTU(device))
}

// Device returns the device with the given name.
func Device(name string) (netlink.Link, error) {
	all, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	i := slices.IndexFunc(all, func(link netlink.Link) bool { return link.Attrs().Name == name })
	if i < 0 {
		names := Ethernets()
		if len(names) == 0 {
			return nil, fmt.Errorf("port %s: no such device, and this host has no Ethernet interface; check \"ip link\"", name)
		}
		return nil, fmt.Errorf("port %s: no such device: %w", name, suggest.Unknown("interface", name, names[:min(len(names), 32)]))
	}
	return all[i], nil
}

// Kind returns an error if a device is of a kind, or has a master, that keeps it from being a port.
func Kind(link netlink.Link) error {
	const throughVeth = "join a veth pair to it, and make the pair's other end the port, with the addresses"
	a := link.Attrs()
	switch bond, isBond := link.(*netlink.Bond); {
	case a.EncapType != "ether":
		return fmt.Errorf("port %s: it is a %s device; give an Ethernet interface", a.Name, a.EncapType)
	case link.Type() == "vrf":
		return fmt.Errorf("port %s: it is a VRF; give the interfaces that belong to it", a.Name)
	case link.Type() == "bridge":
		return fmt.Errorf("port %s: it is a bridge, where XDP cannot see VLAN tags; leave it to Linux, or %s", a.Name, throughVeth)
	case isBond && !slices.Contains(bondModes, bond.Mode):
		return fmt.Errorf("port %s: it is a bond in mode %s; use active-backup, 802.3ad or balance-xor, or leave it to Linux", a.Name, bond.Mode)
	case a.MasterIndex == 0:
		return nil
	}
	master, err := netlink.LinkByIndex(a.MasterIndex)
	if err != nil {
		return fmt.Errorf("port %s: find its master: %w", a.Name, err)
	}
	switch name := master.Attrs().Name; master.Type() {
	case "vrf":
		return nil
	case "bond":
		return fmt.Errorf("port %s: it is a member of the bond %s; give %[2]s as the port", a.Name, name)
	case "bridge":
		return fmt.Errorf("port %s: it is a member of the bridge %s, and braid does not bridge; run \"ip link set %[1]s nomaster\", or keep the bridge, %[3]s", a.Name, name, throughVeth)
	default:
		return fmt.Errorf("port %s: it belongs to the %s device %s; run \"ip link set %[1]s nomaster\"", a.Name, master.Type(), name)
	}
}

// Ethernets returns the interfaces that could be ports.
func Ethernets() (names []string) {
	all, _ := netlink.LinkList()
	for _, link := range all {
		// A VLAN or a macvlan is carried with its parent.
		a := link.Attrs()
		carried := (link.Type() == "vlan" || link.Type() == "macvlan") && a.NetNsID < 0
		if link.Type() != "tuntap" && !carried && Kind(link) == nil {
			names = append(names, a.Name)
		}
	}
	return names
}

// MTU returns an error if a port's packets may not fit a frame.
func MTU(link netlink.Link) error {
	switch a := link.Attrs(); {
	case a.MTU > xsk.MaxMTU && !xsk.HasMultiBuffer():
		return fmt.Errorf("port %s: MTU %d is above the %d that fits a frame, and this kernel has no AF_XDP multi-buffer; use Linux 6.6 or later, or run \"ip link set %[1]s mtu %[3]d\"", a.Name, a.MTU, xsk.MaxMTU)
	case a.MTU > xsk.MaxJumboMTU:
		return fmt.Errorf("port %s: MTU %d is above the %d that fits a frame; run \"ip link set %[1]s mtu %[3]d\"", a.Name, a.MTU, xsk.MaxJumboMTU)
	}
	return nil
}

// IsJumbo reports whether a device needs multi-buffer, and can have it.
func IsJumbo(link netlink.Link) bool { return link.Attrs().MTU > xsk.MaxMTU && xsk.HasMultiBuffer() }

// Queues returns the number of receive queues that a port has in use.
func Queues(link netlink.Link) int {
	if c, err := channels(link.Attrs().Name); err == nil && c > 0 {
		return c
	}
	return max(link.Attrs().NumRxQueues, 1)
}

// QueueCount returns an error if a port has more queues than braid can serve.
func QueueCount(name string, queues int) error {
	if queues > xsk.MaxQueues {
		return fmt.Errorf("port %s: %d queues are more than %d; run \"ethtool -L %[1]s combined %[3]d\"", name, queues, xsk.MaxQueues)
	}
	return nil
}

func channels(name string) (int, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return 0, err
	}
	defer tool.Close()
	c, err := tool.GetChannels(name)
	return int(c.RxCount + c.CombinedCount), err
}

// Forwarding checks that Linux forwards on the ports, which braid's slow path
// relies on. A router may do without IPv6, so that alone is only a warning.
func Forwarding(ports []netlink.Link) (warning, err error) {
	for _, link := range ports {
		name := link.Attrs().Name
		conf, has4, has6 := ReadSysctls(name), Address(link, netlink.FAMILY_V4).IsValid(), Address(link, netlink.FAMILY_V6).IsValid()
		off6 := fmt.Errorf("port %s: IPv6 forwarding is switched off; run \"sysctl -w net.ipv6.conf.all.forwarding=1\"", name)
		switch {
		case !conf.Forward6 && has6 && !has4:
			return nil, off6
		case !conf.Forward4 && (has4 || !conf.Forward6):
			key := "net.ipv4.ip_forward"
			if sysctl("net/ipv4/ip_forward") != 0 {
				key = "net/ipv4/conf/" + name + "/forwarding"
			}
			return nil, fmt.Errorf("port %s: IPv4 forwarding is switched off; run \"sysctl -w %s=1\"", name, key)
		case !conf.Forward6 && has6:
			warning = off6
		}
	}
	return warning, nil
}

// Address returns a link's first address of a family that is not link-local, or the zero Addr.
func Address(link netlink.Link, family int) netip.Addr {
	addrs, _ := netlink.AddrList(link, family)
	for _, a := range addrs {
		if addr, _ := netip.AddrFromSlice(a.IP); addr.IsGlobalUnicast() {
			return addr.Unmap()
		}
	}
	return netip.Addr{}
}
