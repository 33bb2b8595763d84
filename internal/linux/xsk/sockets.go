// Package xsk is a port made of AF_XDP sockets, written from the kernel's
// Documentation/networking/af_xdp.rst.
package xsk

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"braid/dataplane"
	"braid/internal/base/mem"
	queues "braid/internal/base/ring"
)

const (
	// FrameSize is the size of a chunk of the UMEM.
	FrameSize = 4096
	// headroom comes on top of the 256 bytes that the kernel leaves.
	headroom = 64
	// MaxFrame is the longest frame that fits a chunk, and MaxMTU its payload.
	MaxFrame = FrameSize - 256 - headroom
	MaxMTU   = MaxFrame - 14
	// MaxJumboMTU is the largest MTU with multi-buffer. Such a packet fits a wide
	// frame, which is wideChunks chunks, with room to spare for a tunnel.
	MaxJumboMTU = 11000
	wideChunks  = 3
	// MaxQueues is the size of the XDP program's socket map.
	MaxQueues = 256

	txSlots = 512
	// busyFor is how long Open waits for a queue that a process that has just
	// ended still holds: the kernel releases it from a work queue.
	busyFor = 3 * time.Second
	// optionTxBudget is XDP_MAX_TX_SKB_BUDGET.
	optionTxBudget = 9
)

// ErrBusy means that another socket is bound to the queue.
var ErrBusy = errors.New("another AF_XDP program holds its queue")

// Options describes the sockets of one port.
type Options struct {
	Index, Queues int
	// Windows are the frames of the queues from 1 on. A queue that has one
	// registers no other memory.
	Windows []*dataplane.Bank
	// Frames is how many frames the other queues together keep ready for the kernel.
	Frames int
	// Jumbo lets a packet span several chunks. It needs HasMultiBuffer.
	Jumbo     bool
	ForceCopy bool
	// BusyPoll has the dispatcher drive the NIC in place of interrupts.
	BusyPoll bool
}

// Sockets are bound to every queue of one device. Each queue has a socket that
// receives. One more socket sends, on queue 0, because several queues would
// reorder, and because a poll on a socket that can send sends: the dispatcher
// would do so from its CPU.
type Sockets struct {
	options  Options
	memory   []byte
	queues   []*queue
	txFD     int
	tx       ring[unix.XDPDesc]
	done     ring[uint64] // the completion ring of queue 0
	zeroCopy bool

	broken  atomic.Bool   // the device went down or away, with frames stuck in tx
	refused atomic.Uint64 // frames that the driver dropped, or that were too long
}

type queue struct {
	fd      int
	rx      ring[unix.XDPDesc]
	fill    ring[uint64]
	wanted  int             // frames that the kernel should have and does not
	window  *dataplane.Bank // or nil
	base    uint64          // where its UMEM begins in the memory
	starved atomic.Uint64   // jumbo frames that found no wide frame
}

// Open registers memory as the device's UMEM and binds the sockets. Every port
// registers the same memory, so a frame goes from one to another without a
// copy, while each keeps its own mode and outlives the others.
func Open(memory []byte, options Options) (*Sockets, error) {
	for deadline := time.Now().Add(busyFor); ; time.Sleep(10 * time.Millisecond) {
		s := &Sockets{options: options, memory: memory, txFD: -1}
		err := s.open(memory)
		if err == nil {
			return s, nil
		}
		s.Close()
		if !errors.Is(err, unix.EBUSY) {
			return nil, err
		}
		if time.Now().After(deadline) {
			return nil, ErrBusy
		}
	}
}

func (s *Sockets) open(memory []byte) (err error) {
	for id := range s.options.Queues {
		if err := s.openQueue(id, memory); err != nil {
			return fmt.Errorf("queue %d: %w", id, err)
		}
		if id == 0 {
			mode, err := unix.GetsockoptInt(s.queues[0].fd, unix.SOL_XDP, unix.XDP_OPTIONS)
			if err != nil {
				return fmt.Errorf("read the copy mode: %w", err)
			}
			s.zeroCopy = mode&unix.XDP_OPTIONS_ZEROCOPY != 0
		}
	}
	if err := s.openSender(); err != nil {
		return fmt.Errorf("transmit socket: %w", err)
	}
	return nil
}

func (s *Sockets) openQueue(id int, memory []byte) error {
	fd, at, err := s.newSocket()
	if err != nil {
		return err
	}
	q := &queue{fd: fd}
	if windows := s.options.Windows; id > 0 && id <= len(windows) {
		q.window, q.wanted, q.base = windows[id-1], windowFrames, uint64(windows[id-1].First())*FrameSize
		memory = memory[q.base:][:windowFrames*FrameSize]
	} else {
		q.wanted = max(s.options.Frames/max(s.options.Queues-len(windows), 1), 1)
	}
	s.queues = append(s.queues, q)
	address := s.sharing(id)
	if id == 0 || q.window != nil {
		if err := registerUMEM(fd, memory); errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("cannot lock %d bytes of frames; grant CAP_IPC_LOCK, or raise the locked-memory limit to what \"braid doctor\" names", len(memory))
		} else if err != nil {
			return fmt.Errorf("register the UMEM: %w", err)
		}
		address = &unix.SockaddrXDP{Ifindex: uint32(s.options.Index), QueueID: uint32(id), Flags: unix.XDP_USE_NEED_WAKEUP}
		if s.options.ForceCopy || id > 0 && !s.zeroCopy {
			address.Flags |= unix.XDP_COPY
		}
		if s.options.Jumbo {
			address.Flags |= unix.XDP_USE_SG
		}
	}
	size := queues.Size(q.wanted)
	if err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_XDP, unix.XDP_UMEM_FILL_RING, size),
		unix.SetsockoptInt(fd, unix.SOL_XDP, unix.XDP_UMEM_COMPLETION_RING, txSlots),
		unix.SetsockoptInt(fd, unix.SOL_XDP, unix.XDP_RX_RING, size),
	); err != nil {
		return fmt.Errorf("size the rings: %w", err)
	}
	if q.fill, err = mapRing[uint64](fd, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, size); err != nil {
		return fmt.Errorf("map the fill ring: %w", err)
	}
	if q.rx, err = mapRing[unix.XDPDesc](fd, unix.XDP_PGOFF_RX_RING, at.Rx, size); err != nil {
		return fmt.Errorf("map the receive ring: %w", err)
	}
	if id == 0 {
		if s.done, err = mapRing[uint64](fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr, txSlots); err != nil {
			return fmt.Errorf("map the completion ring: %w", err)
		}
	}
	if err := unix.Bind(fd, address); err != nil {
		return fmt.Errorf("bind: %w", err)
	}
	return nil
}

