package fib

import (
	"math"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/gaissmai/bart"
)

// Routing is all of the host's tables, and how Linux chooses among them and among next hops.
type Routing struct {
	// Main also has the routes of the local table, as in Linux.
	Main *Table
	// The arrays are by Family.
	rules   [2]atomic.Pointer[Rules]
	hashing [2]atomic.Pointer[Hashing]
}

// Family returns 0 for IPv4 and 1 for IPv6.
func Family(v6 bool) int {
	if v6 {
		return 1
	}
	return 0
}

// NewRouting returns a host that has one table and no rule.
func NewRouting(main *Table) *Routing {
	r := &Routing{Main: main}
	for family := range r.rules {
		r.SetRules(family, NewRules([]Rule{{Action: Lookup, Table: main}}, true))
		r.SetHashing(family, Hashing{})
	}
	return r
}

// SetRules replaces a family's rules.
func (r *Routing) SetRules(family int, rules *Rules) { r.rules[family].Store(rules) }

// Rules returns a family's rules.
func (r *Routing) Rules(family int) *Rules { return r.rules[family].Load() }

// Lookup returns the route for a flow. It is never nil.
func (r *Routing) Lookup(f *Flow) *Route {
	route, _ := r.Rules(Family(f.V6)).Lookup(f)
	return route
}

// Action is what a rule does with the packets that match it.
type Action uint8

// The actions.
const (
	Nothing Action = iota
	Lookup
	// LookupVRF asks the table of the packet's VRF, and matches only packets that have one.
	LookupVRF
	Goto
	// Answer gives the rule's Route.
	Answer
)

// Rule is an "ip rule". A selector that is zero matches every packet.
type Rule struct {
	Src, Dst           netip.Prefix
	Iif                int
	Mark, MarkMask     uint32
	Label, LabelMask   uint32
	SrcPorts, DstPorts Ports
	Protocol           uint8
	TOS, TOSMask       uint8
	// Never says that a further selector matches no forwarded packet, and Unjudged that braid cannot tell.
	Never, Unjudged bool
	// MarkUnknown says that the host may give forwarded packets a mark which braid does not see.
	MarkUnknown bool
	Invert      bool

	Action Action
	Table  *Table
	Route  *Route
	// Target is the index of the rule that a Goto leads to, which must be a later one.
	Target int
	// MinLength is the length of the shortest prefix whose route the rule accepts.
	MinLength int

	src, dst masked
}

// Ports matches a range or, with a Mask, the ports that have those bits as in From.
type Ports struct{ From, To, Mask uint16 }

func (p Ports) has(port uint16) bool {
	if p.Mask != 0 {
		return (port^p.From)&p.Mask == 0
	}
	return p.To == 0 || p.From <= port && port <= p.To
}

type masked struct{ bits, mask Bits }

func maskedOf(p netip.Prefix) masked {
	if !p.IsValid() {
		return masked{}
	}
	const ones = math.MaxUint64
	return masked{BitsOf(p.Addr()), Bits{^(uint64(ones) >> p.Bits()), ^(uint64(ones) >> max(p.Bits()-64, 0))}}
}

func (m *masked) has(b *Bits) bool {
	return (b[0]^m.bits[0])&m.mask[0]|(b[1]^m.bits[1])&m.mask[1] == 0
}

// matches also reports whether that is sure. If not, the rule may match.
func (r *Rule) matches(f *Flow) (matches, sure bool) {
	asksTransport := r.Protocol != 0 || r.SrcPorts.To|r.DstPorts.To != 0
	vague, unmarked := asksTransport && f.Vague, r.MarkMask != 0 && r.MarkUnknown && !f.Own
	switch {
	case r.Never, r.Iif != 0 && r.Iif != f.Iif, r.Action == LookupVRF && f.VRF == nil, !r.src.has(&f.Src), !r.dst.has(&f.Dst),
		(f.TOS^r.TOS)&r.TOSMask != 0, (f.Label^r.Label)&r.LabelMask != 0,
		!unmarked && (f.Mark^r.Mark)&r.MarkMask != 0,
		!vague && asksTransport && (r.Protocol != 0 && r.Protocol != f.Protocol || !r.SrcPorts.has(f.SrcPort) || !r.DstPorts.has(f.DstPort)):
		return r.Invert, true
	case r.Unjudged || vague || unmarked:
		return !f.Own, f.Own
	}
	return !r.Invert, true
}

