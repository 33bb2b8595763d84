package dataplane

import (
	"slices"

	"golang.org/x/sys/cpu"

	"braid/packet"
)

// Pool is all frames, and the stack of those that nobody uses. The frame that
// came back last goes out first, since it is likeliest to be in the cache.
type Pool struct {
	packets []packet.Packet
	memory  []byte
	// banks has the bank of each frame, or nil for a common one.
	banks []*Bank
	wide  *Bank
	_     cpu.CacheLinePad
	free  []*packet.Packet
	// banked is the number of frames that belong to banks, and lent of those that
	// are in use. A wide frame counts for each frame that it is made of.
	banked, lent int
	_            cpu.CacheLinePad
}

// NewPool cuts memory into frames of the given size.
func NewPool(memory []byte, frameSize int) *Pool {
	n := len(memory) / frameSize
	pool := &Pool{packets: make([]packet.Packet, n), memory: memory[:n*frameSize], banks: make([]*Bank, n), free: make([]*packet.Packet, n)}
	for i := range pool.packets {
		pool.packets[i].Init(i, memory[i*frameSize:(i+1)*frameSize:(i+1)*frameSize])
		pool.free[n-1-i] = &pool.packets[i]
	}
	return pool
}

// Size returns the number of frames.
func (pool *Pool) Size() int { return len(pool.packets) }

// Frame returns the descriptor of frame i, whoever owns it.
func (pool *Pool) Frame(i int) *packet.Packet { return &pool.packets[i] }

// Free returns the number of unused frames, without those of banks.
func (pool *Pool) Free() int { return len(pool.free) }

// unused returns the number of unused frames, with those of banks.
func (pool *Pool) unused() int { return len(pool.free) + pool.banked - pool.lent }

// Take removes up to n frames. The slice is good until the next Put.
func (pool *Pool) Take(n int) []*packet.Packet { return pop(&pool.free, n) }

func pop(stack *[]*packet.Packet, n int) []*packet.Packet {
	keep := max(len(*stack)-n, 0)
	taken := (*stack)[keep:]
	*stack = (*stack)[:keep]
	return taken
}

// TakeWide removes a frame from the bank of wide ones. It returns nil if there is none.
func (pool *Pool) TakeWide() *packet.Packet {
	if pool.wide == nil || pool.wide.Free() == 0 {
		return nil
	}
	return pool.wide.Take(1)[0]
}

// Put gives frames back, to the pool or to their banks.
func (pool *Pool) Put(frames ...*packet.Packet) {
	if pool.unused()+len(frames) > len(pool.packets) {
		panic("dataplane: a frame was freed twice")
	}
	before := len(pool.free)
	pool.free = append(pool.free, frames...)
	pool.sortFrom(before)
}

// sortFrom moves the frames of banks home, from the top of the stack down to a height.
func (pool *Pool) sortFrom(height int) {
	if pool.lent == 0 {
		return
	}
	common := pool.free[:height]
	for _, p := range pool.free[height:] {
		if bank := pool.banks[p.Frame()]; bank != nil {
			bank.free = append(bank.free, p)
			pool.lent -= bank.width
		} else {
			common = append(common, p)
		}
	}
	pool.free = common
}

// Bank is consecutive frames of a pool that are kept for one use. They travel
// like any others, and Pool.Put brings them back.
type Bank struct {
	pool         *Pool
	first, width int
	free         []*packet.Packet
}

// NewBank sets n frames apart, each of which is width of the pool's joined. It
// must come before the first Take. Only one bank may have a width above 1.
func (pool *Pool) NewBank(n, width int) *Bank {
	pool.banked += n * width
	pool.free = slices.Delete(pool.free, 0, n*width)
	bank := &Bank{pool: pool, first: len(pool.free), width: width, free: make([]*packet.Packet, n)}
	size := len(pool.memory) / len(pool.packets)
	for i := range n {
		frame := bank.first + i*width
		end := (frame + width) * size
		pool.packets[frame].Init(frame, pool.memory[frame*size:end:end])
		pool.banks[frame], bank.free[n-1-i] = bank, &pool.packets[frame]
	}
	if width > 1 {
		pool.wide = bank
	}
	return bank
}

// First returns the number of the bank's first frame.
func (b *Bank) First() int { return b.first }

// Free returns the number of its unused frames.
func (b *Bank) Free() int { return len(b.free) }

// Take is Pool.Take for the bank's frames.
func (b *Bank) Take(n int) []*packet.Packet {
	taken := pop(&b.free, n)
	b.pool.lent += len(taken) * b.width
	return taken
}
