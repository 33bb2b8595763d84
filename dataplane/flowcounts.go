package dataplane

import "braid/packet"

// flowCounts says whether a queue has a packet of some flow, which later ones
// must then not pass by another way. Flows that share the top bits of their
// hash count as one.
type flowCounts [1 << 16]uint16

func (c *flowCounts) add(p *packet.Packet)      { c[p.Hash>>16]++ }
func (c *flowCounts) remove(p *packet.Packet)   { c[p.Hash>>16]-- }
func (c *flowCounts) has(p *packet.Packet) bool { return c[p.Hash>>16] > 0 }
