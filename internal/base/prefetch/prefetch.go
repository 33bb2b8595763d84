// Package prefetch starts moving cache lines to this core before they are
// needed. A packet that another core last wrote costs a round trip between the
// cores, and asking for a whole batch at once overlaps those.
package prefetch

import "unsafe"

// Write prefetches the line that each pointer leads to, to be written. A nil
// pointer does no harm.
func Write[T any](pointers []*T) { write(unsafe.Pointer(unsafe.SliceData(pointers)), len(pointers)) }

// Bytes prefetches all the lines of b, up to 2 KiB, to be written.
func Bytes(b []byte) { Slice(b[:min(len(b), 2048)]) }

// Slice prefetches all the lines of a slice, to be written.
func Slice[T any](values []T) {
	var value T
	writeRange(unsafe.Pointer(unsafe.SliceData(values)), len(values)*int(unsafe.Sizeof(value)))
}

// Both prefetches two lines, to be written.
func Both[A, B any](a *A, b *B) {
	pointers := [2]unsafe.Pointer{unsafe.Pointer(a), unsafe.Pointer(b)}
	write(unsafe.Pointer(&pointers), len(pointers))
}
