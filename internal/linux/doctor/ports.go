package doctor

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"braid/internal/config"
	"braid/internal/linux/hostcheck"
)

// ports returns the ports that are there.
func (c *checks) ports(names []string, host config.Host) (found []port) {
	for _, name := range names {
		var members []hostcheck.Member
		device, err := hostcheck.Device(name)
		if err == nil {
			members, err = hostcheck.Members(device)
			err = cmp.Or(hostcheck.Kind(device), err)
		}
		if err != nil {
			c.add(name, "", Fail, err)
			continue
		}
		mtu := fmt.Sprint(device.Attrs().MTU)
		if hostcheck.IsJumbo(device) {
			mtu += ", carried with multi-buffer"
		}
		c.add(name+": MTU", mtu, Fail, hostcheck.MTU(device))
		if warning, err := hostcheck.Forwarding([]netlink.Link{device}); warning != nil {
			c.add(name+": forwarding", "", Warn, warning)
		} else {
			c.add(name+": forwarding", "on", Fail, err)
		}
		if bond, ok := device.(*netlink.Bond); ok {
			c.add(name+": bond", fmt.Sprintf("%s, carried on its %d members", bond.Mode, len(members)), Fail, nil)
		}
		for _, m := range members {
			c.device(m, host)
		}
		found = append(found, port{device, members})
	}
	return found
}

type port struct {
	device  netlink.Link
	members []hostcheck.Member
}

func (c *checks) device(device netlink.Link, host config.Host) {
	name, n := device.Attrs().Name, hostcheck.Queues(device)
	c.add(name+": queues", fmt.Sprint(n), Fail, hostcheck.QueueCount(name, n))
	c.driver(device)
	c.offloads(name)
	if host.BusyPoll {
		c.add(name+": busy polling", "interrupts are deferred", Warn, hostcheck.BusyPoll(name))
	}
}

func (c *checks) driver(device netlink.Link) {
	const redirect, zeroCopy = 2, 8 // of enum netdev_xdp_act
	a := device.Attrs()
	driver := hostcheck.Driver(a.Name)
	able, err := xdpFeatures(a.Index)
	switch {
	case a.Xdp != nil && a.Xdp.Attached:
		err = fmt.Errorf("XDP program %d is attached; if no braid is running, stop its owner or, if it is braid's guard, start braid with its config; \"braid detach --port %s\" removes a guard, "+
			"and Linux then forwards in the clear, and unfiltered, what tunnels and drop rules protected", a.Xdp.ProgId, a.Name)
	case err != nil:
		err = fmt.Errorf("before Linux 6.3, what %s can do is not known until braid attaches; see \"braid status\" then", driver)
	case able&redirect == 0:
		err = fmt.Errorf("%s has no native XDP, so braid would use the slower generic mode; use a NIC whose driver has it", driver)
	case able&zeroCopy == 0:
		err = fmt.Errorf("%s has native XDP, but copies each frame; for zero-copy use a driver such as ice, i40e, ixgbe or mlx5", driver)
	}
	c.add(a.Name+": driver", driver+" has native XDP and zero-copy", Warn, err)
}

// xdpFeatures asks the netdev family of generic netlink.
func xdpFeatures(index int) (uint64, error) {
	const getDevice, attrIndex, attrFeatures = 1, 1, 3
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, err
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData(append([]byte{getDevice, 1, 0, 0}, nl.NewRtAttr(attrIndex, nl.Uint32Attr(uint32(index))).Serialize()...))
	messages, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(messages) == 0 {
		return 0, errors.Join(err, errors.ErrUnsupported)
	}
	attrs, err := nl.ParseRouteAttr(messages[0][nl.SizeofGenlmsg:])
	for _, a := range attrs {
		if a.Attr.Type == attrFeatures && len(a.Value) == 8 {
			return nl.NativeEndian().Uint64(a.Value), nil
		}
	}
	return 0, errors.Join(err, errors.ErrUnsupported)
}

func (c *checks) offloads(name string) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return
	}
	defer tool.Close()
	features, _ := tool.FeaturesWithState(name)
	if strip := features["rx-vlan-hw-parse"]; strip.Active && !strip.Available {
		err = errors.New("the driver always strips VLAN tags, so tagged traffic would be routed as untagged; send this port none")
	} else if features["rx-lro"].Active {
		err = fmt.Errorf("LRO merges packets beyond what a frame holds; run \"ethtool -K %s lro off\"", name)
	}
	c.add(name+": offloads", "none in the way", Warn, err)
}
