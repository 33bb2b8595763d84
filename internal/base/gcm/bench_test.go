package gcm

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// batch is the number of buffers that a benchmark takes in turn.
const batch = 16

func eachSize(b *testing.B, run func(b *testing.B, k *Key, bufs *[batch][]byte)) {
	for _, p := range allPaths() {
		for _, bits := range []int{128, 256} {
			for _, n := range []int{64, 256, 576, 1400, 1408, 9000} {
				b.Run(fmt.Sprintf("%v/aes%d/%d", p, bits, n), func(b *testing.B) {
					var bufs [batch][]byte
					for i := range bufs {
						bufs[i] = pattern(n + tagLen)
					}
					b.SetBytes(int64(n))
					run(b, mustKey(b, pattern(bits/8), p), &bufs)
				})
			}
		}
	}
}

func BenchmarkSeal(b *testing.B) {
	eachSize(b, func(b *testing.B, k *Key, bufs *[batch][]byte) {
		var nonce, aad [12]byte
		for i := uint64(0); b.Loop(); i++ {
			binary.BigEndian.PutUint64(nonce[4:], i)
			binary.BigEndian.PutUint64(aad[4:], i)
			k.Seal(&nonce, aad[:], bufs[i%batch])
		}
	})
}

// Opening uses the ciphertext up, so the time includes a copy of it.
func BenchmarkCopyAndOpen(b *testing.B) {
	eachSize(b, func(b *testing.B, k *Key, bufs *[batch][]byte) {
		var nonce, aad [12]byte
		k.Seal(&nonce, aad[:], bufs[0])
		sealed := slices.Clone(bufs[0])
		for i := uint64(0); b.Loop(); i++ {
			copy(bufs[(i+1)%batch], sealed)
			if !k.Open(&nonce, aad[:], bufs[i%batch]) {
				b.Fatal("the tag is wrong")
			}
		}
	})
}

func BenchmarkManyKeys(b *testing.B) {
	for _, count := range []int{1, 1000, 8192} {
		keys, order := make([]Key, count), make([]uint16, 1<<16)
		for i := range keys {
			keys[i] = *mustKey(b, pattern(32), trusted())
		}
		for i := range order {
			order[i] = uint16(rand.N(count))
		}
		for _, n := range []int{64, 1400} {
			for _, ahead := range []bool{false, true} {
				b.Run(fmt.Sprintf("%d/%d/prefetch=%v", count, n, ahead), func(b *testing.B) {
					var nonce, aad [12]byte
					bufs := pattern(batch * 1536)
					for i := uint16(0); b.Loop(); i++ {
						if ahead {
							keys[order[i+1]].Prefetch()
						}
						keys[order[i]].Seal(&nonce, aad[:], bufs[i%batch*1536:][:n+tagLen])
					}
				})
			}
		}
	}
}

func BenchmarkNew(b *testing.B) {
	key := pattern(32)
	for b.Loop() {
		mustKey(b, key, trusted())
	}
}

func BenchmarkStartUpCheck(b *testing.B) {
	for b.Loop() {
		choose(supported(), newKey)
	}
}
