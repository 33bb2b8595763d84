package dataplane

import "braid/packet"

// In the transmitter's tables, flows that share the top bits of their hash count as one.
const flowSlots = 1 << 16

func flowSlot(p *packet.Packet) uint16 { return uint16(p.Hash >> 16) }

// flowCounts says whether a queue has a packet of some flow, which later ones
// must then not pass by another way.
type flowCounts [flowSlots]uint16

func (c *flowCounts) add(p *packet.Packet)      { c[flowSlot(p)]++ }
func (c *flowCounts) remove(p *packet.Packet)   { c[flowSlot(p)]-- }
func (c *flowCounts) has(p *packet.Packet) bool { return c[flowSlot(p)] > 0 }
