package mem

import (
	"sync/atomic"
	"unsafe"
)

// Words64 views memory from Map as atomic words of 64 bits.
func Words64(b []byte) []atomic.Uint64 {
	return unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(unsafe.SliceData(b))), len(b)/8)
}
