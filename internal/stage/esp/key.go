package esp

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"

	"braid/internal/base/gcm"
)

const saltLen = 4

// Key is an AES key and the salt that RFC 4106 puts after it. The bytes are
// behind a function, so that no way of printing a Key can show them.
type Key struct {
	secret func() []byte
	// id names the key in the state file.
	id string
}

// NewKey returns the key with these 20 or 36 bytes.
func NewKey(secret []byte) Key {
	sum := sha256.Sum256(append([]byte("braid esp state\x00"), secret...))
	return Key{secret: func() []byte { return secret }, id: hex.EncodeToString(sum[:12])}
}

// Bits returns the length of the AES key.
func (k Key) Bits() int { return 8 * (len(k.secret()) - saltLen) }

// ID is the same for equal keys, and gives nothing of the key away.
func (k Key) ID() string { return k.id }

// cipher is one direction's means to use its key. It never changes, so all workers share it.
type cipher struct {
	key  gcm.Key
	salt [saltLen]byte
	spi  uint32
	esn  bool
}

func newCipher(a Association, k Key) (cipher, error) {
	secret := k.secret()
	key, err := gcm.New(secret[:len(secret)-saltLen])
	if err != nil {
		return cipher{}, err
	}
	return cipher{key: *key, salt: [saltLen]byte(secret[len(secret)-saltLen:]), spi: a.SPI, esn: a.ESN}, nil
}

func random64() uint64 {
	var random [8]byte
	_, _ = rand.Read(random[:]) // never fails
	return be.Uint64(random[:])
}

// inputs is the nonce and the additional data for a packet (RFC 4106, 4 and 5).
type inputs struct {
	nonce [saltLen + ivLen]byte
	aad   [12]byte
}

// fill returns the part of the additional data that is in use.
func (in *inputs) fill(c *cipher, iv []byte, seq uint64) (aad []byte) {
	*(*[saltLen]byte)(in.nonce[:]), *(*[ivLen]byte)(in.nonce[saltLen:]) = c.salt, [ivLen]byte(iv)
	if c.esn {
		be.PutUint64(in.aad[:], uint64(c.spi)<<32|seq>>32)
		be.PutUint32(in.aad[8:], uint32(seq))
		return in.aad[:]
	}
	be.PutUint64(in.aad[:], uint64(c.spi)<<32|seq&0xffffffff)
	return in.aad[:8]
}
