//go:build !purego

package gcm

import "golang.org/x/sys/cpu"

// supported returns the vector paths that this CPU can run, widest first.
// Package cpu knows what the kernel has enabled and what GODEBUG has turned off,
// but it reports VAES and VPCLMULQDQ only beside AVX-512, which Zen 3 and Alder
// Lake lack. So those two come from CPUID.
func supported() []path {
	const vaes, vpclmulqdq = 1 << 9, 1 << 10
	x := &cpu.X86
	if !x.HasAES || !x.HasPCLMULQDQ || !x.HasAVX || !x.HasAVX2 || ^extendedFeatures()&(vaes|vpclmulqdq) != 0 {
		return nil
	}
	if x.HasAVX512 && x.HasAVX512F && x.HasAVX512BW && x.HasAVX512VL && x.HasAVX512VAES && x.HasAVX512VPCLMULQDQ && x.HasBMI2 {
		return []path{avx512, avx2}
	}
	return []path{avx2}
}

// extendedFeatures returns ECX of CPUID leaf 7, which any CPU with AVX2 has.
func extendedFeatures() uint32
