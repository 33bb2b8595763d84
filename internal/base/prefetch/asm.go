//go:build amd64 || arm64

package prefetch

import "unsafe"

//go:noescape
func write(pointers unsafe.Pointer, n int)

//go:noescape
func writeRange(start unsafe.Pointer, bytes int)
