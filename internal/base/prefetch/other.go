//go:build !amd64 && !arm64

package prefetch

import "unsafe"

func write(unsafe.Pointer, int) {}

func writeRange(unsafe.Pointer, int) {}
