package router

import (
	"errors"
	"fmt"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// braid ends the stripping of VLAN tags, which would have tagged traffic routed as
// untagged. In generic mode it also ends GRO, which comes before the XDP program
// and would merge packets beyond what a frame holds.
const gro = "rx-gro"

var offloads = []string{"rx-vlan-hw-parse", "rx-vlan-stag-hw-parse", gro}

// offloadMark is an alternative name that a device has while braid keeps one of its
// features off. It outlasts a braid that is killed, and tells the next what to restore.
func offloadMark(device netlink.Link, feature string) string {
	return fmt.Sprintf("restore-%s-%d", feature, device.Attrs().Index)
}

func switchOffloadsOff(device netlink.Link, generic bool) error {
	name := device.Attrs().Name
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	before, err := tool.Features(name)
	if err != nil {
		return fmt.Errorf("cannot read the offloads: %w", err)
	}
	for _, feature := range offloads {
		if !before[feature] || feature == gro && !generic {
			continue
		}
		if failure := netlink.LinkAddAltName(device, offloadMark(device, feature)); failure != nil && !errors.Is(failure, unix.EEXIST) {
			err = errors.Join(err, fmt.Errorf("cannot note that %s was on, so it will stay off: %w", feature, failure))
		}
		if failure := tool.Change(name, map[string]bool{feature: false}); failure != nil {
			err = errors.Join(err, fmt.Errorf("cannot switch off %s: %w", feature, failure))
		} else if after, _ := tool.Features(name); after[feature] {
			err = errors.Join(err, fmt.Errorf("the driver keeps %s on; send this port no tagged traffic, which would be routed as untagged", feature))
		}
	}
	return err
}

// restoreOffloads switches the marked features on again, unless the device is gone.
func restoreOffloads(index int) error {
	device, _ := netlink.LinkByIndex(index)
	if device == nil {
		return nil
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	for _, feature := range offloads {
		if mark := offloadMark(device, feature); slices.Contains(device.Attrs().AltNames, mark) {
			err = errors.Join(err, tool.Change(device.Attrs().Name, map[string]bool{feature: true}), netlink.LinkDelAltName(device, mark))
		}
	}
	return err
}
