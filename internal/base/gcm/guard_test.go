//go:build unix

package gcm

import (
	"bytes"
	"crypto/cipher"
	"os"
	"runtime/debug"
	"testing"

	"golang.org/x/sys/unix"
)

// guarded returns at least n bytes, between two pages that may not be touched.
func guarded(t *testing.T, n int) []byte {
	page := os.Getpagesize()
	n = (n + page - 1) / page * page
	all, err := unix.Mmap(-1, 0, n+2*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Munmap(all) })
	inside := all[page : page+n : page+n]
	if err := unix.Mprotect(inside, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	copy(inside, pattern(n))
	return inside
}

func TestGuardPages(t *testing.T) {
	eachKey(t, func(t *testing.T, k *Key, aead cipher.AEAD) {
		defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
		nonces, aads, bufs := guarded(t, 12), guarded(t, 40), guarded(t, longest+tagLen)
		for _, input := range [][]byte{nonces, aads} {
			if err := unix.Mprotect(input, unix.PROT_READ); err != nil {
				t.Fatal(err)
			}
		}
		first := func(b []byte, n int) []byte { return b[:n:n] }
		last := func(b []byte, n int) []byte { return b[len(b)-n:] }
		for n := range longest + 1 {
			for _, edge := range []func([]byte, int) []byte{first, last} {
				roundTrip(t, k, aead, (*[12]byte)(edge(nonces, 12)), edge(aads, n%37), edge(bufs, n+tagLen))
			}
		}
	})
}

// A guard page shows nothing of a stray write that stays within the page.
func TestNeighboursAreUntouched(t *testing.T) {
	eachKey(t, func(t *testing.T, k *Key, aead cipher.AEAD) {
		const margin = 100
		for n := range 1200 {
			space, before := pattern(n+tagLen+2*margin), pattern(n+tagLen+2*margin)
			buf := space[margin:][:n+tagLen]
			roundTrip(t, k, aead, new([12]byte), nil, buf)
			if k.Open(new([12]byte), []byte{1}, buf) {
				t.Fatalf("%d bytes: opened with other additional data", n)
			}
			if copy(buf, before[margin:]); !bytes.Equal(space, before) {
				t.Fatalf("%d bytes: a byte outside the buffer changed", n)
			}
		}
	})
}
