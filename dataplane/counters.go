package dataplane

import (
	"math/bits"
	"sync/atomic"

	"golang.org/x/sys/cpu"

	"braid/packet"
)

// counters are written by the roles, once a batch, and read by anyone.
type counters struct {
	received, sent  []traffic // by port
	workers         []workerCounters
	dropped, punted [256]atomic.Uint64 // by verdict
	fragments       atomic.Uint64
	panics          atomic.Uint64
	lastPanic       atomic.Pointer[string]

	_               cpu.CacheLinePad
	queued, free    atomic.Int64 // the dispatcher's
	marked          atomic.Uint64
	dispatcherBusy  atomic.Uint64
	batches         histogram
	_               cpu.CacheLinePad
	held            atomic.Int64 // the transmitter's
	transmitterBusy atomic.Uint64
	delay           histogram
}

type traffic struct {
	packets, bytes atomic.Uint64
	_              cpu.CacheLinePad
}

type workerCounters struct {
	packets, busy, stalls atomic.Uint64
	_                     cpu.CacheLinePad
}

type classCounters struct {
	sent    traffic
	dropped atomic.Uint64
}

func (c *counters) init(ports, lanes int) {
	c.received, c.sent = make([]traffic, ports), make([]traffic, ports)
	c.workers = make([]workerCounters, lanes)
}

func (t *traffic) add(packets, bytes int) {
	t.packets.Add(uint64(packets))
	t.bytes.Add(uint64(bytes))
}

func (c *counters) countDrops(prog *program, batch []*packet.Packet) {
	for len(batch) > 0 {
		p, n := batch[0], 1
		for n < len(batch) && batch[n].Verdict == p.Verdict && batch[n].Class == p.Class && batch[n].Subclass == p.Subclass {
			n++
		}
		if p.Version() != 0 {
			prog.accountOf(p).counters.dropped.Add(uint64(n))
		}
		c.dropped[p.Verdict].Add(uint64(n))
		batch = batch[n:]
	}
}

// countSent counts the batch by class, and returns its bytes.
func countSent(prog *program, batch []*packet.Packet) (total int) {
	var classes uint64
	var subclasses uint16
	for _, p := range batch {
		classes, subclasses, total = classes|1<<(p.Class%maxClasses), subclasses|p.Subclass, total+p.Len()
	}
	if classes&(classes-1) == 0 && subclasses == 0 {
		prog.accountOf(batch[0]).counters.sent.add(len(batch), total)
		return total
	}
	var sums [maxClasses]struct{ packets, bytes int32 }
	for _, p := range batch {
		if p.Subclass != 0 {
			prog.accountOf(p).counters.sent.add(1, p.Len())
			continue
		}
		sums[p.Class].packets++
		sums[p.Class].bytes += int32(p.Len())
	}
	for ; classes != 0; classes &= classes - 1 {
		c := bits.TrailingZeros64(classes)
		prog.accounts[c].counters.sent.add(int(sums[c].packets), int(sums[c].bytes))
	}
	return total
}

// inside returns the number of packets that have met no fate yet.
func (c *counters) inside() int64 {
	var gone, came uint64
	for v := range c.dropped {
		gone += c.dropped[v].Load() + c.punted[v].Load()
	}
	for i := range c.sent {
		gone += c.sent[i].packets.Load()
	}
	for i := range c.received {
		came += c.received[i].packets.Load()
	}
	return int64(came + c.fragments.Load() - gone)
}
