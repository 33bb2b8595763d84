package prefetch

import "unsafe"

// Read prefetches the line that each pointer leads to, and leaves other cores
// their copies of it. A nil pointer does no harm.
func Read[T any](pointers []*T) { read(unsafe.Pointer(unsafe.SliceData(pointers)), len(pointers)) }
