package track

import (
	"math/rand/v2"
	"sync/atomic"
)

const (
	// A flow is reported at its third miss, which spares the writer name
	// look-ups and floods; then at each power of two; then every slowestReports.
	firstReport    = 3
	slowestReports = 1024
	queuedReports  = 4096
	// A flow takes another's counter only once in so many tries. If it always did,
	// two flows that alternate would never be reported.
	displaceOdds = 4
)

// Report asks the writer to look at a direction whose packets go to Linux.
type Report struct {
	Tuple Tuple
	In    Side
}

// reportQueue is a ring that any reader adds to. In lap n, a cell's turn is 2n
// while it is empty and 2n+1 while it is full.
type reportQueue struct {
	tail  atomic.Uint64
	_     [56]byte
	head  uint64 // the writer's
	cells [queuedReports]struct {
		turn atomic.Uint64
		key  key
		in   Side
	}
}

// push fails if the ring is full or another reader got in first.
func (q *reportQueue) push(k *key, in Side) bool {
	at := q.tail.Load()
	cell, empty := &q.cells[at%queuedReports], at/queuedReports*2
	if cell.turn.Load() != empty || !q.tail.CompareAndSwap(at, at+1) {
		return false
	}
	cell.key, cell.in = *k, in
	cell.turn.Store(empty + 1)
	return true
}

// NextReport gives the writer the oldest report.
func (t *Table) NextReport() (r Report, ok bool) {
	q := &t.reports
	cell, full := &q.cells[q.head%queuedReports], q.head/queuedReports*2+1
	if cell.turn.Load() != full {
		return r, false
	}
	r = Report{cell.key.tuple(), cell.in}
	cell.turn.Store(full + 1)
	q.head++
	return r, true
}

// missesOf returns the word that holds a tag of the flow and its count of misses.
// Readers may lose each other's counts, which only delays a report.
func (t *Table) missesOf(hash uint64) *atomic.Uint32 {
	return &t.misses[int(hash)&(len(t.misses)-1)]
}

// countMiss counts a packet that goes to Linux. Each epoch counts afresh.
func (r *Reader) countMiss(f *Flow) {
	t := r.table
	word, tag := t.missesOf(f.hash), (uint32(f.hash>>32)+r.epoch)<<12
	count := uint32(1)
	if old := word.Load(); old>>12 == tag>>12 {
		count += old - tag
	} else if old != 0 && rand.Uint32()%displaceOdds != 0 {
		return
	}
	due := count == firstReport || count > 2*firstReport && count&(count-1) == 0
	if due && !t.reports.push(&f.from, f.in) {
		return // the next packet tries again
	}
	if count == 2*slowestReports {
		count = slowestReports
	}
	word.Store(tag | count)
}
