package doctor

import (
	"errors"
	"fmt"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"braid/internal/config"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
)

// ports returns the number of queues of each port that is there.
func (c *checks) ports(names []string, host config.Host) (queues []int) {
	for _, name := range names {
		device, err := hostcheck.Port(name)
		if device == nil {
			c.add(name, "", Fail, err)
			continue
		}
		c.add(name+": MTU", fmt.Sprint(device.Attrs().MTU), Fail, err)
		n := hostcheck.Queues(device)
		c.add(name+": queues", fmt.Sprint(n), Fail, hostcheck.QueueCount(name, n))
		if warning, err := hostcheck.Forwarding([]netlink.Link{device}); warning != nil {
			c.add(name+": forwarding", "", Warn, warning)
		} else {
			c.add(name+": forwarding", "on", Fail, err)
		}
		c.driver(device)
		c.offloads(name)
		if host.BusyPoll {
			c.add(name+": busy polling", "interrupts are deferred", Warn, hostcheck.BusyPoll(name))
		}
		queues = append(queues, min(n, xsk.MaxQueues))
	}
	return queues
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
