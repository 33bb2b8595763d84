package esp

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/hex"
)

const saltLen = 4

// Key is an AES key and the salt that RFC 4106 puts after it. The bytes are
// behind a function, so that no way of printing a Key can show them.
type Key struct {
	secret func() []byte
	// id names the key's state file, and gives nothing of the key away.
	id string
}

// NewKey returns the key with these 20 or 36 bytes.
func NewKey(secret []byte) Key {
	sum := sha256.Sum256(append([]byte("braid esp state\x00"), secret...))
	return Key{secret: func() []byte { return secret }, id: hex.EncodeToString(sum[:12])}
}

// Bits returns the length of the AES key.
func (k Key) Bits() int { return 8 * (len(k.secret()) - saltLen) }

// Same reports whether two keys are equal.
func (k Key) Same(o Key) bool { return k.id == o.id }

// cipherState is one worker's means to use a key.
type cipherState struct {
	aead  cipher.AEAD
	nonce [saltLen + ivLen]byte
	aad   [12]byte
	spi   uint32
	esn   bool
}

func newCipher(sa *SA, esn bool) cipherState {
	secret, c := sa.Key.secret(), cipherState{spi: sa.SPI, esn: esn}
	block, err := aes.NewCipher(secret[:len(secret)-saltLen])
	if err == nil {
		c.aead, err = cipher.NewGCM(block)
	}
	if err != nil {
		panic(err) // the length was checked
	}
	copy(c.nonce[:], secret[len(secret)-saltLen:])
	return c
}

// inputs returns the nonce and the additional data for a packet (RFC 4106, 4 and 5).
func (c *cipherState) inputs(iv []byte, seq uint64) (nonce, aad []byte) {
	copy(c.nonce[saltLen:], iv)
	aad = be.AppendUint32(c.aad[:0], c.spi)
	if c.esn {
		return c.nonce[:], be.AppendUint64(aad, seq)
	}
	return c.nonce[:], be.AppendUint32(aad, uint32(seq))
}