// Rules are one family's rules. They never change.
type Rules struct {
	// Standard says that the main table's answer stands, if it has one.
	Standard bool
	// AsksTransport says that a rule selects by protocol or by port. As in Linux,
	// one for the host's own packets alone does not count.
	AsksTransport bool

	all []Rule
	// Each rule's index is filed under one of its selectors, so that a packet
	// meets few of many rules. A prefix also has those of the prefixes that cover it.
	general      []int32
	byIif        map[int][]int32
	bySrc, byDst *bart.Table[[]int32]
}

// fewRules are quicker to try one by one.
const fewRules = 12

// NewRules takes the rules over, which are in Linux's order.
func NewRules(all []Rule, standard bool) *Rules {
	rs := &Rules{all: all, Standard: standard, byIif: map[int][]int32{}}
	bySrc, byDst := map[netip.Prefix][]int32{}, map[netip.Prefix][]int32{}
	for i := range all {
		r, index := &all[i], int32(i)
		r.src, r.dst = maskedOf(r.Src), maskedOf(r.Dst)
		rs.AsksTransport = rs.AsksTransport || r.Iif != Loopback && (r.Protocol != 0 || r.SrcPorts.To|r.DstPorts.To != 0)
		switch {
		case len(all) <= fewRules || r.Invert:
			rs.general = append(rs.general, index)
		case r.Src.Bits() > 0 && r.Src.Bits() >= r.Dst.Bits():
			bySrc[r.Src.Masked()] = append(bySrc[r.Src.Masked()], index)
		case r.Dst.Bits() > 0:
			byDst[r.Dst.Masked()] = append(byDst[r.Dst.Masked()], index)
		case r.Iif != 0:
			rs.byIif[r.Iif] = append(rs.byIif[r.Iif], index)
		case !r.Never:
			rs.general = append(rs.general, index)
		}
	}
	rs.bySrc, rs.byDst = withCovers(bySrc), withCovers(byDst)
	return rs
}

func withCovers(own map[netip.Prefix][]int32) *bart.Table[[]int32] {
	if len(own) == 0 {
		return nil
	}
	var alone, all bart.Table[[]int32]
	for p, indexes := range own {
		alone.Insert(p, indexes)
	}
	for p := range own {
		var indexes []int32
		for _, more := range alone.Supernets(p) {
			indexes = append(indexes, more...)
		}
		slices.Sort(indexes)
		all.Insert(p, indexes)
	}
	return &all
}

var (
	noRoute = &Route{Kind: NoRoute}
	// Unjudged is the route of a packet that may match a rule which braid cannot judge.
	Unjudged = &Route{Kind: Unmodelled}
)

// Lookup returns the route for a flow, which is never nil, and the table that has it, which may be.
func (rs *Rules) Lookup(f *Flow) (*Route, *Table) {
	lists := [4][]int32{rs.general}
	if len(rs.all) > fewRules {
		lists[1] = rs.byIif[f.Iif]
		if rs.bySrc != nil {
			lists[2], _ = rs.bySrc.Lookup(f.Addr(&f.Src))
		}
		if rs.byDst != nil {
			lists[3], _ = rs.byDst.Lookup(f.Addr(&f.Dst))
		}
	}
	for from := 0; ; {
		i := takeLeast(&lists)
		if i < 0 {
			return noRoute, nil
		}
		r := &rs.all[i]
		matches, sure := r.matches(f)
		if i < from || !matches {
			continue
		}
		route, table := r.apply(f)
		switch {
		case !sure && (route != nil || r.Action == Goto):
			return Unjudged, nil
		case route != nil:
			return route, table
		case r.Action == Goto:
			from = r.Target
		}
	}
}

// takeLeast removes the least index from the sorted lists, or returns -1.
func takeLeast(lists *[4][]int32) int {
	least := &lists[0]
	for i := 1; i < len(lists); i++ {
		if l := &lists[i]; len(*l) > 0 && (len(*least) == 0 || (*l)[0] < (*least)[0]) {
			least = l
		}
	}
	if len(*least) == 0 {
		return -1
	}
	i := (*least)[0]
	*least = (*least)[1:]
	return int(i)
}

// apply returns nil if the search goes on.
func (r *Rule) apply(f *Flow) (*Route, *Table) {
	table := r.Table
	switch {
	case r.Action == Answer:
		return r.Route, nil
	case r.Action == LookupVRF && f.VRF != nil:
		table = f.VRF
	case r.Action != Lookup:
		return nil, nil
	}
	route := table.LookupFlow(f)
	if route.Kind == NoRoute || route.Kind == Throw || route.Kind == Unicast && r.MinLength > 0 && table.length(f) < r.MinLength {
		return nil, nil
	}
	return route, table
}
