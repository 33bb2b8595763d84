package dataplane

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"braid/internal/pipeline/board"
	"braid/packet"
	"braid/telemetry"
)

const (
	traceSlots, traceBytes = 1024, 4096
	tracePoll              = 5 * time.Millisecond
	// traceHandOver is how long a trace waits for the one before it to end.
	traceHandOver = 2 * time.Second
)

// TraceOptions says which packets to follow, and what to keep of them.
type TraceOptions struct {
	// Match runs on the dispatcher.
	Match func(p *packet.Packet, class string) bool
	// Frames keeps the bytes as they arrived or, with Sent, as they left.
	Frames, Sent bool
	// Cleartext keeps also the payload of what a tunnel protects.
	Cleartext bool
}

// tracer has a slot for each packet that it follows. A slot goes with its
// packet from role to role, and at the end to Trace, which frees it. While there
// is no tracer, each role spends one load on it in a step.
type tracer struct {
	TraceOptions
	byFrame []*traceSlot // written by the dispatcher for each packet it takes in
	next    int          // the dispatcher's
	slots   [traceSlots]traceSlot
}

type traceSlot struct {
	state   atomic.Uint32
	prog    *program
	frameOf *packet.Packet
	// The times, from arrival to the end. One that the packet did not reach is 0.
	at       [6]time.Duration
	src, dst netip.AddrPort
	in, out  uint8
	class    uint8
	name     string // of the class or the subclass
	protocol uint8
	worker   int
	verdict  packet.Verdict
	punted   bool
	// confidential says that the packet, or a class of it, was so at some time.
	confidential bool
	// length is the packet's on arrival. kept of the frame's bytes are in frame.
	length, frameLength, kept int
	frame                     [traceBytes]byte
}

const (
	slotFree = iota
	slotFollowing
	slotDone
)

// The indexes of traceSlot.at.
const (
	atArrived = iota
	atDispatched
	atBegun
	atProcessed
	atReleased
	atEnd
)

// Trace passes the packets that match to yield, until that returns false or ctx
// ends. If they come faster than it takes them, some are left out.
func (p *Pipeline) Trace(ctx context.Context, options TraceOptions, yield func(telemetry.Trace) bool) error {
	t := &tracer{TraceOptions: options, byFrame: make([]*traceSlot, p.cfg.Pool.Size())}
	// A trace whose client has just hung up takes a moment to end.
	for deadline := time.Now().Add(traceHandOver); !p.tracer.CompareAndSwap(nil, t); time.Sleep(tracePoll) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return cmp.Or(ctx.Err(), errors.New("another trace is running; wait for it to end"))
		}
	}
	defer p.tracer.Store(nil)
	for i := 0; ; i = (i + 1) % traceSlots {
		slot := &t.slots[i]
		for slot.state.Load() != slotDone || ctx.Err() != nil {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-p.stopped:
				return errStopped
			case <-time.After(tracePoll):
			}
		}
		if t.Frames && !t.Cleartext {
			slot.withhold()
		}
		if !yield(p.describe(slot)) {
			return nil
		}
		slot.state.Store(slotFree)
	}
}

func (t *tracer) admit(now time.Duration, prog *program, batch []*packet.Packet) {
	for _, p := range batch {
		slot := &t.slots[t.next]
		if t.byFrame[p.Frame()] = nil; slot.state.Load() != slotFree || !t.Match(p, prog.accountOf(p).name) {
			continue
		}
		t.byFrame[p.Frame()], t.next = slot, (t.next+1)%traceSlots
		srcPort, dstPort, hasPorts := p.Ports()
		if !hasPorts {
			srcPort, dstPort = 0, 0
		}
		slot.src, slot.dst = netip.AddrPortFrom(p.Src(), srcPort), netip.AddrPortFrom(p.Dst(), dstPort)
		slot.protocol, _ = p.Protocol()
		slot.prog, slot.at, slot.in, slot.class, slot.worker, slot.length = prog, [6]time.Duration{now}, p.In, p.Class, -1, p.Len()
		slot.frameOf, slot.name, slot.confidential = p, prog.accountOf(p).name, false
		slot.note(p)
		t.keep(slot, p)
		slot.state.Store(slotFollowing)
	}
}

