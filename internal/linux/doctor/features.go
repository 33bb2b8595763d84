package doctor

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"braid/internal/linux/hostcheck"
	"braid/internal/linux/mirror"
)

// features says, for what the host has beyond plain ports, whether braid carries it or leaves it to Linux.
func (c *checks) features(ports []string, bypass bool) {
	all, err := hostcheck.Interfaces(ports, !bypass)
	if err != nil {
		c.add("interfaces", "", Warn, err)
		return
	}
	for _, i := range all {
		name := i.Attrs().Name
		for _, w := range i.Warnings() {
			c.add(name+": "+i.Type(), "", Warn, errors.New(w))
		}
		if i.Carried() && len(i.Lower) > 1 && i.Receives+i.Sends == "" {
			c.add(name+": "+i.Type(), "carried, on port "+ports[i.Port], Warn, nil)
		}
		if i.Carried() && i.VRF != nil {
			c.add(name+": VRF", fmt.Sprintf("carried, by table %d of %s", i.VRF.Table, i.VRF.Name), Warn, nil)
		}
		if i.Carried() && i.Header.TagBytes > 0 && i.Lower[len(i.Lower)-1].Type() == "veth" {
			c.add(name+": tags", "", Warn, fmt.Errorf("a veth can pass a tag beside the frame, where XDP does not see it; run \"ethtool -K PEER txvlan off\" on the peer of %s", ports[i.Port]))
		}
	}
	c.rules(bypass)
	c.routes()
}

func (c *checks) rules(bypass bool) {
	unjudged, total, err := mirror.UnjudgedRules(bypass)
	var which []string
	for family, priorities := range unjudged {
		for _, p := range priorities {
			which = append(which, fmt.Sprintf("%q priority %d", [...]string{"ip rule", "ip -6 rule"}[family], p))
		}
	}
	if len(which) > 0 {
		err = fmt.Errorf("what may match %s is left to Linux; narrow such a rule by source, destination or input interface", strings.Join(which, ", "))
	}
	c.add("ip rules", fmt.Sprintf("carried: braid follows all %d", total), Warn, err)
}

func (c *checks) routes() {
	survey, err := mirror.SurveyRoutes()
	if survey.Unmodelled > 0 {
		err = fmt.Errorf("the traffic of some prefixes is left to Linux (%d, such as %v); where you can, do without encapsulations, TOS, source prefixes and resilient groups", survey.Unmodelled, survey.Example)
	}
	if c.add("routes", "carried", Warn, err); survey.Multipath {
		c.multipath()
	}
}

func (c *checks) multipath() {
	const byPorts = 1
	var err error
	if hashing := hostcheck.Hashing(); hostcheck.MultipathSeed() == 0 {
		err = errors.New("carried, but starting or stopping braid moves flows, as Linux keeps its seed to itself; set net.ipv4.fib_multipath_hash_seed, which Linux has since 6.11")
	} else if slices.Contains([]int{hashing[0].Policy, hashing[1].Policy}, byPorts) {
		err = errors.New("carried, but under hash policy 1 Linux prefers the NIC's hash, which braid cannot see; use policy 3 with fib_multipath_hash_fields=0x37")
	}
	c.add("ECMP", "carried, and each flow takes the next hop that Linux gives it", Warn, err)
}
