package gcm

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"slices"
	"sync"
	"testing"
)

const longest = 9216

func mustKey(tb testing.TB, key []byte, p path) *Key {
	tb.Helper()
	k, err := newKey(key, p)
	if err != nil {
		tb.Fatal(err)
	}
	return k
}

// oracle returns the standard library's cipher, with none of this package around it.
func oracle(tb testing.TB, key []byte) cipher.AEAD {
	tb.Helper()
	block, err := aes.NewCipher(key)
	if err != nil {
		tb.Fatal(err)
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		tb.Fatal(err)
	}
	return aead
}

func allPaths() []path { return append(supported(), standard) }

// eachKey runs a test on each path and size of key. It skips, by name, the paths
// that this CPU or build lacks.
func eachKey(t *testing.T, test func(*testing.T, *Key, cipher.AEAD)) {
	for _, p := range []path{avx512, avx2, standard} {
		for _, size := range []int{16, 32} {
			t.Run(fmt.Sprintf("%v/%d", p, 8*size), func(t *testing.T) {
				if !slices.Contains(allPaths(), p) {
					t.Skip("this CPU or build lacks the path")
				}
				key := pattern(size + 1)[1:]
				test(t, mustKey(t, key, p), oracle(t, key))
			})
		}
	}
}

// roundTrip seals and opens buf, and compares each result with the oracle's.
func roundTrip(t *testing.T, k *Key, aead cipher.AEAD, nonce *[12]byte, aad, buf []byte) {
	n := len(buf) - tagLen
	plain := slices.Clone(buf[:n])
	want := aead.Seal(nil, nonce[:], plain, aad)
	if k.Seal(nonce, aad, buf); !bytes.Equal(buf, want) {
		t.Fatalf("%v, %d bytes with %d of additional data: Seal differs from the standard library", k.path, n, len(aad))
	}
	if !k.Open(nonce, aad, buf) || !bytes.Equal(buf[:n], plain) || !bytes.Equal(buf[n:], want[n:]) {
		t.Fatalf("%v, %d bytes with %d of additional data: Open does not undo Seal", k.path, n, len(aad))
	}
}

func TestEveryLength(t *testing.T) {
	source := pattern(2 * longest)
	eachKey(t, func(t *testing.T, k *Key, aead cipher.AEAD) {
		space := make([]byte, longest+tagLen+64)
		for n := range longest + 1 {
			buf := space[n%61:][:n+tagLen]
			copy(buf, source[n/2:])
			roundTrip(t, k, aead, (*[12]byte)(source[n:]), source[n+12:][:8+n%3/2*4], buf)
		}
	})
}

func TestEveryLengthOfAdditionalData(t *testing.T) {
	source := pattern(400)
	eachKey(t, func(t *testing.T, k *Key, aead cipher.AEAD) {
		for aadLen := range 300 {
			for _, n := range []int{0, 1, 64, 200, 1400} {
				roundTrip(t, k, aead, (*[12]byte)(source[aadLen:]), source[:aadLen], pattern(n+tagLen))
			}
		}
	})
}

func TestCounterCarriesIntoItsThirdByte(t *testing.T) {
	eachKey(t, func(t *testing.T, k *Key, aead cipher.AEAD) {
		roundTrip(t, k, aead, (*[12]byte)(bytes.Repeat([]byte{0xff}, 12)), nil, pattern(16<<16+1000))
	})
}

func TestTamperingReleasesNothing(t *testing.T) {
	eachKey(t, func(t *testing.T, k *Key, aead cipher.AEAD) {
		for _, n := range []int{0, 1, 17, 64, 250, 1101} {
			nonce, aad := (*[12]byte)(pattern(12)), pattern(13)[1:]
			sealed := aead.Seal(nil, nonce[:], pattern(n), aad)
			refuse := func(what string, aad, sealed []byte) {
				buf := slices.Clone(sealed)
				if k.Open(nonce, aad, buf) {
					t.Fatalf("%d bytes: opened with a changed %s", n, what)
				}
				if text := buf[:max(len(buf)-tagLen, 0)]; !bytes.Equal(text, make([]byte, len(text))) {
					t.Fatalf("%d bytes: the text was not wiped after a changed %s", n, what)
				}
			}
			for what, part := range map[string][]byte{"nonce": nonce[:], "aad": aad, "text": sealed[:n], "tag": sealed[n:]} {
				for bit := range 8 * len(part) {
					part[bit/8] ^= 1 << (bit % 8)
					refuse(what, aad, sealed)
					part[bit/8] ^= 1 << (bit % 8)
				}
			}
			refuse("length of aad", append(aad, 0), sealed)
			refuse("length of text", aad, slices.Insert(slices.Clone(sealed), n, 0))
			refuse("length of tag", aad, sealed[:len(sealed)-1])
			if !k.Open(nonce, aad, sealed) {
				t.Fatalf("%d bytes: the packet as it was sealed does not open", n)
			}
		}
	})
}

