// Package gcm is AES-GCM (NIST SP 800-38D) for packets: in place, with 12-byte
// nonces and 16-byte tags. It uses VAES and VPCLMULQDQ where the CPU has them,
// and the standard library elsewhere, in FIPS 140 mode and in a purego build.
//
// crypt_amd64.h gives the method.
package gcm

import (
	"crypto/cipher"
	"fmt"
	"unsafe"
)

const (
	tagLen = 16
	// maxText is the most that one nonce can encrypt before its counter wraps.
	maxText = (1<<32 - 2) * 16
)

// Key is an expanded key. Nothing writes to it after New, so any number of
// goroutines may share it. It is a small handle, and a copy of it kept beside
// the caller's other state saves a cache miss.
type Key struct {
	// The secrets are behind an untyped pointer and a function, neither of which
	// package fmt follows.
	schedule unsafe.Pointer     // a *schedule, on the vector paths
	aead     func() cipher.AEAD // on the standard path
	path     path
	aes256   bool
}

// New expands a key of 16 or 32 bytes. It fails under GODEBUG=fips140=only,
// where Go forbids GCM with nonces that the caller chooses.
func New(key []byte) (*Key, error) {
	if len(key) != 16 && len(key) != 32 {
		return nil, fmt.Errorf("an AES-GCM key of %d bytes; give 16 or 32", len(key))
	}
	return newKey(key, trusted())
}

func newKey(key []byte, p path) (*Key, error) {
	if p == standard {
		return newStandard(key)
	}
	return &Key{schedule: expand(key, p), path: p, aes256: len(key) == 32}, nil
}

// Seal encrypts all but the last 16 bytes of buf, and writes the tag to those.
// The additional data may have any length, though 8 and 12 bytes are fastest,
// and must not overlap buf. No nonce may be used twice with one key.
func (k *Key) Seal(nonce *[12]byte, aad, buf []byte) {
	switch {
	case !fits(buf):
		panic("gcm: the buffer has no room for a tag, or is too long for one nonce")
	case k.path == standard:
		k.sealStandard(nonce, aad, buf)
	default:
		k.sealVector(nonce, aad, buf)
	}
}

// Open decrypts buf, which is ciphertext and then its tag, and reports whether
// the tag is right. If it is wrong, all that comes before the tag is zeroed.
func (k *Key) Open(nonce *[12]byte, aad, buf []byte) (authentic bool) {
	switch {
	case !fits(buf):
		return false
	case k.path == standard:
		authentic = k.openStandard(nonce, aad, buf)
	default:
		authentic = k.openVector(nonce, aad, buf)
	}
	if !authentic {
		clear(buf[:len(buf)-tagLen])
	}
	return authentic
}

// Prefetch starts moving the expanded key to this core's cache, to be read.
func (k *Key) Prefetch() {
	if k.path != standard {
		prefetch(k.schedule)
	}
}

func fits(buf []byte) bool { return len(buf) >= tagLen && uint64(len(buf)-tagLen) <= maxText }
