package doctor

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/internal/linux/firewall"
	"braid/internal/linux/xfrm"
)

// mostNamed bounds the rules, and the tunnels, that get a line each.
const mostNamed = 20

func (c *checks) firewall(bypass bool) {
	ruleset, err := firewall.Read()
	switch {
	case err != nil:
		c.add("firewall", "", Warn, err)
	case !ruleset.Transit():
		c.add("firewall", "no rule of nftables meets forwarded traffic", Warn, nil)
	case bypass:
		c.add("firewall", "", Warn, errors.New("forwarded traffic bypasses the host's firewall and NAT; leave --bypass-host-policy out, and braid follows them"))
	default:
		c.add("firewall", "carried: Linux judges the first packets of each connection, and braid forwards the rest", Warn, nil)
		var problems []error
		for _, rule := range ruleset.PerPacketRules() {
			problems = append(problems, fmt.Errorf("what can reach it is left to Linux: %s; accept established connections before it, if it need not see them", rule))
		}
		c.addEach("firewall rule", problems)
	}
}

func (c *checks) addEach(name string, problems []error) {
	for _, problem := range problems[:min(len(problems), mostNamed)] {
		c.add(name, "", Warn, problem)
	}
	if more := len(problems) - mostNamed; more > 0 {
		c.add(name, "", Warn, fmt.Errorf("and %d more", more))
	}
}

func (c *checks) ipsec() {
	addrs, _ := netlink.AddrList(nil, netlink.FAMILY_ALL)
	tunnels, err := xfrm.Survey(func(addr netip.Addr) bool {
		return slices.ContainsFunc(addrs, func(a netlink.Addr) bool { return a.IP.Equal(addr.AsSlice()) })
	})
	if errors.Is(err, unix.EPROTONOSUPPORT) || err == nil && len(tunnels) == 0 {
		return
	}
	var problems []error
	for _, t := range tunnels {
		if t.Left != "" {
			problems = append(problems, fmt.Errorf("%s is left to Linux: %s", t.Name, t.Left))
		}
	}
	c.add("IPsec", fmt.Sprintf("carried: braid can do %d of the kernel's %d tunnels", len(tunnels)-len(problems), len(tunnels)), Warn, err)
	c.addEach("IPsec tunnel", problems)
}
