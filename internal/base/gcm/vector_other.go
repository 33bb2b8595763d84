//go:build !amd64 || purego

package gcm

import "unsafe"

// No vector path is supported here, so nothing calls the other functions.
func supported() []path { return nil }

const noVectors = "gcm: this build has no vector path"

func expand([]byte, path) unsafe.Pointer               { panic(noVectors) }
func prefetch(unsafe.Pointer)                          { panic(noVectors) }
func (*Key) sealVector(*[12]byte, []byte, []byte)      { panic(noVectors) }
func (*Key) openVector(*[12]byte, []byte, []byte) bool { panic(noVectors) }
