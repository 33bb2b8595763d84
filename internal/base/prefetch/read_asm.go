//go:build amd64 || arm64

package prefetch

import "unsafe"

//go:noescape
func read(pointers unsafe.Pointer, n int)
