package policy

import (
	"time"

	"braid/internal/stage/inet"
	"braid/internal/stage/track"
	"braid/packet"
)

// Under NAT, the rules see a packet as Linux's forward chain does: with the inside
// destination, and the source that it came with.

// viewBytes has room for the headers of a packet that can be translated.
const viewBytes = 128

// longestWait bounds the wait for a flow to leave its old class. One with a standing queue never would.
const longestWait = time.Second

// inside shows the rules the translated destinations.
type inside struct {
	reader *track.Reader
	// A flow changes class when its translation becomes known. Its packets go to Linux until
	// a worker has seen the last from before, so that none is overtaken. waiting has those.
	waiting *[1 << 16]numbered
	serial  uint16
}

type numbered struct {
	hash   uint32
	serial uint16
	// giveUp is when the wait ends, or 0 while the translation is unknown.
	giveUp time.Duration
}

func newInside(table *track.Table) inside {
	return inside{reader: table.NewReader(atOnce), waiting: new([1 << 16]numbered)}
}

// view returns a copy of a packet's headers, which is good until the place is used again.
func (g *gate) view(place int, p *packet.Packet) *packet.Packet {
	v := &g.views[place]
	copy(v.Reset(0, min(p.Len(), viewBytes)), p.Bytes())
	v.In = p.In
	v.Parse(&packet.Key{})
	return v
}

// insideViews returns the packets as the rules should see them.
func (g *gate) insideViews(part []*packet.Packet) []*packet.Packet {
	in, views := &g.inside, g.viewed[:len(part)]
	in.reader.Begin(part)
	for i, p := range part {
		views[i] = p
		conn, last := in.reader.Peek(i), &in.waiting[uint16(p.Hash)]
		if conn != nil {
			dst := conn.Dst()
			if _, port, _ := p.Ports(); dst.Addr() == p.Dst() && dst.Port() == port {
				continue
			}
			if last.hash == p.Hash && last.giveUp == 0 {
				last.giveUp = in.reader.Now() + longestWait
			}
			if last.hash != p.Hash || last.serial == g.router.Seen(p.Hash) || in.reader.Now() > last.giveUp {
				if last.hash == p.Hash {
					last.hash = ^p.Hash
				}
				views[i] = g.view(i, p)
				inet.SetDst(views[i], dst)
				continue
			}
		} else {
			last.giveUp = 0
		}
		in.serial = max(in.serial+1, 1)
		last.hash, last.serial, p.Trail.Serial = p.Hash, in.serial, in.serial
	}
	return views
}
