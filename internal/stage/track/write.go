package track

import (
	"sync/atomic"
	"time"

	"braid/packet"
)

// Judgement is what the writer has decided about one direction.
type Judgement struct {
	// Verdict is Forward if the direction is carried, or else the reason to punt.
	Verdict packet.Verdict
	In, Out Side
	// Epoch must have been read before anything that the judgement rests on.
	Epoch uint32
	// Until is when the judgement lapses, unless it is renewed.
	Until time.Duration
}

// Find returns the connection that has a direction with this tuple on arrival.
func (t *Table) Find(arrives Tuple) (id ID, direction int, found bool) {
	k := keyOf(arrives)
	number, found := t.search(t.index(), &k, k.hash(&t.secret))
	return ID(number / 2), int(number % 2), found
}

// Add enters a connection whose directions 0 and 1 arrive with these tuples,
// neither of which may be in the table. Each leaves as the reverse of the other.
// Add fails if the table is full.
func (t *Table) Add(original, reply Tuple) (id ID, ok bool) {
	if t.count == t.capacity {
		return 0, false
	}
	if id = t.free; id >= 0 {
		t.free = ID(t.direction(id, 0)[wordTo].Load())
	} else {
		id = t.fresh
		t.fresh++
	}
	if t.count++; 8*t.count > len(t.index()) && len(t.index()) < maxSlots(t.capacity) {
		t.grow()
	}
	for direction, pair := range [2][2]Tuple{{original, reply}, {reply, original}} {
		from, to := keyOf(pair[0]), keyOf(pair[1].Reverse())
		e := t.direction(id, direction)
		version := e.begin()
		e[wordRest].Store(from.rest)
		e[wordAddress].Store(from.addresses[0])
		e[wordTo].Store(to.addresses[0])
		for i, x := 0, t.extension(numberOf(id, direction)); i < 3 && from.is6(); i++ {
			x[wordAddress6+i].Store(from.addresses[1+i])
			x[wordTo6+i].Store(to.addresses[1+i])
		}
		e[wordToPorts].Store(portsAndSums(&from, &to))
		e[wordSides].Store(0)
		e[wordLease].Store(uint64(PuntNew))
		e[wordMarks].Store(0)
		e.end(version, 0)
		link(t.index(), from.hash(&t.secret), numberOf(id, direction))
	}
	return id, true
}

func (e *entry) begin() uint32 {
	version := uint32(e[wordVersion].Load()) + 1
	e[wordVersion].Store(uint64(version))
	return version
}

func (e *entry) end(version, epoch uint32) {
	e[wordVersion].Store(uint64(version+1) | uint64(epoch)<<32)
}

func link(index []atomic.Uint32, hash uint64, number uint32) {
	at := int(hash)
	for index[at&(len(index)-1)].Load() != 0 {
		at++
	}
	index[at&(len(index)-1)].Store(tagOf(hash) | number)
}

func (t *Table) grow() {
	n := 2 * t.slots.Load()
	for number := range 2 * uint32(t.fresh) {
		if k := t.key(number); k.rest != 0 {
			link(t.indexes[n:2*n], k.hash(&t.secret), number)
		}
	}
	t.slots.Store(n)
}

// Remove forgets a connection.
func (t *Table) Remove(id ID) {
	for direction := range 2 {
		e := t.direction(id, direction)
		k := t.key(numberOf(id, direction))
		hash := k.hash(&t.secret)
		t.unlink(hash, numberOf(id, direction))
		version := e.begin()
		e[wordRest].Store(0)
		e[wordTo].Store(uint64(t.free))
		e.end(version, 0)
		t.missesOf(hash).Store(0)
	}
	t.free = id
	t.count--
}

// unlink empties an entry's slot, and moves up those that had to pass over it.
func (t *Table) unlink(hash uint64, number uint32) {
	index := t.index()
	mask := len(index) - 1
	hole := int(hash) & mask
	for index[hole].Load() != tagOf(hash)|number {
		hole = (hole + 1) & mask
	}
	for at := (hole + 1) & mask; index[at].Load() != 0; at = (at + 1) & mask {
		slot := index[at].Load()
		k := t.key(slot & entryMask)
		if home := int(k.hash(&t.secret)); (at-home)&mask >= (at-hole)&mask {
			index[hole].Store(slot)
			hole = at
		}
	}
	index[hole].Store(0)
}

// Judge records the judgement of a direction.
func (t *Table) Judge(id ID, direction int, j Judgement) {
	e := t.direction(id, direction)
	sides, lease := j.In.word()|j.Out.word()<<32, uint64(j.Verdict)|uint64(j.Until.Milliseconds())<<8
	if j.Verdict == packet.Forward {
		// The flow's next trouble is then reported as promptly as its first.
		k := t.key(numberOf(id, direction))
		t.missesOf(k.hash(&t.secret)).Store(0)
	}
	// A renewal is one store, so that no reader finds the entry half written.
	if e[wordSides].Load() == sides && uint32(e[wordVersion].Load()>>32) == j.Epoch {
		e[wordLease].Store(lease)
		return
	}
	version := e.begin()
	e[wordSides].Store(sides)
	e[wordLease].Store(lease)
	e.end(version, j.Epoch)
}

// Judgement returns what Judge last recorded. Its Epoch is 0 if there is none.
func (t *Table) Judgement(id ID, direction int) Judgement {
	e := t.direction(id, direction)
	sides, lease := e[wordSides].Load(), e[wordLease].Load()
	return Judgement{
		Verdict: packet.Verdict(lease), In: sideOf(uint32(sides)), Out: sideOf(uint32(sides >> 32)),
		Epoch: uint32(e[wordVersion].Load() >> 32), Until: time.Duration(lease>>8) * time.Millisecond,
	}
}

// Tuple returns the tuple with which a direction arrives.
func (t *Table) Tuple(id ID, direction int) Tuple {
	k := t.key(numberOf(id, direction))
	return k.tuple()
}

// Used returns a time up to UseGrain after a packet of the direction was last
// carried, or 0 if none has been.
func (t *Table) Used(id ID, direction int) time.Duration {
	return time.Duration(t.direction(id, direction)[wordMarks].Load()>>1) * UseGrain
}

// Closed reports whether a reader has met a FIN, RST or SYN, and so has stopped
// the carrying of both directions.
func (t *Table) Closed(id ID) bool {
	return (t.direction(id, 0)[wordMarks].Load()|t.direction(id, 1)[wordMarks].Load())&markClosed != 0
}

// Reopen lets a closed connection be carried again.
func (t *Table) Reopen(id ID) {
	for direction := range 2 {
		t.direction(id, direction)[wordMarks].And(^uint64(markClosed))
	}
}
