package classify

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"braid/packet"
)

const vlanIDs = 1 << 12

// SplitVLAN takes a name like eth1.7 apart.
func SplitVLAN(name string) (port string, id int, ok bool) {
	dot := strings.LastIndexByte(name, '.')
	id, _ = strconv.Atoi(name[dot+1:])
	if dot <= 0 || id < 1 || id >= vlanIDs-1 || strconv.Itoa(id) != name[dot+1:] {
		return "", 0, false
	}
	return name[:dot], id, true
}

// arrival is a port, and the VLAN on it if a rule names that.
type arrival struct{ port, vlan string }

// arrivals numbers the ways in. A port has its own number, and the VLANs follow.
type arrivals struct {
	all   []arrival
	byTag [math.MaxUint8 + 1]*[vlanIDs]uint16 // by port; 0 for a VLAN that no rule names
}

func newArrivals(rules []Rule, ports []string) *arrivals {
	a := &arrivals{}
	a.all = make([]arrival, len(a.byTag))
	for i, name := range ports {
		a.all[i].port = name
	}
	for i := range rules {
		for _, name := range rules[i].Ports {
			parent, id, isVLAN := SplitVLAN(name)
			if !isVLAN || slices.Contains(ports, name) || len(a.all) > math.MaxUint16 {
				continue
			}
			port := slices.Index(ports, parent)
			if port < 0 {
				continue
			}
			if a.byTag[port] == nil {
				a.byTag[port] = new([vlanIDs]uint16)
			}
			if number := &a.byTag[port][id]; *number == 0 {
				*number, a.all = uint16(len(a.all)), append(a.all, arrival{parent, name})
			}
		}
	}
	return a
}

// of goes by a frame's outermost tag.
func (a *arrivals) of(p *packet.Packet) int {
	const tagged = 18
	if numbers := a.byTag[p.In]; numbers != nil && p.IsEthernet() && p.Len()-len(p.Network()) >= tagged {
		if number := numbers[be.Uint16(p.Bytes()[14:])%vlanIDs]; number != 0 {
			return int(number)
		}
	}
	return int(p.In)
}
