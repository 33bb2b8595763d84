package esp

import (
	"math"
	"sync/atomic"

	"braid/packet"
)

var dropGone = packet.NewDrop("esp_expired")

// Shared is one direction of a security association that Linux has too.
//
// Outbound, Linux goes on encrypting the host's own packets. braid captures those and
// gives them its own numbers, while Linux's counter stays ahead for the day when braid
// is gone. Inbound, braid decrypts every packet, and encrypts those again that Linux must see.
type Shared struct {
	Association
	// Either Out or In is nil.
	Out *Sender
	In  *Receiver
	// Slot is its place in the Slots.
	Slot uint16
	// Back is the sender that the answers to an inbound association's packets take, or nil.
	Back atomic.Pointer[Sender]
	// Carried says that transit packets may go into an outbound association. Sample has the
	// next packet go to Linux, which notes the time of use and checks the lifetimes only then.
	Carried, Sample atomic.Bool
	// Floor is the greatest number that Linux has sent or accepted by itself. An outbound
	// association takes Linux's own number for a captured packet, up to Follows.
	Floor, Follows atomic.Uint64
	// Linux is a number near Linux's outbound counter. Inbound, it is the top that Linux's
	// window has or will be given.
	Linux atomic.Uint64
	// The alarms are the counts at which the follower is woken, once.
	AlarmPackets, AlarmBytes atomic.Uint64

	wake chan<- struct{}
	// viaLinux counts the packets that Linux has counted too, and captured those that it has numbered.
	viaLinuxPackets, viaLinuxBytes, captured word
	// These belong to the transmitter, which encrypts packets again for Linux.
	given, ivOffset uint64
	fromPeer        outer
}

// NewShared returns an association with Linux's present number. It sends on wake when it
// needs more numbers, or an alarm has gone off.
func NewShared(a Association, key Key, outbound bool, number uint64, wake chan<- struct{}) (_ *Shared, err error) {
	s := &Shared{Association: a, wake: wake, ivOffset: random64(), fromPeer: newOuter(a.Remote, a.Local, a.RemotePort, a.LocalPort)}
	s.Linux.Store(number)
	for _, unbounded := range []*atomic.Uint64{&s.Follows, &s.AlarmPackets, &s.AlarmBytes} {
		unbounded.Store(math.MaxUint64)
	}
	if outbound {
		s.Out, err = newSender(a, key, newSequence(number, math.MaxUint64, wake))
	} else if s.In, err = NewReceiver(a, key, number); err == nil && a.Window == 0 {
		s.In.size, s.In.floor = math.MaxUint64, 0
	}
	return s, err
}

// Reserve says that Linux's counter is at or past a number, up to which braid may then go.
func (s *Shared) Reserve(number uint64) {
	s.Out.reserved.Store(number)
	s.Out.wanted.Store(number)
}

// Wants returns the number that Linux's counter should be at when braid's is at last, and
// whether it will soon be needed.
func (s *Shared) Wants(last, reserved uint64) (number uint64, soon bool) {
	end := lastSequence(s.ESN)
	return min(ahead(last), end), reserved < end && reserved <= last+reserveAhead/2
}

// Number returns the highest number that braid has sent or accepted.
func (s *Shared) Number() uint64 {
	if s.Out != nil {
		return s.Out.last.load()
	}
	return s.In.published.Load()
}

// LastNumber returns the highest that there is.
func (s *Shared) LastNumber() uint64 { return lastSequence(s.ESN) }

// Captured counts Linux's packets that braid has numbered anew.
func (s *Shared) Captured() uint64 { return s.captured.load() }

func (s *Shared) counts() *counts {
	if s.Out != nil {
		return &s.Out.counts
	}
	return &s.In.counts
}

// Used returns the association's counts: all, and the part that Linux has counted too.
func (s *Shared) Used() (all, viaLinux [2]uint64) {
	viaLinux = [2]uint64{s.viaLinuxPackets.load(), s.viaLinuxBytes.load()}
	return [2]uint64{s.counts().packets.load(), s.counts().bytes.load()}, viaLinux
}

// count is for the association's in-order step.
func (s *Shared) count(c *counts, bytes int) {
	if c.count(bytes); uint64(c.packets) < s.AlarmPackets.Load() && uint64(c.bytes) < s.AlarmBytes.Load() {
		return
	}
	s.AlarmPackets.Store(math.MaxUint64)
	s.AlarmBytes.Store(math.MaxUint64)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// TakeSample reports whether the packet at hand is the one that Sample asks for.
func (s *Shared) TakeSample() bool { return s.Sample.Load() && s.Sample.Swap(false) }

// Reopen decrypts a packet that Linux has encrypted, and leaves Linux's number in its
// Scratch. It belongs to the dispatcher.
func (s *Shared) Reopen(p *packet.Packet) packet.Verdict {
	s.captured.add(1)
	if !p.Validate() {
		return dropMalformed
	}
	esp := Find(p)
	if esp == nil {
		return dropMalformed
	}
	if p.Scratch = s.Out.numberNear(esp, s.Linux.Load()); !s.Out.open(esp, p.Scratch) {
		return dropAuth
	}
	verdict := strip(p, esp)
	s.viaLinuxPackets.add(1)
	s.viaLinuxBytes.add(uint64(len(p.Network())))
	return verdict
}

// Reseal encrypts a packet again as if the peer had, since Linux refuses in the clear what its
// policy protects. Linux sees few of the peer's numbers, and out of order, so the packet
// gets the next that its window accepts. It belongs to the transmitter.
func (s *Shared) Reseal(p *packet.Packet) bool {
	s.given = max(s.given, s.Linux.Load(), s.Floor.Load()) + 1
	s.viaLinuxPackets.add(1)
	s.viaLinuxBytes.add(uint64(len(p.Network())))
	return s.In.seal(p, &s.fromPeer, s.given, s.given+s.ivOffset) == packet.Forward
}

// Slots lets a packet's Trail name an association in two bytes. Slot 0 is never used.
type Slots [math.MaxUint16 + 1]atomic.Pointer[Shared]