func TestSealPanicsWithoutRoomForTheTag(t *testing.T) {
	eachKey(t, func(t *testing.T, k *Key, _ cipher.AEAD) {
		defer func() {
			if recover() == nil {
				t.Error("Seal took a buffer of 15 bytes")
			}
		}()
		k.Seal(new([12]byte), nil, make([]byte, tagLen-1, 64))
	})
}

func TestNewTakesTwoSizesOfKey(t *testing.T) {
	for size := range 65 {
		if _, err := New(make([]byte, size)); (err == nil) != (size == 16 || size == 32) {
			t.Errorf("%d bytes: error %v", size, err)
		}
	}
}

// The arguments are made inside the function, so any that escaped would be counted.
func TestNothingAllocatesOrEscapes(t *testing.T) {
	eachKey(t, func(t *testing.T, k *Key, _ cipher.AEAD) {
		allocations := testing.AllocsPerRun(100, func() {
			var nonce [12]byte
			var aad [20]byte
			var buf [1400]byte
			handle := *k
			handle.Prefetch()
			handle.Seal(&nonce, aad[:12], buf[:])
			if !handle.Open(&nonce, aad[:12], buf[:]) || handle.Open(&nonce, aad[:], buf[:]) {
				t.Error("Open gave the wrong answer")
			}
		})
		if allocations != 0 {
			t.Errorf("%v allocations", allocations)
		}
	})
}

// Each depth makes a new goroutine's stack move at another point of the call.
func TestSharedKeyOnGrowingStacks(t *testing.T) {
	eachKey(t, func(t *testing.T, k *Key, aead cipher.AEAD) {
		want := aead.Seal(nil, make([]byte, 12), make([]byte, 100), make([]byte, 8))
		var descend func(depth int)
		seal := func() {
			var nonce [12]byte
			var aad [8]byte
			var buf [100 + tagLen]byte
			if k.Seal(&nonce, aad[:], buf[:]); !bytes.Equal(buf[:], want) || !k.Open(&nonce, aad[:], buf[:]) {
				t.Error("the result differs from the standard library's")
			}
		}
		descend = func(depth int) {
			if depth == 0 {
				seal()
			} else {
				descend(depth - 1)
			}
		}
		var group sync.WaitGroup
		for depth := range 500 {
			group.Go(func() { descend(depth) })
		}
		group.Wait()
	})
}

func FuzzAgainstStandardLibrary(f *testing.F) {
	for _, n := range []int{0, 15, 64, 257, 1400} {
		f.Add(pattern(44), n%2 == 0, pattern(n%21), pattern(n), uint16(n), uint16(7*n))
	}
	f.Fuzz(func(t *testing.T, secrets []byte, aes256 bool, aad, text []byte, padding, flip uint16) {
		secrets = append(slices.Clone(secrets), make([]byte, 44)...)
		nonce, key := (*[12]byte)(secrets), secrets[12:28]
		if aes256 {
			key = secrets[12:44]
		}
		aead := oracle(t, key)
		for _, p := range allPaths() {
			k, buf := mustKey(t, key, p), slices.Concat(text, make([]byte, int(padding)%longest+tagLen))
			roundTrip(t, k, aead, nonce, aad, buf)
			k.Seal(nonce, aad, buf)
			buf[int(flip/8)%len(buf)] ^= 1 << (flip % 8)
			if k.Open(nonce, aad, buf) {
				t.Fatalf("%v opened a changed packet", p)
			}
		}
	})
}
