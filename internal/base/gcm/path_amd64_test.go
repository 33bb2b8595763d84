//go:build !purego

package gcm

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unsafe"
)

// Each entry of a schedule is used by some lengths only, so spoiling them one at
// a time shows that the check at start-up reaches them all.
func TestAPathThatDisagreesIsPassedOver(t *testing.T) {
	if len(supported()) == 0 {
		t.Skip("this CPU has no vector path")
	}
	for i, broken := range supported() {
		for entry := range unsafe.Sizeof(schedule{}) / 16 {
			if broken == avx2 && entry < 4 {
				continue // two lanes need no power above the fifth
			}
			got := choose(supported()[i:], func(key []byte, p path) (*Key, error) {
				k := mustKey(t, key, p)
				if p == broken {
					*(*byte)(unsafe.Add(k.schedule, 16*entry)) ^= 1
				}
				return k, nil
			})
			if want := allPaths()[i+1]; got != want {
				t.Errorf("with entry %d of %v wrong, chose %v and not %v", entry, broken, got, want)
			}
		}
	}
}

func TestPathsMatchTheKernelsFlags(t *testing.T) {
	info, err := os.ReadFile("/proc/cpuinfo")
	if err != nil || strings.Contains(os.Getenv("GODEBUG"), "cpu.") {
		t.Skip("the kernel's flags are missing or overridden")
	}
	flags := strings.Fields(string(info))
	has := func(names ...string) bool {
		return !slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(flags, name) })
	}
	narrow := has("avx2", "vaes", "vpclmulqdq")
	for p, want := range map[path]bool{avx2: narrow, avx512: narrow && has("avx512f", "avx512bw", "avx512vl")} {
		if got := slices.Contains(supported(), p); got != want {
			t.Errorf("%v: supported is %v, but the kernel's flags say %v", p, got, want)
		}
	}
}

func TestScheduleFillsEightCacheLines(t *testing.T) {
	if len(supported()) == 0 {
		t.Skip("this CPU has no vector path")
	}
	k := mustKey(t, pattern(32), supported()[0])
	if size := unsafe.Sizeof(schedule{}); size != 512 || uintptr(k.schedule)%64 != 0 {
		t.Errorf("%d bytes at %p", size, k.schedule)
	}
}

// The assembler picks an encoding in silence, and a CPU with AVX-512 runs either.
// Only the disassembly shows an instruction that would fault on one without.
func TestOnlyTheWidePathUsesEVEX(t *testing.T) {
	if _, err := exec.LookPath("objdump"); err != nil {
		t.Skip("objdump is missing; Debian has it in binutils")
	}
	// The running binary has no symbols.
	binary := filepath.Join(t.TempDir(), "gcm.test")
	if out, err := exec.CommandContext(t.Context(), "go", "test", "-c", "-o", binary).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	evex := regexp.MustCompile(`(?m)^ *[0-9a-f]+:\t62 .*`)
	for _, name := range []string{"sealAVX2", "openAVX2", "subWord", "encryptZero", "multiply", "sealAVX512"} {
		symbol := "braid/internal/base/gcm." + name + ".abi0"
		out, err := exec.CommandContext(t.Context(), "objdump", "--insn-width=15", "--disassemble="+symbol, binary).Output()
		if err != nil || !strings.Contains(string(out), "\tret") {
			t.Fatalf("%s was not disassembled: %v", symbol, err)
		}
		if found := evex.Find(out); (found != nil) != strings.HasSuffix(name, "AVX512") {
			t.Errorf("%s: the first EVEX instruction is %q", name, found)
		}
	}
}
