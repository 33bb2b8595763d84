package xsk

import (
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"

	"braid/dataplane"
	"braid/packet"
)

// Bond implements dataplane.Port with one Port for each member of a bond.
type Bond struct {
	name    string
	members []*Port
	choice  atomic.Pointer[choice]

	_    cpu.CacheLinePad
	turn int // the receive side's
	_    cpu.CacheLinePad
}

// choice says which members send.
type choice struct {
	senders []*Port
	byHash  [256]*Port
}

// NewBond returns a bond on which no member sends yet.
func NewBond(name string, members []*Port) *Bond {
	b := &Bond{name: name, members: members}
	b.SendOn(nil)
	return b
}

// SendOn spreads the flows over some of the members. Each flow takes the one
// that ranks highest for its hash, so it moves only if that one comes or goes.
func (b *Bond) SendOn(senders []*Port) {
	if old := b.choice.Load(); old != nil && slices.Equal(old.senders, senders) {
		return
	}
	c := &choice{senders: senders}
	for bucket := range c.byHash {
		var best uint64
		for _, p := range senders {
			if rank := scramble(uint64(bucket<<16 + slices.Index(b.members, p) + 1)); rank >= best {
				best, c.byHash[bucket] = rank, p
			}
		}
	}
	b.choice.Store(c)
}

func scramble(x uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15
	x *= odd
	x = (x ^ x>>32) * odd
	return (x ^ x>>29) * odd
}

// bucketOf goes by the flow. A packet that braid has encrypted still has the hash
// of the flow inside, but all of a tunnel must take one member, or its peer
// would find packets outside the replay window.
func bucketOf(p *packet.Packet) uint8 {
	const natTraversal = 4500
	hash := p.Hash
	protocol, _ := p.Protocol()
	switch src, dst, hasPorts := p.Ports(); {
	case p.IsFragment():
	case protocol == unix.IPPROTO_ESP && len(p.Transport()) >= 4:
		hash = binary.BigEndian.Uint32(p.Transport())
	case protocol == unix.IPPROTO_UDP && hasPorts && (src == natTraversal || dst == natTraversal):
		to := p.Dst().As16()
		hash = binary.BigEndian.Uint32(to[12:]) ^ uint32(src)<<16 ^ uint32(dst)
	}
	return uint8(scramble(uint64(hash)) >> 56)
}

// Name implements dataplane.Port.
func (b *Bond) Name() string { return b.name }

// Receive implements dataplane.Port. Members take turns, unless only one sends.
// The one that delivered last then comes first, since after a failover it has
// the older packets.
func (b *Bond) Receive(now time.Duration, pool *dataplane.Pool, batch []*packet.Packet) []*packet.Packet {
	first := b.turn
	if len(b.choice.Load().senders) > 1 {
		first++
	}
	for i := 0; i < len(b.members) && len(batch) < cap(batch); i++ {
		at, before := (first+i)%len(b.members), len(batch)
		if batch = b.members[at].Receive(now, pool, batch); len(batch) > before {
			b.turn = at
		}
	}
	return batch
}

// Idle implements dataplane.Port.
func (b *Bond) Idle(fds []int) ([]int, time.Duration) {
	longest := time.Hour
	for _, p := range b.members {
		var wait time.Duration
		fds, wait = p.Idle(fds)
		longest = min(longest, wait)
	}
	return fds, longest
}

// Send implements dataplane.Port.
func (b *Bond) Send(_ time.Duration, batch []*packet.Packet) (n int, up bool) {
	c := b.choice.Load()
	// The flows of a member that has just broken take this one until SendOn is called.
	working := slices.IndexFunc(c.senders, (*Port).canSend)
	if working < 0 {
		return 0, false
	}
	for ; n < len(batch); n++ {
		p := c.byHash[bucketOf(batch[n])]
		if !p.canSend() {
			p = c.senders[working]
		}
		if p.stage(batch[n:n+1]) == 0 {
			break
		}
	}
	for _, p := range c.senders {
		p.flush()
	}
	return n, true
}

// Reap implements dataplane.Port. It does not wait for a member that no longer sends.
func (b *Bond) Reap(done []*packet.Packet) (_ []*packet.Packet, pending bool) {
	for _, p := range b.members {
		var more bool
		done, more = p.Reap(done)
		pending = pending || more && slices.Contains(b.choice.Load().senders, p)
	}
	return done, pending
}
