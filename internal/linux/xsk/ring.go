package xsk

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// The fill and completion rings carry frame addresses, the other two descriptors.
type slot interface{ uint64 | unix.XDPDesc }

// ring is shared with the kernel. braid produces into the fill and transmit
// rings, and consumes the receive and completion rings. Each side writes only
// its own index, and the atomic accesses order the slots around it.
type ring[T slot] struct {
	memory                    []byte
	producer, consumer, flags *atomic.Uint32
	slots                     []T
	mask                      uint32
	own                       uint32 // braid's index, ahead of the shared one until it is published
}

// next returns the slot at braid's index, and steps past it.
func (r *ring[T]) next() *T {
	r.own++
	return &r.slots[(r.own-1)&r.mask]
}

// peek returns the slot that next would.
func (r *ring[T]) peek() *T { return &r.slots[r.own&r.mask] }

// available returns how many slots the kernel has filled for braid.
func (r *ring[T]) available() int { return int(r.producer.Load() - r.own) }

// unread returns how many slots braid has filled and the kernel has not taken.
func (r *ring[T]) unread() int { return int(r.own - r.consumer.Load()) }

func (r *ring[T]) produced() { r.producer.Store(r.own) }
func (r *ring[T]) consumed() { r.consumer.Store(r.own) }

func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

func (r *ring[T]) unmap() {
	if r.memory != nil {
		_ = unix.Munmap(r.memory)
	}
}