// readmit goes on following the packets that it has a slot for, and looks at the others
// as if they had just arrived: they may match only now that they are decrypted.
func (t *tracer) readmit(now time.Duration, prog *program, batch []*packet.Packet) {
	for i, p := range batch {
		if slot := t.byFrame[p.Frame()]; slot != nil && slot.frameOf == p && slot.state.Load() == slotFollowing {
			slot.note(p)
		} else {
			t.admit(now, prog, batch[i:i+1])
		}
	}
}

func (t *tracer) keep(slot *traceSlot, p *packet.Packet) {
	if slot.kept, slot.frameLength = 0, 0; t.Frames {
		slot.kept, slot.frameLength = copy(slot.frame[:], p.Bytes()), p.Len()
	}
}

// note remembers that a packet is confidential now. It then stays so, whatever its class becomes.
func (slot *traceSlot) note(p *packet.Packet) {
	classes := slot.prog.Classes
	slot.confidential = slot.confidential || p.Confidential || int(p.Class) < len(classes) && classes[p.Class].Confidential
}

// withhold cuts the kept frame down to its headers, if a tunnel protects its payload. That
// is judged when the packet's whole way is known, and costs the dispatcher nothing.
func (slot *traceSlot) withhold() {
	const esp = 50
	var p packet.Packet
	p.Init(0, slot.frame[:])
	p.Reset(0, slot.kept)
	p.Parse(&packet.Key{})
	protocol, _ := p.Protocol()
	if test := slot.prog.Confidential; slot.confidential && protocol != esp || test != nil && test(&p) {
		slot.kept -= len(p.Payload())
	}
}

// stamp notes that a worker's jobs have reached a point.
func (t *tracer) stamp(jobs []board.Job, worker, point int, now time.Duration) {
	for i := range jobs {
		if slot := t.byFrame[jobs[i].Packet.Frame()]; slot != nil {
			slot.at[point], slot.worker = now, worker
		}
	}
}

func (t *tracer) release(batch []*packet.Packet, now time.Duration) {
	for _, p := range batch {
		if p != nil && t.byFrame[p.Frame()] != nil {
			t.byFrame[p.Frame()].at[atReleased] = now
		}
	}
}

// traceEnd notes the packets' fate: sent, punted, or else dropped under their verdicts.
func (p *Pipeline) traceEnd(batch []*packet.Packet, punted bool) {
	t := p.tracer.Load()
	if t == nil {
		return
	}
	for _, pkt := range batch {
		if slot := t.byFrame[pkt.Frame()]; slot != nil {
			if slot.note(pkt); t.Sent && pkt.Verdict == packet.Forward {
				t.keep(slot, pkt)
			}
			slot.at[atEnd], slot.out, slot.verdict, slot.punted = p.now(), pkt.Out, pkt.Verdict, punted
			slot.state.Store(slotDone)
		}
	}
}

func (p *Pipeline) describe(slot *traceSlot) telemetry.Trace {
	endpoint := func(a netip.AddrPort) string {
		if a.Port() == 0 {
			return a.Addr().String()
		}
		return a.String()
	}
	class := slot.prog.Classes[slot.class]
	t := telemetry.Trace{
		Time: p.start.Add(slot.at[atArrived]), In: p.cfg.Ports[slot.in].Name(), Src: endpoint(slot.src), Dst: endpoint(slot.dst),
		Protocol: slot.protocol, Length: slot.length, Class: slot.name, Worker: slot.worker, Stages: []string{},
		Fate: "dropped", Reason: slot.verdict.String(), Frame: slices.Clone(slot.frame[:slot.kept]), FrameLength: slot.frameLength,
	}
	if slot.worker >= 0 {
		t.Stages = class.StageNames
	}
	// A wait that the packet did not come out of lasted until its end.
	from := slot.at[atArrived]
	for i, wait := range []*time.Duration{&t.Queued, &t.Ring, &t.Work, &t.Reorder, &t.Transmit} {
		to := max(cmp.Or(slot.at[i+1], slot.at[atEnd]), from)
		*wait, from = to-from, to
	}
	switch {
	case slot.punted:
		t.Fate = "punted"
	case slot.verdict == packet.Forward:
		t.Fate, t.Reason, t.Out = "sent", "", p.cfg.Ports[slot.out].Name()
	}
	return t
}