func (s *Sockets) openSender() error {
	fd, at, err := s.newSocket()
	if err != nil {
		return err
	}
	s.txFD = fd
	if err := unix.SetsockoptInt(fd, unix.SOL_XDP, unix.XDP_TX_RING, txSlots); err != nil {
		return fmt.Errorf("size the ring: %w", err)
	}
	// Older kernels refuse, and then send 32 frames a call.
	_ = unix.SetsockoptInt(fd, unix.SOL_XDP, optionTxBudget, 64)
	if s.tx, err = mapRing[unix.XDPDesc](fd, unix.XDP_PGOFF_TX_RING, at.Tx, txSlots); err != nil {
		return fmt.Errorf("map the ring: %w", err)
	}
	if err := unix.Bind(fd, s.sharing(0)); err != nil {
		return fmt.Errorf("bind: %w", err)
	}
	return nil
}

// sharing is the address of a further socket on the UMEM of queue 0. It takes
// its mode from there, and may have no other flag.
func (s *Sockets) sharing(queue int) *unix.SockaddrXDP {
	return &unix.SockaddrXDP{
		Flags: unix.XDP_SHARED_UMEM, SharedUmemFD: uint32(s.queues[0].fd),
		Ifindex: uint32(s.options.Index), QueueID: uint32(queue),
	}
}

func (s *Sockets) newSocket() (fd int, at unix.XDPMmapOffsets, err error) {
	if fd, err = unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return 0, at, fmt.Errorf("open an AF_XDP socket, which needs CONFIG_XDP_SOCKETS: %w", err)
	}
	at, err = getOption[unix.XDPMmapOffsets](fd, unix.XDP_MMAP_OFFSETS)
	if err == nil && s.options.BusyPoll {
		err = errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL, 20),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL_BUDGET, 64),
		)
	}
	if err != nil {
		return 0, at, errors.Join(fmt.Errorf("set up a socket: %w", err), unix.Close(fd))
	}
	return fd, at, nil
}

// FDs returns the receiving socket of each queue.
func (s *Sockets) FDs() []int {
	fds := make([]int, len(s.queues))
	for i, q := range s.queues {
		fds[i] = q.fd
	}
	return fds
}

// ZeroCopy reports whether the driver works on the frames in place. The kernel
// falls back to copying without a word.
func (s *Sockets) ZeroCopy() bool { return s.zeroCopy }

// Jumbo reports whether a packet may span several chunks.
func (s *Sockets) Jumbo() bool { return s.options.Jumbo }

// Broken reports whether the sockets must be replaced.
func (s *Sockets) Broken() bool { return s.broken.Load() }

// Statistics returns the kernel's counters for each queue, and the number of
// frames that the driver refused to send.
func (s *Sockets) Statistics() (queues []unix.XDPStatistics, refused uint64) {
	for _, q := range s.queues {
		stats, _ := getOption[unix.XDPStatistics](q.fd, unix.XDP_STATISTICS)
		stats.Rx_dropped += q.starved.Load()
		queues = append(queues, stats)
	}
	tx, _ := getOption[unix.XDPStatistics](s.txFD, unix.XDP_STATISTICS)
	queues[0].Tx_invalid_descs, queues[0].Tx_ring_empty_descs = tx.Tx_invalid_descs, tx.Tx_ring_empty_descs
	return queues, s.refused.Load()
}

// Unsent returns the frames that the kernel has not taken from the transmit
// ring. No Port may be using the sockets.
func (s *Sockets) Unsent() int { return s.tx.unread() }

// Close releases the sockets. No Port may be using them.
func (s *Sockets) Close() {
	// Each close waits for an RCU grace period, so they all wait together.
	var closing sync.WaitGroup
	s.tx.unmap()
	s.done.unmap()
	if s.txFD >= 0 {
		closing.Go(func() { _ = unix.Close(s.txFD) })
	}
	for _, q := range s.queues {
		q.rx.unmap()
		q.fill.unmap()
		closing.Go(func() { _ = unix.Close(q.fd) })
	}
	closing.Wait()
}

// HasMultiBuffer reports whether the kernel lets a packet span several chunks,
// as Linux does from 6.6 on. It says yes if the process may not find out.
var HasMultiBuffer = sync.OnceValue(func() bool {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return true
	}
	defer unix.Close(fd)
	// The kernel checks the flags before it finds that there is no such device.
	return !errors.Is(unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_USE_SG}), unix.EINVAL)
})

// InUse reports whether a running process has a socket on the device's first queue.
func InUse(index int) bool {
	memory, err := mem.Map(FrameSize, false)
	if err != nil {
		return false
	}
	defer mem.Unmap(memory)
	s, err := Open(memory, Options{Index: index, Queues: 1, ForceCopy: true})
	if err == nil {
		s.Close()
	}
	return errors.Is(err, ErrBusy)
}
