package hostcheck

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Bypassed lists the host's policies that Linux applies to forwarded traffic,
// and that would not apply to what braid forwards.
func Bypassed(ports []string) ([]string, error) {
	var all []string
	for _, check := range []func() ([]string, error){
		func() ([]string, error) { return tcOnPorts(ports) },
		func() ([]string, error) { return nftChains(ports) }, legacyChains, xfrmPolicies,
	} {
		found, err := check()
		// A kernel that lacks a feature has no such policy.
		if err != nil && !errors.Is(err, unix.EPROTONOSUPPORT) && !errors.Is(err, unix.EAFNOSUPPORT) && !errors.Is(err, unix.EOPNOTSUPP) {
			return all, fmt.Errorf("read the host's firewall and policies: %w", err)
		}
		all = append(all, found...)
	}
	return all, nil
}

var transitHooks = map[nftables.ChainHook]string{
	unix.NF_INET_PRE_ROUTING:  "prerouting",
	unix.NF_INET_FORWARD:      "forward",
	unix.NF_INET_POST_ROUTING: "postrouting",
}

func nftChains(ports []string) (found []string, err error) {
	conn, err := nftables.New()
	if err != nil {
		return nil, err
	}
	chains, err := conn.ListChains()
	if errors.Is(err, unix.EINVAL) {
		return nil, nil // netfilter without nf_tables
	}
	for _, c := range chains {
		if c.Hooknum == nil {
			continue
		}
		var hook string
		switch c.Table.Family {
		case nftables.TableFamilyIPv4, nftables.TableFamilyIPv6, nftables.TableFamilyINet:
			if hook = transitHooks[*c.Hooknum]; *c.Hooknum == unix.NF_INET_NUMHOOKS {
				hook = "ingress"
			}
		case nftables.TableFamilyNetdev:
			if c.Device == "" || slices.Contains(ports, c.Device) {
				hook = "device"
			}
		}
		if hook == "" {
			continue
		}
		// A rule that the library cannot decode is a rule all the same.
		rules, err := conn.GetRules(c.Table, c)
		if err != nil || len(rules) > 0 || c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop {
			found = append(found, fmt.Sprintf("nftables %s chain %q in table %q (%s hook)", kindOf(c), c.Name, c.Table.Name, hook))
		}
	}
	return found, err
}

func kindOf(c *nftables.Chain) string {
	if c.Type == nftables.ChainTypeNAT {
		return "NAT"
	}
	return "firewall"
}

func xfrmPolicies() ([]string, error) {
	policies, err := netlink.XfrmPolicyList(netlink.FAMILY_ALL)
	// The directions past these belong to single sockets.
	if policies = slices.DeleteFunc(policies, func(p netlink.XfrmPolicy) bool { return p.Dir > netlink.XFRM_DIR_FWD }); len(policies) > 0 {
		return []string{fmt.Sprintf("IPsec (%d in \"ip xfrm policy\")", len(policies))}, nil
	}
	return nil, err
}
