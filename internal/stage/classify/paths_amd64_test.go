//go:build !purego

package classify

// EachPath calls f once for each implementation that this build and CPU have.
func EachPath(f func(path string)) {
	if useAVX512 {
		f("avx512")
		useAVX512 = false
		defer func() { useAVX512 = true }()
	}
	if useAVX2 {
		f("avx2")
		useAVX2 = false
		defer func() { useAVX2 = true }()
	}
	f("portable")
}
