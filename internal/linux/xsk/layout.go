package xsk

import (
	"braid/dataplane"
	"braid/internal/base/mem"
)

const (
	// For each queue, the kernel keeps perChunk bytes for every chunk of that queue's
	// UMEM. So on a device with more than fewQueues, each queue but the first
	// registers only a window of windowFrames.
	perChunk     = 136
	fewQueues    = 4
	windowFrames = 512
	// spareWide frames are there for an MTU that is raised later, and for reassembly.
	spareWide = 256
	// mostWide bounds the wide frames that a long queue_limit asks for.
	mostWide = 8192
)

// FillFrames returns a good value for Options.Frames if there are no windows.
func FillFrames(queues int) int { return min(queues, 2) * 2048 }

// FramesNeeded returns the most frames that a port without windows holds.
func FramesNeeded(queues int) int { return FillFrames(queues) + txSlots }

// share returns the common frames that a device keeps ready, and its number of windows.
func share(queues int) (fill, windows int) {
	if queues <= fewQueues {
		return FillFrames(queues), 0
	}
	return 4 * windowFrames, queues - 1
}

// Layout says what the one area of memory must hold.
type Layout struct {
	// Pipeline is the number of frames that can be outside the ports.
	Pipeline int
	// Jumbo is the number of jumbo frames that can be queued, or 0 if no port has such an MTU.
	Jumbo int
	// Queues has the number of queues of each device.
	Queues []int
}

func (l Layout) wide() int {
	if l.Jumbo == 0 {
		return spareWide
	}
	return min(l.Jumbo, mostWide) + 4*spareWide
}

// Bytes returns the size of the area.
func (l Layout) Bytes() int {
	frames := l.Pipeline + l.wide()*wideChunks
	for _, queues := range l.Queues {
		fill, windows := share(queues)
		frames += fill + txSlots + windows*windowFrames
	}
	return (frames*FrameSize + mem.HugePage - 1) / mem.HugePage * mem.HugePage
}

// Registered returns the bytes that the sockets of a device count against the
// locked-memory limit, and about how many the kernel allocates for them.
func (l Layout) Registered(queues int) (locked, kernel int) {
	const perPage, perSlot, perSocket = 16, 24, 32 << 10
	fill, windows := share(queues)
	all, inWindows := l.Bytes()/FrameSize, windows*windowFrames
	kernel = ((queues-windows)*all+inWindows)*perChunk + (all+inWindows)*perPage + (fill+inWindows)*perSlot + (queues+1)*perSocket
	return (all + inWindows) * FrameSize, kernel
}

// Divide cuts an area of that size into frames. For each device, it returns
// Options that have Frames and Windows set.
func (l Layout) Divide(memory []byte) (*dataplane.Pool, []Options) {
	pool, shares := dataplane.NewPool(memory, FrameSize), make([]Options, len(l.Queues))
	for i, queues := range l.Queues {
		fill, windows := share(queues)
		shares[i].Frames = fill
		for range windows {
			shares[i].Windows = append(shares[i].Windows, pool.NewBank(windowFrames, 1))
		}
	}
	pool.NewBank(l.wide(), wideChunks)
	return pool, shares
}
