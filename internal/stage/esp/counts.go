package esp

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// word is a number that one goroutine writes and any may read. An atomic store would
// be a fence for each packet of a hub. A plain one is enough, since a machine word
// cannot tear and no reader relies on its order with other writes.
type word uint64

//go:norace
func (w *word) add(n uint64) { *w += word(n) }

func (w *word) load() uint64 { return atomic.LoadUint64((*uint64)(w)) }

// counts is what has passed one direction of a tunnel.
type counts struct {
	// packets and bytes are written by the direction's in-order step.
	packets, bytes word
	errors         atomic.Uint64

	// The packet path reads no clock, so the time of the last packet is when an
	// observer first saw it counted.
	mu     sync.Mutex
	seen   uint64
	seenAt time.Time
}

func (c *counts) count(bytes int) {
	c.packets.add(1)
	c.bytes.add(uint64(bytes))
}

// Usage is how much an association has been used.
type Usage struct {
	// Packets and Bytes count inner packets. A Sender counts them as it numbers them,
	// and so includes those that it then finds too long or out of hops.
	Packets, Bytes uint64
	// Errors counts the packets that the association refused.
	Errors uint64
	// LastPacket is zero until there has been one.
	LastPacket time.Time
	// Sequence is the highest number so far, and LastSequence the highest that there is.
	Sequence, LastSequence uint64
}

func (c *counts) observe(now time.Time, sequence uint64, esn bool) Usage {
	c.mu.Lock()
	defer c.mu.Unlock()
	if packets := c.packets.load(); packets != c.seen {
		c.seen, c.seenAt = packets, now
	}
	return Usage{c.seen, c.bytes.load(), c.errors.Load(), c.seenAt, sequence, lastSequence(esn)}
}

func lastSequence(esn bool) uint64 {
	if esn {
		return math.MaxUint64
	}
	return math.MaxUint32
}
