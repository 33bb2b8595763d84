package classify

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"sort"

	"braid/internal/base/span"
)

// compiler builds the table of one IP version.
type compiler struct {
	*table
	version int
	rules   []*Rule
	memory  *budget
	edges   []piece
	scratch span.Numbers
}

// compile returns nil if no rule can match the IP version.
func compile(rules []Rule, version int, otherwise uint16, arrivals *arrivals, memory *budget) (*table, error) {
	c := compiler{version: version, memory: memory}
	possible := func(s span.Addresses) bool { return len(s) == 0 || len(c.ofVersion(s)) > 0 }
	for i := range rules {
		if r := &rules[i]; possible(r.Src) && possible(r.Dst) {
			c.rules = append(c.rules, r)
		}
	}
	if len(c.rules) == 0 {
		return nil, nil
	}
	if most := mostBlocks * blockRules; len(c.rules) > most {
		return nil, fmt.Errorf("%d rules apply to IPv%d, and %d is the most; merge those that differ in one field into a rule with a list", len(c.rules), version, most)
	}
	c.table = &table{sets: newSets(c.rules, otherwise), fields: addressFields, arrivals: arrivals}
	for _, r := range c.rules {
		if len(r.Ports)+len(r.DSCPs) > 0 {
			c.fields = allFields
		} else if r.wantsPorts() || len(r.Protocols) > 0 {
			c.fields = max(c.fields, tupleFields)
		}
	}
	for f := range c.fields {
		if !c.compileField(f) {
			return nil, errTooLarge
		}
	}
	return c.table, nil
}

// compileField reports whether the budget was enough.
func (c *compiler) compileField(f field) bool {
	if !c.findEdges(f) {
		return false
	}
	pieces, ok := c.sweep(c.edges, c.memory)
	if !ok {
		return false
	}
	switch f {
	case src, dst:
		// These are the most that a tree allocates for a piece.
		const bytes4, bytes6 = 10, 80
		if c.version == 4 {
			if ok = c.memory.spend(bytes4 * len(pieces)); ok {
				c.addresses4[f] = newTree4(pieces)
			}
		} else if ok = c.memory.spend(bytes6 * len(pieces)); ok {
			c.addresses6[f] = newTree6(pieces)
		}
	case srcPort, dstPort:
		c.ports[f-srcPort].fill(pieces)
	case protocol:
		fill(c.protocols[:], 0, pieces)
	case dscp:
		fill(c.dscps[:], 0, pieces)
	case ingress:
		c.ingresses = make([]set, len(c.arrivals.all))
		fill(c.ingresses, 0, pieces)
	}
	return ok
}

// findEdges lists where each rule starts or stops to allow the field's values. It
// reports whether the budget was enough.
func (c *compiler) findEdges(f field) bool {
	// The sweep needs room for one piece more than there are edges.
	n := 1
	for _, r := range c.rules {
		if f < addressFields {
			n += 2 * len(c.addresses(r, f))
		} else {
			n += 2 * len(c.numbers(r, f))
		}
	}
	if c.edges = c.edges[:0]; !reserve(c.memory, &c.edges, n, pieceBytes) {
		return false
	}
	greatest := c.greatest(f)
	for i, r := range c.rules {
		add := func(from, to value) {
			if c.edges = append(c.edges, piece{from: from, rule: uint32(i)}); to != greatest {
				c.edges = append(c.edges, piece{from: to.next(), rule: uint32(i)})
			}
		}
		if f < addressFields {
			for _, s := range c.addresses(r, f) {
				add(valueOf(s.From), valueOf(s.To))
			}
			continue
		}
		for _, s := range c.numbers(r, f) {
			if from, to := max(s.From, 0), min(s.To, span.Number(greatest.low)); from <= to {
				add(value{low: uint64(from)}, value{low: uint64(to)})
			}
		}
	}
	return true
}

func (c *compiler) greatest(f field) value {
	if f < addressFields && c.version == 6 {
		return value{math.MaxUint64, math.MaxUint64}
	}
	return value{low: [allFields]uint64{
		src: math.MaxUint32, dst: math.MaxUint32, srcPort: math.MaxUint16, dstPort: math.MaxUint16,
		protocol: protocolHidden, dscp: 63, ingress: uint64(len(c.arrivals.all) - 1),
	}[f]}
}

func valueOf(addr netip.Addr) value {
	bytes := addr.As16()
	if addr.Is4() {
		return value{low: uint64(be.Uint32(bytes[12:]))}
	}
	return value{be.Uint64(bytes[:]), be.Uint64(bytes[8:])}
}

// addresses returns those that a rule allows.
func (c *compiler) addresses(r *Rule, f field) span.Addresses {
	if f == src {
		return c.ofVersion(r.Src.Or(span.AnyIP))
	}
	return c.ofVersion(r.Dst.Or(span.AnyIP))
}

func (c *compiler) ofVersion(s span.Addresses) span.Addresses {
	first6 := sort.Search(len(s), func(i int) bool { return s[i].From.Is6() })
	if c.version == 4 {
		return s[:first6]
	}
	return s[first6:]
}

// numbers returns the values that a rule allows, which are valid until the next
// call. Their spans do not overlap, but may touch and go beyond the field's range.
func (c *compiler) numbers(r *Rule, f field) span.Numbers {
	switch {
	case f == srcPort:
		return r.SrcPorts.Or(AnyPort)
	case f == dstPort:
		return r.DstPorts.Or(AnyPort)
	case f == dscp:
		return r.DSCPs.Or(AnyDSCP)
	case f == protocol && (r.wantsPorts() || len(r.Protocols) > 0):
		return c.transports(r)
	case f == ingress && len(r.Ports) > 0:
		c.scratch = c.scratch[:0]
		for i, in := range c.arrivals.all {
			switch last := len(c.scratch) - 1; {
			case !r.takesFrom(in):
			case last >= 0 && int(c.scratch[last].To) == i-1:
				c.scratch[last].To++
			default:
				c.allow(span.Number(i), span.Number(i))
			}
		}
		return c.scratch
	}
	return AnyPort // no field has more values
}

// transports returns the protocol field's values for a rule that asks for a protocol or for ports.
func (c *compiler) transports(r *Rule) span.Numbers {
	protocols := r.Protocols.Or(AnyProtocol)
	c.scratch = c.scratch[:0]
	for _, s := range protocols {
		from, to := max(s.From, 0), min(s.To, math.MaxUint8)
		if c.allow(from, to); !r.wantsPorts() {
			c.allow(portsHidden+from, portsHidden+to)
		}
	}
	if r.Protective && r.wantsPorts() {
		for _, s := range withPorts {
			if protocols.Has(s.From) {
				c.allow(portsHidden+s.From, portsHidden+s.From)
			}
		}
	}
	if r.Protective {
		c.allow(protocolHidden, protocolHidden)
	}
	return c.scratch
}

func (c *compiler) allow(from, to span.Number) {
	c.scratch = append(c.scratch, span.Span[span.Number]{From: from, To: to})
}

// newSets returns a store that has only set 0.
func newSets(rules []*Rule, otherwise uint16) sets {
	s := sets{rules: len(rules), blocks: (len(rules) + blockRules - 1) / blockRules, rows: make([]row, 1)}
	for i := range s.rows[0] {
		s.rows[0][i] = math.MaxUint64
	}
	s.records = make([]uint32, 1+s.blocks)
	s.records[0] = 1<<s.blocks - 1
	s.classes = slices.Repeat([]uint16{otherwise}, s.blocks*blockRules+1)
	for i, r := range rules {
		s.classes[i] = r.Class
	}
	return s
}
