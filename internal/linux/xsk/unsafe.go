package xsk

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mapRing maps one of a socket's rings, which has size slots of type T.
func mapRing[T slot](fd int, page int64, at unix.XDPRingOffset, size int) (ring[T], error) {
	var one T
	memory, err := unix.Mmap(fd, page, int(at.Desc)+size*int(unsafe.Sizeof(one)),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return ring[T]{}, err
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&memory[offset])) }
	return ring[T]{
		memory:   memory,
		producer: word(at.Producer),
		consumer: word(at.Consumer),
		flags:    word(at.Flags),
		slots:    unsafe.Slice((*T)(unsafe.Pointer(&memory[at.Desc])), size),
		mask:     uint32(size - 1),
	}, nil
}

func registerUMEM(fd int, memory []byte) error {
	reg := unix.XDPUmemReg{
		Addr:     uint64(uintptr(unsafe.Pointer(unsafe.SliceData(memory)))),
		Len:      uint64(len(memory)),
		Size:     FrameSize,
		Headroom: headroom,
	}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&reg)), unsafe.Sizeof(reg), 0)
	return asError(errno)
}

func getOption[T unix.XDPMmapOffsets | unix.XDPStatistics](fd, option int) (value T, err error) {
	size := uint32(unsafe.Sizeof(value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(&value)), uintptr(unsafe.Pointer(&size)), 0)
	return value, asError(errno)
}

// kick is sendto or recvfrom with no data. Neither blocks, so the call is raw:
// the runtime would otherwise give the goroutine's P away during a long batch.
func kick(call uintptr, fd int) unix.Errno {
	_, _, errno := unix.RawSyscall6(call, uintptr(fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

func asError(errno unix.Errno) error {
	if errno == 0 {
		return nil
	}
	return errno
}
