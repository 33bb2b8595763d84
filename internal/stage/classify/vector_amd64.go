//go:build !purego

package classify

import "golang.org/x/sys/cpu"

var (
	useAVX2 = cpu.X86.HasAVX2 && cpu.X86.HasBMI1 && cpu.X86.HasPOPCNT
	// The CPUs that lower their clock for 512-bit work are those from before VBMI2.
	useAVX512 = useAVX2 && cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW && cpu.X86.HasAVX512VBMI2
)

// search32 finds the set of one address of each of the first n probes, where n
// is not 0. It may do so for more, up to a multiple of lanes. AVX-512 is no
// faster at this.
func search32(t *tree[int32], f field, probes []probe, n int) {
	if useAVX2 {
		search32AVX2(t.levels, &t.sets[0], f, probes[:(n+lanes-1)&-lanes])
	} else {
		t.searchPortable(f, probes[:n])
	}
}

// search64 is like search32.
func search64(t *tree[int64], f field, probes []probe, n int) {
	if useAVX2 {
		search64AVX2(t.levels, &t.sets[0], f, probes[:(n+lanes-1)&-lanes])
	} else {
		t.searchPortable(f, probes[:n])
	}
}

// pick is like pickPortable, but takes from 1 to 64 probes and overwrites their keys.
func pick(s *sets, fields field, probes []probe, classes []uint16) {
	switch {
	case !useAVX2:
		pickPortable(s, fields, probes, classes)
	case s.rules <= 64:
		pickWord(s, fields, probes, &classes[0])
	case s.blocks == 1 && useAVX512:
		pickOneAVX512(s, fields, probes, &classes[0])
	case s.blocks == 1:
		pickOneAVX2(s, fields, probes, &classes[0])
	case useAVX512:
		pickManyAVX512(s, fields, probes, &classes[0])
	default:
		pickManyAVX2(s, fields, probes, &classes[0])
	}
}

//go:noescape
func search32AVX2(levels [][]int32, found *set, f field, probes []probe)

//go:noescape
func search64AVX2(levels [][]int64, found *set, f field, probes []probe)

//go:noescape
func pickWord(s *sets, fields field, probes []probe, classes *uint16)

//go:noescape
func pickOneAVX2(s *sets, fields field, probes []probe, classes *uint16)

//go:noescape
func pickManyAVX2(s *sets, fields field, probes []probe, classes *uint16)

//go:noescape
func pickOneAVX512(s *sets, fields field, probes []probe, classes *uint16)

//go:noescape
func pickManyAVX512(s *sets, fields field, probes []probe, classes *uint16)
