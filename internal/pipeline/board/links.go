package board

import (
	"math"
	"sync/atomic"
	"time"

	"braid/packet"
	"braid/scheduler"
)

const (
	// linkSlack covers the time from dispatch to the transmitter, and a late wake-up.
	linkSlack = 2 * time.Millisecond
	fullFrame = 1514
)

// Link is a port that has a rate.
type Link struct {
	// PerByte is the nanoseconds that a byte takes on the link.
	PerByte float64
	// A frame counts as its length plus Overhead, and as at least MPU bytes.
	Overhead, MPU int
	// Settle is the transmitter's: see dataplane.Line.
	Settle func(claimed time.Duration) (used time.Duration)
	// Horizon is how far dispatch may run ahead of the link.
	Horizon time.Duration
	// Burst is how much lost time the link may make up at once.
	Burst time.Duration
	// Until is when the link is done with what it has been given, and Waiting is the
	// bytes that are queued behind that. The transmitter writes both.
	Until, Waiting atomic.Int64

	free float64 // when the link will have sent all that was dispatched for it
}

// NewLink returns a link of the given bytes per second. Dispatch may run ahead
// of it by 2 ms, or by half a full packet if that is more. No packet can overtake
// what has been dispatched, so that is what an urgent one waits, beside the packet
// that is being sent.
func NewLink(rate float64) *Link {
	perByte := float64(time.Second) / rate
	return &Link{PerByte: perByte, Horizon: max(linkSlack, time.Duration(fullFrame/2*perByte))}
}

// Bytes returns what some frames count as, which have this many bytes together. It is
// too little if only some of them are shorter than the MPU.
func (l *Link) Bytes(frames, bytes int) int { return max(bytes+frames*l.Overhead, frames*l.MPU) }

// Time returns the nanoseconds that a frame takes.
func (l *Link) Time(length int) float64 { return float64(l.Bytes(1, length)) * l.PerByte }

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
	l.free = max(l.free, float64(now-l.Burst)) + l.Time(bytes)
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
				ls.all[link].free += ls.all[link].Time(int(r.OutLen)) - ls.all[link].Time(charged)
				continue
			}
			ls.all[link].free -= ls.all[link].Time(charged)
		}
		if actual != 0 {
			ls.all[actual].book(now, int(r.OutLen))
		}
	}
}

// busy also looks at the transmitter's queue, which the booking alone would
// leave standing after the transmitter was held up, or had to share the link.
func (ls *links) busy(now time.Duration, link uint8) bool {
	l := ls.all[link]
	waiting := float64(l.Waiting.Load())*l.PerByte + float64(max(l.Until.Load()-int64(now), 0))
	// Bookings for packets that the transmitter then dropped must not pile up.
	l.free = min(l.free, float64(now+time.Second+2*l.Horizon)+waiting)
	wait := max(l.free-float64(now), waiting-float64(linkSlack)) - float64(l.Horizon)
	if wait <= 0 {
		return false
	}
	ls.due = min(ls.due, now+time.Duration(wait)+min(l.Horizon/4, time.Millisecond))
	return true
}
