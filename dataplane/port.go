package dataplane

import (
	"time"

	"braid/packet"
)

// Port is where packets come from and go to: AF_XDP sockets, a capture file, or
// a generator and a sink. The dispatcher calls the receive side and the
// transmitter the send side, possibly at the same time.
type Port interface {
	Name() string

	// Receive appends packets to batch, up to its capacity, in frames that it
	// takes from the pool.
	Receive(now time.Duration, pool *Pool, batch []*packet.Packet) []*packet.Packet
	// Idle is called before the dispatcher sleeps. It appends the descriptors
	// that become readable when packets arrive, and returns the longest that
	// the sleep may last.
	Idle(fds []int) ([]int, time.Duration)

	// Send takes over the first n packets. If the port is down it takes none,
	// and they are dropped.
	Send(now time.Duration, batch []*packet.Packet) (n int, up bool)
	// Reap appends the packets that Send is finished with, and reports whether
	// it holds more.
	Reap(done []*packet.Packet) (_ []*packet.Packet, pending bool)
}
