// Package mem maps large arrays outside the Go heap, where they neither slow
// the collector nor raise its target.
package mem

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// HugePage is the size of the huge pages that Map can ask for.
const HugePage = 2 << 20

// Map returns zeroed memory that takes up room only once it is written. With
// huge it comes from the reserved huge pages, and size must be a multiple of them.
func Map(size int, huge bool) ([]byte, error) {
	flags := unix.MAP_PRIVATE | unix.MAP_ANONYMOUS
	if huge {
		flags |= unix.MAP_HUGETLB | unix.MAP_HUGE_2MB
	}
	b, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, flags)
	switch {
	case err != nil && huge:
		return nil, fmt.Errorf(`map %d huge pages: %w; reserve them with "sysctl vm.nr_hugepages=%[1]d"`, size/HugePage, err)
	case err != nil:
		return nil, fmt.Errorf("map %d bytes: %w", size, err)
	}
	return b, nil
}

// PreferHuge asks for transparent huge pages, which spare a large array that is
// read at random most of its TLB misses. The kernel is free to decline.
func PreferHuge(b []byte) { _ = unix.Madvise(b, unix.MADV_HUGEPAGE) }

// AvoidHuge keeps a sparse array from taking a huge page for each word that is written.
func AvoidHuge(b []byte) { _ = unix.Madvise(b, unix.MADV_NOHUGEPAGE) }

// Unmap releases memory from Map.
func Unmap(b []byte) { _ = unix.Munmap(b) }

// Words views memory from Map as atomic words.
func Words(b []byte) []atomic.Uint32 {
	return unsafe.Slice((*atomic.Uint32)(unsafe.Pointer(unsafe.SliceData(b))), len(b)/4)
}
