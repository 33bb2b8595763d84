package esp

import (
	"cmp"
	"math"
	"net/netip"
	"time"
)

// Association is what a Sender or a Receiver is made from, but for its key.
type Association struct {
	Local, Remote netip.Addr
	// LocalPort and RemotePort are 0 unless the packets are in UDP (RFC 3948).
	LocalPort, RemotePort uint16
	SPI                   uint32
	ESN                   bool
	// MTU, if it is not 0, limits a Sender's outer packets.
	MTU int
	// Window is the size of a Receiver's anti-replay window, in packets.
	Window int
}

// Sender is an outbound security association. It belongs to no stage, and so may
// outlive many. The workers read it, and the dispatcher writes only its sequence.
type Sender struct {
	cipher
	// ivOffset is added to a sequence number to give the IV. It is random and never stored,
	// since a backup would bring it back. If k Senders send n packets in all with one key,
	// the chance that any two packets share an IV is below k·n/2⁶⁴.
	ivOffset uint64
	outer    outer
	path     path
	*sequence
}

// NewSender returns an association whose first packet gets the number after last. It
// may use every number, unless the caller lowers the sequence's reserved.
func NewSender(a Association, key Key, last uint64) (*Sender, error) {
	return newSender(a, key, newSequence(last, math.MaxUint64, nil))
}

func newSender(a Association, key Key, numbers *sequence) (*Sender, error) {
	c, err := newCipher(a, key)
	if err != nil {
		return nil, err
	}
	return &Sender{
		cipher: c, sequence: numbers, ivOffset: random64(), outer: newOuter(a.Local, a.Remote, a.LocalPort, a.RemotePort),
		path: path{local: a.Local, peer: a.Remote, limit: cmp.Or(a.MTU, math.MaxUint16)},
	}, nil
}

// SPI returns the association's security parameter index.
func (s *Sender) SPI() uint32 { return s.spi }

// Peer returns the address that the association's packets go to.
func (s *Sender) Peer() netip.Addr { return s.path.peer }

// PathMTU returns the longest outer packet that can be sent now.
func (s *Sender) PathMTU(host Host) int { return s.path.mtu(host) }

// MTU returns the longest inner packet that can be sent now.
func (s *Sender) MTU(host Host) int { return innerMTU(s.path.mtu(host), s.outer.length) }

// innerMTU takes the length of the headers that come before ESP's.
func innerMTU(pathMTU, outer int) int { return (pathMTU-outer-headerLen-ivLen-icvLen)&^3 - trailerLen }

// Observe returns the association's counts, and forgets a path MTU that has expired.
// Call it about once a second.
func (s *Sender) Observe(now time.Time) Usage {
	s.path.expire(now)
	return s.counts.observe(now, s.last.load(), s.esn)
}

// Receiver is an inbound security association. It belongs to no stage, and so may
// outlive many. The workers read it, and the transmitter writes only its window.
type Receiver struct {
	cipher
	*window
	size uint64 // of the window
}

// NewReceiver returns an association that takes floor and all numbers below it to have arrived.
func NewReceiver(a Association, key Key, floor uint64) (*Receiver, error) {
	return newReceiver(a, key, newWindow(floor))
}

func newReceiver(a Association, key Key, w *window) (*Receiver, error) {
	c, err := newCipher(a, key)
	if err != nil {
		return nil, err
	}
	return &Receiver{c, w, uint64(a.Window)}, nil
}

// SPI returns the association's security parameter index.
func (r *Receiver) SPI() uint32 { return r.spi }

// Observe returns the association's counts. Call it about once a second.
func (r *Receiver) Observe(now time.Time) Usage {
	return r.counts.observe(now, r.published.Load(), r.esn)
}
