package xfrm

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/ipsec"
)

// The directions that matter to transit traffic. Those past them belong to single sockets.
const dirOut, dirForward = 1, 2

// policy is one of Linux's.
type policy struct {
	ipsec.Policy
	index, ifID uint32
	// priority is lower for the policies that Linux asks first.
	priority  int64
	direction uint8
	// marked says that only packets with a mark match it, and icmp that it also takes errors about its packets.
	marked, icmp bool
}

// parsePolicy returns false for a policy that transit traffic never meets.
func parsePolicy(b []byte) (p policy, ok bool) {
	const actionAllow, flagLocalOK, flagICMP = 0, 1, 2
	if len(b) < policySize {
		return p, false
	}
	p.priority, p.index, p.direction, p.icmp = int64(ne.Uint32(b[152:])), ne.Uint32(b[156:]), b[160], b[162]&flagICMP != 0
	var judged bool
	p.Selector, judged = parseSelector(b)
	judged = judged && b[161] == actionAllow && b[162]&^(flagLocalOK|flagICMP) == 0
	for kind, value := range nlsock.Attributes(b[policySize:]).Each {
		switch kind {
		case attrTemplates:
			judged = p.parseTemplates(value) && judged
		case attrIfID:
			p.ifID = word(value)
		case attrMark:
			p.marked, judged = word(value) != 0, false
		case attrPolicyType:
			if len(value) > 0 && value[0] != 0 {
				p.priority, judged = -1, false // a sub-policy comes before all others
			}
		default:
			judged = false
		}
	}
	if p.Template.IfID = p.ifID; !judged {
		p.Action = ipsec.Linux
	}
	return p, p.Dst.IsValid() && (p.direction == dirOut || p.direction == dirForward)
}

func (p *policy) parseTemplates(b []byte) (judged bool) {
	if len(b) != templateSize {
		return false
	}
	family, protocol, mode, optional := ne.Uint16(b[24:]), b[20], b[48], b[50]
	p.Action = ipsec.Protect
	p.Template = ipsec.Template{Dst: address(b, family), SPI: be.Uint32(b[16:]), Src: address(b[28:], family), ReqID: ne.Uint32(b[44:])}
	return p.Template.Dst.IsValid() && protocol == unix.IPPROTO_ESP && mode == modeTunnel && optional == 0
}

func versionOf(addr netip.Addr) int {
	if addr.Is4() {
		return 4
	}
	return 6
}

// arrange puts policies that are oldest first into the order in which Linux asks them.
func arrange(all []policy) {
	inexact := func(p *policy) int {
		if p.Src.IsSingleIP() && p.Dst.IsSingleIP() {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(all, func(a, b policy) int { return cmp.Or(cmp.Compare(a.priority, b.priority), inexact(&a)-inexact(&b)) })
}

// icmpPolicies leave ICMP to Linux where no other policy takes it.
func icmpPolicies() []ipsec.Policy {
	all4, all6 := netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	return []ipsec.Policy{
		{Selector: ipsec.Selector{Src: all4, Dst: all4, Protocol: unix.IPPROTO_ICMP, SrcPorts: anyPort, DstPorts: anyPort}, Action: ipsec.Linux},
		{Selector: ipsec.Selector{Src: all6, Dst: all6, Protocol: unix.IPPROTO_ICMPV6, SrcPorts: anyPort, DstPorts: anyPort}, Action: ipsec.Linux},
	}
}

// tables is what Linux had at one moment.
type tables struct {
	// policies is in Linux's order, and sas has the newest first.
	policies []policy
	sas      []sa
	// blocks says of each direction whether what no policy takes is dropped.
	blocks [dirForward + 1]bool
}

// peerKey is what an outbound policy and its association have in common.
type peerKey struct {
	dst         netip.Addr
	reqID, ifID uint32
}

// choose returns the association that Linux would use for an outbound policy, or nil.
func choose(p *policy, byPeer map[peerKey][]*sa) *sa {
	t := &p.Template
	for _, s := range byPeer[peerKey{t.Dst, t.ReqID, t.IfID}] {
		if s.tunnel && !s.marked && (t.SPI == 0 || t.SPI == s.SPI) && (t.Src.IsUnspecified() || t.Src == s.Src) && (s.version == 0 || s.version == versionOf(p.Dst.Addr())) {
			return s
		}
	}
	return nil
}

func (t *tables) byPeer() map[peerKey][]*sa {
	found := map[peerKey][]*sa{}
	for i := range t.sas {
		s := &t.sas[i]
		key := peerKey{s.Dst, s.ReqID, s.IfID}
		found[key] = append(found[key], s)
	}
	return found
}

// compile returns the policies of one direction, by interface. No packet that braid carries has
// a mark, unless it has skipped the firewall that would have set one.
func (t *tables) compile(direction uint8, marksUnknown bool, old map[uint32]*ipsec.Policies, carrier func(*sa) *carried) map[uint32]*ipsec.Policies {
	lists, icmp, byPeer, otherwise := map[uint32][]ipsec.Policy{}, map[uint32]bool{}, t.byPeer(), ipsec.Clear
	if t.blocks[direction] {
		lists[0], otherwise = nil, ipsec.Linux
	}
	for _, p := range t.policies {
		if p.direction != direction || p.marked && !marksUnknown {
			continue
		}
		if direction == dirOut && p.Action == ipsec.Protect {
			if s := choose(&p, byPeer); s != nil && carrier(s) != nil && carrier(s).Out != nil {
				p.Association = carrier(s).Shared
			}
		}
		lists[p.ifID], icmp[p.ifID] = append(lists[p.ifID], p.Policy), icmp[p.ifID] || p.icmp
	}
	compiled := make(map[uint32]*ipsec.Policies, len(lists))
	for ifID, list := range lists {
		if icmp[ifID] {
			list = append(list, icmpPolicies()...)
		}
		compiled[ifID] = ipsec.NewPolicies(list, otherwise, old[ifID])
	}
	return compiled
}

// protective returns the indexes of the policies that let nothing pass in the clear.
func (t *tables) protective() (indexes []uint32) {
	for _, p := range t.policies {
		if p.Action != ipsec.Clear && !p.marked {
			indexes = append(indexes, p.index)
		}
	}
	return indexes
}

// unlimited is a lifetime that is not set.
const unlimited = math.MaxUint64
