package scheduler_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"braid/internal/lab/frames"
	"braid/packet"
)

func TestIdleClassesTakeNoRoom(t *testing.T) {
	forEach(t, func(t *testing.T, name string) {
		cfg := oneAtATime(setup(1, slices.Repeat([]float64{1}, 60)...), 1)
		b := newBench(name, cfg)
		for range cfg.Scheduler.QueueLimit {
			b.offer(b.packet(flowHash(1), 7, 100))
		}
		if len(b.Dropped) > 0 {
			t.Errorf("one busy class lost %d packets that the buffer has room for", len(b.Dropped))
		}
	})
}

func TestTheLongestQueueLoses(t *testing.T) {
	for _, name := range []string{"auto", "porr", "lp-m", "drr-m", "srr-m", "cbcs"} {
		cfg := oneAtATime(setup(1, 1, 1, 1), 1)
		b, limit := newBench(name, cfg), cfg.Scheduler.QueueLimit
		// The first class fills the buffer and falls silent. Then the others come.
		for class, packets := range []int{limit, limit / 4, 10} {
			for range packets {
				b.offer(b.packet(flowHash(class), uint8(class), 100))
			}
		}
		if len(b.Dropped) != limit/4+10 || slices.ContainsFunc(b.Dropped, func(p *packet.Packet) bool { return p.Class != 0 }) {
			t.Errorf("%s dropped %d packets, or not all from the longest queue", name, len(b.Dropped))
		}
	}
}

// Subclass 1 has one flow and subclass 2 a new one with each packet. Under auto,
// each also gets as much as the class beside them.
func TestSubclassesShareFairly(t *testing.T) {
	for _, name := range []string{"auto", "cbcs", "lp-m"} {
		b := newBench(name, oneAtATime(setup(1, 1, 1), 10))
		var sent [3]float64
		b.onSend = func(p *packet.Packet, _ int) { sent[p.Subclass]++ }
		for i := range 30_000 {
			plain, few, many := b.packet(flowHash(0), 0, 1000), b.packet(flowHash(1), 1, 1000), b.packet(flowHash(i), 1, 1000)
			few.Subclass, many.Subclass = 1, 2
			b.offer(plain, few, many)
			b.dispatch(10 * time.Microsecond)
			b.finishAll()
			b.plan()
		}
		if math.Abs(sent[1]/sent[2]-1) > 0.05 || name == "auto" && math.Abs(sent[0]/sent[1]-1) > 0.1 {
			t.Errorf("%s sent %v", name, sent)
		}
	}
}

func TestAFloodOfNewFlowsDoesNotStarveAnOldOneUnderAuto(t *testing.T) {
	b, old, all := newBench("auto", oneAtATime(setup(1, 1), 100)), 0, 0
	b.onSend = func(p *packet.Packet, _ int) {
		if all++; p.Hash == flowHash(0) {
			old++
		}
	}
	for range 500 {
		b.offer(b.packet(flowHash(0), 0, 1000))
	}
	// New flows arrive as fast as packets leave, for less time than fills the table of flows.
	for flow := 1; all < 400; b.finishAll() {
		for ; flow <= all+10; flow++ {
			b.offer(b.packet(flowHash(flow), 0, 1000))
		}
		b.dispatch(100 * time.Microsecond)
	}
	if old < all/10 {
		t.Errorf("the old flow had %d of %d packets", old, all)
	}
}

func TestAutoMarksWhatItCanAndDropsTheRest(t *testing.T) {
	for _, c := range []struct {
		ecn       uint8
		overload  bool
		wantMarks bool
		wantDrops bool
	}{{0, false, false, true}, {2, false, true, false}, {1, true, true, true}} {
		frame := frames.Spec{Src: "198.18.0.2:1", Dst: "198.18.1.2:2", Payload: make([]byte, 958), V4: func(ip *layers.IPv4) { ip.TOS = c.ecn }}.Bytes()
		b, seen, dropped := newBench("auto", oneAtATime(setup(1, 1), 100)), uint64(0), 0
		b.onSend = func(p *packet.Packet, _ int) {
			if p.Network()[1] == 3 && p.Validate() {
				seen++
			}
		}
		// The queue stands at 10 ms, or at 50 ms for a flow that does not slow down.
		for range 20_000 {
			for b.Queued() < 400 || c.overload && b.Queued() < 2000 {
				b.offer(frames.Packet(frame))
			}
			b.now += 100 * time.Microsecond
			b.Poll(b.now, 0)
			b.Dispatch(b.now)
			dropped += len(b.Dropped)
			b.dispatch(0)
			b.finishAll()
		}
		if (b.Marked > 0) != c.wantMarks || seen != b.Marked || (dropped > 0) != c.wantDrops {
			t.Errorf("%+v: %d marks, of which %d were seen, and %d drops", c, b.Marked, seen, dropped)
		}
	}
}
