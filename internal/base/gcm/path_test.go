package gcm

import (
	"crypto/fips140"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestTheWidestPathIsTrusted(t *testing.T) {
	want := allPaths()[0]
	if fips140.Enabled() {
		want = standard
	}
	if Path() != want.String() {
		t.Errorf("the path is %q, not %q", Path(), want)
	}
}

// Each setting needs a process of its own, which is this test again.
func TestGODEBUG(t *testing.T) {
	const child = "GCM_TEST_CHILD"
	if os.Getenv(child) != "" {
		k, err := New(pattern(32))
		if err == nil {
			roundTrip(t, k, oracle(t, pattern(32)), new([12]byte), nil, pattern(1400))
		}
		fmt.Printf("path %s, error %v\n", Path(), err)
		return
	}
	narrow := standard
	if slices.Contains(supported(), avx2) {
		narrow = avx2
	}
	works := func(p path) string { return fmt.Sprintf("path %v, error <nil>", p) }
	for setting, want := range map[string]string{
		"cpu.avx512f=off":   works(narrow),
		"cpu.avx512=off":    works(narrow),
		"cpu.avx512bw=off":  works(narrow),
		"cpu.avx2=off":      works(standard),
		"cpu.aes=off":       works(standard),
		"cpu.pclmulqdq=off": works(standard),
		"fips140=on":        works(standard),
		"fips140=only":      "path standard library, error crypto/cipher: ",
	} {
		t.Run(setting, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestGODEBUG$")
			cmd.Env = append(os.Environ(), child+"=1", "GODEBUG=fips140=off,"+setting)
			out, err := cmd.CombinedOutput()
			if strings.Contains(string(out), "incompatible with the purego build tag") {
				t.Skip("Go has no FIPS mode in a purego build")
			}
			if err != nil || !strings.Contains(string(out), want) {
				t.Errorf("want %q, got %v:\n%s", want, err, out)
			}
		})
	}
}
