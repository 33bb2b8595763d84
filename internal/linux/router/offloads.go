package router

import (
	"fmt"
	"net"

	"github.com/safchain/ethtool"
)

// offloads are the features that braid has switched off on a port.
type offloads []string

// switchOff ends the stripping of VLAN tags, which would have tagged traffic
// routed as untagged. In generic mode it also ends GRO, which comes before the
// XDP program and would merge packets beyond what a frame holds.
func (o *offloads) switchOff(name string, generic bool) error {
	unwanted := []string{"rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"}
	if generic {
		unwanted = append(unwanted, "rx-gro")
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	before, err := tool.Features(name)
	if err != nil {
		return fmt.Errorf("cannot read the offloads: %w", err)
	}
	*o = nil
	for _, feature := range unwanted {
		if before[feature] {
			*o = append(*o, feature)
		}
	}
	if err := o.set(tool, name, false); err != nil {
		return fmt.Errorf("cannot switch off %v: %w", *o, err)
	}
	after, _ := tool.Features(name)
	for _, feature := range *o {
		if after[feature] {
			return fmt.Errorf("the driver keeps %s on; send this port no tagged traffic, which would be routed as untagged", feature)
		}
	}
	return nil
}

// restore switches the features on again, unless the device is gone.
func (o *offloads) restore(index int) error {
	device, _ := net.InterfaceByIndex(index)
	if device == nil {
		return nil
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	return o.set(tool, device.Name, true)
}

func (o *offloads) set(tool *ethtool.Ethtool, name string, on bool) error {
	if len(*o) == 0 {
		return nil
	}
	change := map[string]bool{}
	for _, feature := range *o {
		change[feature] = on
	}
	return tool.Change(name, change)
}
