package esp

import (
	"braid/internal/base/trail"
	"braid/internal/stage/inet"
	"braid/packet"
	"braid/workers"
)

// SharedEncrypter is the stage that puts each packet into the association that its Trail names.
type SharedEncrypter struct {
	Slots *Slots
	Host  Host
}

// Before implements workers.Before.
func (e *SharedEncrypter) Before(batch []*packet.Packet) {
	for _, p := range batch {
		s := e.Slots[p.Trail.To].Load()
		if s == nil {
			p.Verdict = dropGone
			continue
		}
		floor := s.Floor.Load()
		if p.Trail.Has(trail.Encrypted) && p.Scratch <= s.Follows.Load() {
			floor = max(floor, p.Scratch-1)
		}
		if last := uint64(s.Out.last); last < floor {
			s.Out.last.add(floor - last)
		}
		if p.Scratch, p.Verdict = s.Out.take(s.ESN); p.Verdict == packet.Forward {
			s.count(&s.Out.counts, len(p.Network()))
		} else {
			s.Out.counts.errors.Add(1)
		}
	}
}

// NewProcessor implements workers.Stage.
func (e *SharedEncrypter) NewProcessor(int) workers.Processor { return e }

// Process implements workers.Processor. Errors were for Linux to send, before the packets came here.
func (e *SharedEncrypter) Process(batch []*packet.Packet) {
	var s *Shared
	var mtu int
	for i, p := range batch {
		next := e.Slots[p.Trail.To].Load()
		if next == nil {
			p.Verdict = dropGone
			continue
		}
		if next != s {
			s, mtu = next, next.Out.MTU(e.Host)
		}
		if i+1 < len(batch) {
			fetchAhead(batch[i+1], nil, nil)
		}
		narrow := mtu < max(leastMTU6, len(p.Network()))
		if p.Verdict = s.Out.encrypt(p, mtu, !p.Trail.Has(trail.Hopped)); p.Verdict != packet.Forward {
			s.Out.counts.errors.Add(1)
		} else if p.Trail = (trail.Trail{}); narrow {
			s.Out.turnBack(p, e.Host)
		}
	}
}

// SharedDecrypter is the stage that takes each packet out of the association that its
// Trail names. The inner packet then passes the pipeline like any other.
type SharedDecrypter struct {
	Slots *Slots
	Host  Host
}

// After implements workers.After.
func (d *SharedDecrypter) After(batch []*packet.Packet) {
	for i, p := range batch {
		s := d.Slots[p.Trail.From].Load()
		if s == nil {
			p.Verdict = dropGone
			continue
		}
		// Without a window, the top still gives the high half of the numbers.
		if fresh := s.In.accept(p.Scratch, s.In.size) && p.Scratch > s.Floor.Load(); fresh || s.Window == 0 {
			s.count(&s.In.counts, len(p.Network()))
		} else {
			p.Verdict = dropReplay
			s.In.counts.errors.Add(1)
		}
		if i+1 == len(batch) || batch[i+1].Trail.From != p.Trail.From {
			s.In.publish()
		}
	}
}

// NewProcessor implements workers.Stage.
func (d *SharedDecrypter) NewProcessor(int) workers.Processor {
	return &sharedDecrypter{SharedDecrypter: d}
}

type sharedDecrypter struct {
	*SharedDecrypter
	spare [MaxReassembled]byte // for Receiver.resync
}

func (d *sharedDecrypter) Process(batch []*packet.Packet) {
	var s *Shared
	var v view
	for i, p := range batch {
		next := d.Slots[p.Trail.From].Load()
		if next == nil {
			p.Verdict = dropGone
			continue
		}
		if next != s {
			s, v = next, next.In.view()
		}
		if i+1 < len(batch) {
			fetchAhead(batch[i+1], nil, nil)
		}
		switch p.Verdict = s.In.decrypt(p, Find(p), d.spare[:], &v); p.Verdict {
		case packet.Forward:
			if back := s.Back.Load(); back != nil && isSYN(p) {
				clampMSS(p, back.MTU(d.Host))
			}
			p.Verdict = inet.Again
		case dropDummy:
		default:
			s.In.counts.errors.Add(1)
		}
	}
}
