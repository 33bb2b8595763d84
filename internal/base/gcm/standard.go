package gcm

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"unsafe"
)

func newStandard(key []byte) (*Key, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		return nil, fmt.Errorf("%w; run with GODEBUG=fips140=on in place of fips140=only", err)
	}
	return &Key{aead: func() cipher.AEAD { return aead }}, nil
}

func (k *Key) sealStandard(nonce *[12]byte, aad, buf []byte) {
	lent := lend(buf)
	k.aead().Seal(lent[:0], lend(nonce[:]), lent[:len(buf)-tagLen], lend(aad))
}

func (k *Key) openStandard(nonce *[12]byte, aad, buf []byte) bool {
	lent := lend(buf)
	_, err := k.aead().Open(lent[:0], lend(nonce[:]), lent, lend(aad))
	return err == nil
}

// lend returns b by a route that escape analysis cannot follow. The compiler
// assumes that a method of an interface keeps its arguments, and would move
// every caller's nonce to the heap, even on the vector paths. The standard
// library's GCM keeps none. The stack cannot move while the address is an
// integer, since nothing is called in between, not even a debugging check.
//
//go:norace
//go:nocheckptr
func lend(b []byte) []byte {
	address := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
	data := *(**byte)(unsafe.Pointer(&address))
	return unsafe.Slice(data, len(b))
}
