package board

import (
	"math"
	"sync/atomic"
	"time"

	"braid/packet"
	"braid/scheduler"
)

// Link is a port that has a rate.
type Link struct {
	// PerByte is the nanoseconds that a byte takes on the link.
	PerByte float64
	// Horizon is how far dispatch may run ahead of the link.
	Horizon time.Duration
	// Waiting is the bytes queued for the link. The transmitter writes it.
	Waiting atomic.Int64

	free float64 // when the link will have sent all that was dispatched for it
}

// NewLink returns a link of the given bytes per second. Dispatch may run ahead
// of it by 2 ms, or by a few full packets if that is more.
func NewLink(rate float64) *Link {
	perByte := float64(time.Second) / rate
	return &Link{PerByte: perByte, Horizon: max(2*time.Millisecond, time.Duration(6000*perByte))}
}

// links holds dispatch back to the rate of each link, so that the backlog
// stays in the scheduler.
type links struct {
	all    []*Link // by Packet.Link; entry 0 is nil
	ofPort []uint8
	guess  *guesses      // nil without links
	due    time.Duration // when a link that was found busy is worth another try
}

func newLinks(byPort []*Link) links {
	ls := links{all: []*Link{nil}, ofPort: make([]uint8, len(byPort)), due: math.MaxInt64}
	for port, l := range byPort {
		if l != nil {
			ls.ofPort[port] = uint8(len(ls.all))
			ls.all = append(ls.all, l)
		}
	}
	if ls.any() {
		ls.guess = new(guesses)
		if len(byPort) == 1 {
			for i := range ls.guess.flows {
				ls.guess.flows[i].latest = 1
			}
		}
	}
	return ls
}

func (ls *links) any() bool { return len(ls.all) > 1 }

func (ls *links) rates() []float64 {
	rates := make([]float64, len(ls.all))
	for i, l := range ls.all[1:] {
		rates[i+1] = l.PerByte
	}
	return rates
}

func (ls *links) charge(now time.Duration, p *packet.Packet) int32 {
	ls.all[p.Link].book(now, p.Len())
	return int32(p.Link)<<24 | int32(p.Len())
}

func (l *Link) book(now time.Duration, bytes int) {
	l.free = max(l.free, float64(now)) + float64(bytes)*l.PerByte
}

// correct replaces what was charged at dispatch with what the packets became.
func (ls *links) correct(now time.Duration, jobs []Job, results []scheduler.Completion) {
	if !ls.any() {
		return
	}
	for i, r := range results {
		link, charged := uint8(jobs[i].charged>>24), int(jobs[i].charged&0xffffff)
		actual := uint8(0)
		if r.OutLen > 0 {
			actual = ls.ofPort[r.Out]
			ls.guess.of(r.Hash).latest = actual
		}
		if link != 0 {
			if link == actual {
				ls.all[link].free += float64(int(r.OutLen)-charged) * ls.all[link].PerByte
				continue
			}
			ls.all[link].free -= float64(charged) * ls.all[link].PerByte
		}
		if actual != 0 {
			ls.all[actual].book(now, int(r.OutLen))
		}
	}
}

// busy also looks at the transmitter's queue, which the booking alone would
// leave standing after the transmitter was held up.
func (ls *links) busy(now time.Duration, link uint8) bool {
	l := ls.all[link]
	waiting := float64(l.Waiting.Load()) * l.PerByte
	// Bookings for packets that the transmitter then dropped must not pile up.
	l.free = min(l.free, float64(now+time.Second+2*l.Horizon)+waiting)
	wait := max(l.free-float64(now), waiting-float64(l.Horizon)) - float64(l.Horizon)
	if wait <= 0 {
		return false
	}
	ls.due = min(ls.due, now+time.Duration(wait)+min(l.Horizon/4, time.Millisecond))
	return true
}
