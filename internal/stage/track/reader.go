package track

import (
	"sync/atomic"
	"time"

	"braid/internal/base/prefetch"
	"braid/packet"
)

// Reader looks up batches of packets for one goroutine.
type Reader struct {
	table *Table
	flows []Flow
	slots []*atomic.Uint32
	lines []*atomic.Uint64

	// These hold for a batch. ahead has the lines that are yet to be prefetched, step at a time.
	ahead     []*atomic.Uint64
	step      int
	index     []atomic.Uint32
	epoch     uint32
	now       uint64 // in milliseconds
	all, miss packet.Verdict
}

// NewReader returns a reader for batches of up to the given size.
func (t *Table) NewReader(batch int) *Reader {
	return &Reader{table: t, flows: make([]Flow, batch), slots: make([]*atomic.Uint32, batch), lines: make([]*atomic.Uint64, 2*batch)}
}

// Begin reads the tuples of a batch of parsed packets and prefetches their
// entries. The other methods then take a packet's place in the batch.
func (r *Reader) Begin(batch []*packet.Packet) {
	t := r.table
	gate := t.gate.Load()
	r.index, r.epoch, r.now = t.index(), t.epoch.Load(), uint64(t.Now().Milliseconds())
	r.miss, r.all = packet.Verdict(gate), packet.Verdict(gate>>8)
	if r.all == packet.Forward && r.now >= gate>>16 {
		r.all = puntStalled
	}
	index, flows, slots := r.index, r.flows[:len(batch)], r.slots[:len(batch)]
	for i, p := range batch {
		f := &flows[i]
		f.kind = f.from.read(p)
		f.hash = f.from.hash(&t.secret)
		if slots[i] = &index[int(f.hash)&(len(index)-1)]; i%stride == stride-1 {
			prefetch.Read(slots[i+1-stride : i+1])
		}
	}
	prefetch.Read(slots[len(slots)&^(stride-1):])
	lines := r.lines[:0]
	for i := range flows {
		f := &flows[i]
		slot, tag := slots[i].Load(), tagOf(f.hash)
		for at := int(f.hash) + 1; slot&^entryMask != tag && slot != 0; at++ {
			slot = index[at&(len(index)-1)].Load()
		}
		if f.number = slot & entryMask; slot == 0 {
			continue
		}
		if e := t.entry(f.number); f.from.is6() {
			lines = append(lines, &e[0], &t.extension(f.number)[0])
		} else {
			lines = append(lines, &e[0])
		}
	}
	r.ahead, r.step = lines, stride*len(lines)/max(len(batch), 1)+1
	r.fetch()
}

// stride is for how many packets memory is asked at once. A whole batch's prefetches
// would stall the CPU, where these overlap with the work on the packets before.
const stride = 8

func (r *Reader) fetch() {
	n := min(r.step, len(r.ahead))
	prefetch.Read(r.ahead[:n])
	r.ahead = r.ahead[n:]
}

func (r *Reader) flow(i int) *Flow {
	if i%stride == 0 {
		r.fetch()
	}
	return &r.flows[i]
}

// Now returns the table's clock as of Begin.
func (r *Reader) Now() time.Duration { return time.Duration(r.now) * time.Millisecond }

// load copies the flow's entry into it. It returns nil if there is none.
func (r *Reader) load(f *Flow) (e *entry, epoch uint32, lease uint64) {
	e = r.table.entry(f.number)
	version := e[wordVersion].Load()
	if !e.begins(&f.from) || f.from.is6() && !r.table.holds(f.number, &f.from) {
		var found bool
		if f.number, found = r.table.search(r.index, &f.from, f.hash); !found {
			return nil, 0, 0
		}
		e = r.table.entry(f.number)
		if version = e[wordVersion].Load(); !r.table.holds(f.number, &f.from) {
			return nil, 0, 0
		}
	}
	ports := e[wordToPorts].Load()
	f.to.rest, f.sums = f.from.rest&^0xffffffff|ports&0xffffffff, uint32(ports>>32)
	f.to.addresses[0], f.sides, lease = e[wordTo].Load(), e[wordSides].Load(), e[wordLease].Load()
	if f.from.is6() {
		x := r.table.extension(f.number)
		f.to.addresses[1], f.to.addresses[2], f.to.addresses[3] = x[wordTo6].Load(), x[wordTo6+1].Load(), x[wordTo6+2].Load()
	}
	if version&1 != 0 || e[wordVersion].Load() != version {
		return nil, 0, 0
	}
	return e, uint32(version >> 32), lease
}

// Find returns Forward and the flow if a packet that came in at this side is to
// be carried, and otherwise the reason to punt it. It marks the entry used or
// counts the miss, as the case may be. The flow is good until the next Begin.
func (r *Reader) Find(i int, in Side) (*Flow, packet.Verdict) {
	f := r.flow(i)
	f.in = in
	if f.kind|r.all != packet.Forward {
		return nil, r.refuse(f)
	}
	e, epoch, lease := r.load(f)
	verdict := packet.Verdict(lease)
	switch {
	case e == nil:
		verdict = r.miss
	case epoch == 0: // not judged
	case epoch != r.epoch || r.now >= lease>>8:
		verdict = puntRecheck
	case uint32(f.sides) != uint32(in.word()):
		verdict = puntMoved
	case verdict == packet.Forward:
		marks, used := e[wordMarks].Load(), (r.now>>useShift+1)<<1
		if marks&markClosed != 0 {
			verdict = PuntClosing
			break
		}
		if marks < used {
			e[wordMarks].CompareAndSwap(marks, used)
		}
		return f, packet.Forward
	}
	r.countMiss(f)
	return nil, verdict
}

// refuse gives the reason for a packet that no entry could carry. One that opens
// or closes a connection hands that back, so that Linux sees what follows.
func (r *Reader) refuse(f *Flow) packet.Verdict {
	if f.kind == puntOpenClose {
		if e, epoch, _ := r.load(f); e != nil && (epoch != r.epoch || uint32(f.sides) == uint32(f.in.word())) {
			e[wordMarks].Or(markClosed)
			r.table.entry(f.number ^ 1)[wordMarks].Or(markClosed)
		}
	}
	if r.all != packet.Forward {
		return r.all
	}
	return f.kind
}

// Rerouted is for a packet that Find let pass but whose route does not lead to
// its flow's Egress. It has the flow judged again, and returns the reason to punt.
func (r *Reader) Rerouted(i int) packet.Verdict {
	r.countMiss(&r.flows[i])
	return puntMoved
}

// Peek returns the flow of a packet whose connection is known, carried or not,
// or else nil. It leaves no mark, and gives no leave to forward the packet.
func (r *Reader) Peek(i int) *Flow {
	f := r.flow(i)
	if f.from.rest == 0 {
		return nil
	}
	if e, _, _ := r.load(f); e == nil {
		return nil
	}
	return f
}
