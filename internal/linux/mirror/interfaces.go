package mirror

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/internal/base/steering"
	"braid/internal/linux/hostcheck"
	"braid/internal/stage/fib"
)

// readLinks reads the interfaces, and all that hangs on them: their sysctls, tc and the rules.
func (l *links) readLinks() error {
	all, err := hostcheck.Interfaces(l.ports, !l.bypass.Load())
	addrs, addrErr := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if err = errors.Join(err, addrErr); err != nil {
		return err
	}
	byLink := map[int][]netip.Addr{}
	for _, a := range addrs {
		byLink[a.LinkIndex] = append(byLink[a.LinkIndex], address(a.IP).Unmap())
	}
	states, ports := make(map[int]*fib.LinkState, len(all)), make([]Port, len(l.ports))
	clear(l.indexes)
	for _, i := range all {
		a := i.Attrs()
		for _, name := range append(a.AltNames, a.Name) {
			l.indexes[name] = a.Index
		}
		states[a.Index] = stateOf(&i, byLink)
		if _, known := l.flags[int32(a.Index)]; !known {
			l.flags[int32(a.Index)] = a.RawFlags & (unix.IFF_UP | unix.IFF_LOWER_UP)
		}
	}
	l.mu.Lock()
	l.forgetLinksBut(states)
	steered := l.stack(all, states)
	interfaces := make([]Interface, len(all))
	for n, i := range all {
		link := l.link(i.Attrs().Index)
		interfaces[n] = Interface{i, link, byLink[link.Index]}
		if link.SetState(*states[link.Index]); i.Carried() && len(i.Lower) == 1 {
			ports[i.Port] = Port{i.Link, link}
		}
	}
	l.mu.Unlock()
	for family, h := range hostcheck.Hashing() {
		l.routing.SetHashing(family, h)
	}
	l.hooks.Ports(ports)
	l.hooks.Links(interfaces, steered)
	return l.readRules()
}

func (l *links) forgetLinksBut(states map[int]*fib.LinkState) {
	for index, link := range l.byIndex {
		// One without a name is newer than this list: a route has named it.
		if states[index] == nil && link.State().Name != "" {
			link.SetState(fib.LinkState{})
			delete(l.byIndex, index)
			for n := range l.neighbours {
				if n.Link == link {
					l.forget(n)
				}
			}
		}
	}
}

// stack gives the links their VRFs and the ports their uppers. It returns the links whose frames braid wants.
func (l *links) stack(all []hostcheck.Interface, states map[int]*fib.LinkState) (steered steering.Links) {
	for _, i := range all {
		index, vrf := i.Attrs().Index, uint32(0)
		if i.VRF != nil {
			vrf = i.VRF.Table
			if states[index].VRF = l.tableOf(vrf); states[index].VRF == nil {
				states[index].LinuxReceives = true
			}
		}
		if !i.Carried() || len(i.Lower) > 1 && i.Attrs().Flags&net.FlagUp == 0 {
			continue
		}
		port, headers := i.Lower[len(i.Lower)-1].Attrs().Index, []fib.Header{i.Header}
		// A VLAN also takes what is addressed to the device under it.
		if i.Type() == "vlan" && len(i.Lower) > 1 {
			headers = append(headers, i.Header)
			headers[1].MAC = [6]byte(i.Lower[1].Attrs().HardwareAddr)
		}
		for _, h := range slices.Compact(headers) {
			steered = append(steered, steering.Link{Index: index, Port: port, MAC: h.MAC, Tags: h.Tags, VRF: vrf})
			if index == port {
				continue
			}
			if states[port].Uppers == nil {
				states[port].Uppers = map[fib.Header]*fib.Link{}
			}
			states[port].Uppers[h] = l.link(index)
		}
	}
	return steered
}

func stateOf(i *hostcheck.Interface, addrs map[int][]netip.Addr) *fib.LinkState {
	a := i.Attrs()
	s := &fib.LinkState{Name: a.Name, Iif: a.Index}
	if i.VRF != nil {
		s.Iif = i.VRF.Index
	}
	if x, ok := i.Link.(*netlink.Xfrmi); ok {
		s.XFRM = x.Ifid
	} else if !i.Carried() {
		return s
	} else {
		s.Port, s.IsPort, s.Header, s.Virtual = uint8(i.Port), true, i.Header, len(i.Lower) == 1 && hostcheck.IsVirtual(i.Link)
	}
	s.Up = a.Flags&net.FlagUp != 0 && a.RawFlags&unix.IFF_LOWER_UP != 0
	s.LinuxReceives, s.LinuxSends = i.Receives != "", i.Sends != ""
	for _, addr := range slices.Backward(addrs[a.Index]) {
		if addr.IsGlobalUnicast() && addr.Is4() {
			s.Addr4 = addr
		} else if addr.IsGlobalUnicast() {
			s.Addr6 = addr
		}
	}
	conf := hostcheck.ReadSysctls(a.Name)
	s.MTU4, s.MTU6, s.Forward6 = a.MTU, min(a.MTU, conf.MTU6), conf.Forward6
	s.Forward4, s.RPFilter, s.Redirects = conf.Forward4, conf.RPFilter, conf.Redirects
	if s.RPFilter != 0 && !slices.ContainsFunc(addrs[a.Index], netip.Addr.Is4) {
		s.RPFilter = 1 // the loose mode needs an address
	}
	return s
}
