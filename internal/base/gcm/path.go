package gcm

import (
	"bytes"
	"crypto/fips140"
	"sync"
)

// path is one implementation of the cipher.
type path uint8

const (
	standard path = iota
	avx2
	avx512
)

func (p path) String() string {
	return [...]string{standard: "standard library", avx2: "vaes-avx2", avx512: "vaes-avx512"}[p]
}

// Path names the implementation that keys use: "vaes-avx512", "vaes-avx2" or
// "standard library".
func Path() string { return trusted().String() }

var trusted = sync.OnceValue(func() path {
	if fips140.Enabled() {
		return standard
	}
	return choose(supported(), newKey)
})

// choose returns the first of the candidates whose keys, as build makes them,
// agree with the standard library.
func choose(candidates []path, build func([]byte, path) (*Key, error)) path {
	for _, p := range candidates {
		sound := true
		for _, size := range []int{16, 32} {
			key := pattern(size)
			subject, err := build(key, p)
			reference, referenceErr := newStandard(key)
			sound = sound && err == nil && referenceErr == nil && agree(subject, reference)
		}
		if sound {
			return p
		}
	}
	return standard
}

// agree compares two keys on lengths that take every branch of the assembly:
// each number of blocks up to two of the widest groups and a vector, with the
// last block whole and not, and then enough to carry out of the counter's low
// byte.
func agree(subject, reference *Key) bool {
	const dense, long = 2*512 + 64, 4200
	source := pattern(long + tagLen)
	got, want := make([]byte, len(source)), make([]byte, len(source))
	nonce := (*[12]byte)(source[100:])
	same := func(n, aadLen int) bool {
		aad, got, want := source[200:][:aadLen], got[:n+tagLen], want[:n+tagLen]
		copy(got, source)
		copy(want, source)
		subject.Seal(nonce, aad, got)
		reference.Seal(nonce, aad, want)
		if !bytes.Equal(got, want) || !subject.Open(nonce, aad, got) || !bytes.Equal(got[:n], source[:n]) {
			return false
		}
		want[n+n/16%tagLen] ^= 1
		return !subject.Open(nonce, aad, want)
	}
	for blocks := range dense/16 + 1 {
		if !same(16*blocks, 8) || !same(16*blocks+1+blocks%15, 12) {
			return false
		}
	}
	return same(long, 0) && same(1, 37)
}

// pattern returns n fixed bytes that look random.
func pattern(n int) []byte {
	b, state := make([]byte, n), uint32(n)
	for i := range b {
		state = state*1664525 + 1013904223
		b[i] = byte(state >> 24)
	}
	return b
}
