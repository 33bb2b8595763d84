package classify

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"braid/internal/base/span"
)

// Cover finds out whether earlier rules leave a match any packet. It thinks of
// whole packets only, and not of fragments that hide their ports.
type Cover struct {
	ports  []string
	boxes  []box
	hulls  []hull // beside boxes
	owners []int  // beside boxes
	// steps bounds the work, which rules could otherwise make exponential.
	steps int
}

// box is the packets of one IP version whose fields each lie in a set.
type box struct {
	numbers   [5]span.Numbers
	addresses [2]span.Addresses
}

// hull has the rough ends of a box's addresses, which rule most boxes out quickly.
type hull [2]struct{ from, to uint64 }

// NewCover returns a cover with no rules, for packets that arrive on these ports.
func NewCover(ports []string) *Cover {
	const aboutASecond = 300_000_000
	return &Cover{ports: ports, steps: aboutASecond}
}

// Add appends a rule. The owner is a number of the caller's choosing.
func (c *Cover) Add(m Match, owner int) {
	for _, b := range c.boxesOf(m) {
		c.boxes, c.hulls, c.owners = append(c.boxes, b), append(c.hulls, b.hull()), append(c.owners, owner)
	}
}

// Exhausted reports whether the cover has given up. Takers then finds no match covered.
func (c *Cover) Exhausted() bool { return c.steps <= 0 }

// Possible reports whether any packet at all has the match.
func (c *Cover) Possible(m Match) bool { return len(c.boxesOf(m)) > 0 }

// Takers reports whether the rules take every packet of the matches, and if so,
// returns their owners. A packet does not count as taken if it first matches a
// rule whose owner passes it on.
func (c *Cover) Takers(matches []Match, passes func(owner int) bool) (owners []int, all bool) {
	type piece struct {
		box
		next int // the rules before this one do not have it
	}
	var left []piece
	for _, m := range matches {
		for _, b := range c.boxesOf(m) {
			left = append(left, piece{box: b})
		}
		for len(left) > 0 {
			p := left[len(left)-1]
			left = left[:len(left)-1]
			i := c.firstOverlap(&p.box, p.next)
			if i < 0 || passes(c.owners[i]) {
				return nil, false
			}
			if !slices.Contains(owners, c.owners[i]) {
				owners = append(owners, c.owners[i])
			}
			outside := func() { left = append(left, piece{p.box, i + 1}) }
			c.steps -= cut(p.numbers[:], c.boxes[i].numbers[:], outside) + cut(p.addresses[:], c.boxes[i].addresses[:], outside)
		}
	}
	slices.Sort(owners)
	return owners, true
}

// cut narrows each field to the other's, in turn. Where that loses values, it first
// calls outside with the field set to them. It returns about how many steps it took.
func cut[T span.Point[T]](fields, others []span.Set[T], outside func()) (steps int) {
	for i, whole := range fields {
		steps += 20 * (len(whole) + 1)
		if fields[i] = whole.Minus(others[i]); len(fields[i]) > 0 {
			outside()
		}
		fields[i] = whole.Minus(fields[i])
	}
	return steps
}

func (c *Cover) firstOverlap(b *box, from int) int {
	h := b.hull()
	for i := from; i < len(c.boxes) && c.steps > 0; i++ {
		c.steps--
		if o := &c.hulls[i]; h[0].from > o[0].to || o[0].from > h[0].to || h[1].from > o[1].to || o[1].from > h[1].to {
			continue
		}
		if c.overlap(b, &c.boxes[i]) {
			return i
		}
	}
	return -1
}

func (c *Cover) overlap(a, b *box) bool {
	for i, set := range a.numbers {
		if c.steps -= 4 * len(set); !set.Overlaps(b.numbers[i]) {
			return false
		}
	}
	c.steps -= 8 * (len(a.addresses[0]) + len(a.addresses[1]))
	return a.addresses[0].Overlaps(b.addresses[0]) && a.addresses[1].Overlaps(b.addresses[1])
}

func (c *Cover) boxesOf(m Match) (boxes []box) {
	var ports span.Numbers
	for _, name := range m.Ports {
		port, first, last := slices.Index(c.ports, name), 0, vlanIDs-1
		if parent, id, isVLAN := SplitVLAN(name); port < 0 && isVLAN {
			port, first, last = slices.Index(c.ports, parent), id, id
		}
		if port >= 0 {
			ports = append(ports, span.Between(port*vlanIDs+first, port*vlanIDs+last)...)
		}
	}
	if ports = span.Union(ports); len(m.Ports) == 0 || m.OtherPorts {
		ports = span.Between(0, len(c.ports)*vlanIDs-1).Minus(ports)
	}
	protocols := m.Protocols.Or(AnyProtocol)
	if m.wantsPorts() {
		protocols = protocols.Within(withPorts)
	}
	for _, version := range []span.Addresses{span.IPv4, span.IPv6} {
		src, dst := m.Src.Or(version).Within(version), m.Dst.Or(version).Within(version)
		if min(len(ports), len(protocols), len(src), len(dst)) > 0 {
			boxes = append(boxes, box{
				[5]span.Numbers{m.DstPorts.Or(AnyPort), m.SrcPorts.Or(AnyPort), protocols, m.DSCPs.Or(AnyDSCP), ports},
				[2]span.Addresses{src, dst},
			})
			ports = boxes[0].numbers[4]
		}
	}
	return boxes
}

func (b *box) hull() (h hull) {
	for i, set := range b.addresses {
		h[i].from, h[i].to = rough(set[0].From), rough(set[len(set)-1].To)
	}
	return h
}

// rough maps addresses to numbers in the same order. IPv6 loses its low bits.
func rough(addr netip.Addr) uint64 {
	bytes := addr.As16()
	if addr.Is4() {
		return uint64(binary.BigEndian.Uint32(bytes[12:]))
	}
	return 1<<63 | binary.BigEndian.Uint64(bytes[:])>>1
}
