package policy

import (
	"slices"
	"time"

	"braid/dataplane"
	"braid/internal/base/trail"
	"braid/internal/stage/esp"
	"braid/internal/stage/inet"
	"braid/packet"
	"braid/scheduler"
)

// Packets are cut and put together in the gate, because only the dispatcher has spare frames.

// mostCut bounds a batch with its fragments.
const mostCut = 1024

// headroom is what a reassembled packet gets in its frame, and tailroom what it needs to be encrypted again.
const headroom, tailroom = 128, 64

// assembly puts together the fragments of encrypted packets.
type assembly struct {
	*esp.Reassembler // nil if no tunnel could need it
	// captured says that it is for what Linux sends, and not for what arrives.
	captured bool
	started  time.Time
	batch    []*packet.Packet
}

func newAssembly(captured bool) assembly {
	return assembly{esp.NewReassembler(), captured, time.Now(), make([]*packet.Packet, 0, 2*atOnce)}
}

// reassemble returns the batch with each whole in the place of its last fragment, or right behind that.
func (g *gate) reassemble(batch []*packet.Packet, pool *dataplane.Pool, a *assembly) []*packet.Packet {
	if a.Reassembler == nil || !slices.ContainsFunc(batch, (*packet.Packet).IsFragment) {
		return batch
	}
	out, now := a.batch[:0], time.Since(a.started)
	for _, p := range batch {
		if out = append(out, p); !p.IsFragment() || p.Verdict != packet.Forward || !g.mayBeEncrypted(p, a) {
			continue
		}
		var frame []byte
		if frame, p.Verdict = a.Add(now, p); frame == nil {
			continue
		}
		whole, was := p, p.Trail
		if headroom+len(frame)+tailroom > p.Headroom()+cap(p.Bytes()) {
			if whole = pool.TakeWide(); whole == nil {
				p.Verdict = scheduler.DropQueueFull
				continue
			}
			p.Verdict, whole.In, whole.Out, out = esp.FragmentHeld, p.In, p.In, append(out, whole)
		}
		copy(whole.Reset(headroom, len(frame)), frame)
		whole.Verdict, whole.Trail = whole.Parse(&g.key), was
	}
	return out
}

func (g *gate) mayBeEncrypted(p *packet.Packet, a *assembly) bool {
	if a.captured {
		return p.Trail.Has(trail.Encrypted)
	}
	protocol, _ := p.Protocol()
	return (protocol == inet.ESP || protocol == inet.UDP) && g.router.IsLocal(p, p.Dst())
}

// fragment cuts the packets that are too big for their tunnel or its path, where that is allowed.
func (g *gate) fragment(batch []*packet.Packet, pool *dataplane.Pool) []*packet.Packet {
	out := g.cut[:0]
	for i, p := range batch {
		if out = append(out, p); p.Verdict != packet.Forward {
			continue
		}
		mtu, pieces := g.piecesOf(p)
		if pieces == 1 {
			continue
		}
		if pieces-1 > pool.Free() || len(out)+pieces+len(batch)-i > mostCut {
			p.Verdict = scheduler.DropQueueFull
			continue
		}
		// A checksum that the sender left open can only be finished on the whole.
		g.one[0] = p
		if g.input.Process(g.one[:]); p.Verdict != packet.Forward {
			continue
		}
		rest := pool.Take(pieces - 1)
		if out = append(out, rest...); p.Trail.Has(trail.Sealed) {
			g.identification++
			esp.Split(p, mtu, g.identification, rest)
		} else {
			esp.Fragment(p, mtu, rest)
		}
	}
	return out
}

func (g *gate) piecesOf(p *packet.Packet) (mtu, pieces int) {
	switch {
	case p.Trail.Has(trail.Sealed):
		return int(p.Scratch), esp.Pieces(p, int(p.Scratch))
	case !esp.MayCut(p):
		return 0, 1
	case p.Trail.To != 0:
		s := g.router.IPsec.Slots[p.Trail.To].Load()
		if s == nil {
			return 0, 1
		}
		mtu = s.Out.MTU(g.router)
	case g.encrypters[p.Class] != nil:
		mtu = g.encrypters[p.Class].MTU(p)
	default:
		return 0, 1
	}
	return mtu, esp.Fragments(p, mtu)
}
