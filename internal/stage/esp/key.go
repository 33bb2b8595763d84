package esp

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"syscall"
)

const saltLen = 4

// Key is an AES key and the salt that RFC 4106 puts after it. The bytes are
// behind a function, so that no way of printing a Key can show them.
type Key struct {
	secret func() []byte
	// id names the key's state file, and gives nothing of the key away.
	id string
}

var looksLikeKey = regexp.MustCompile(`[0-9a-fA-F]{32}`)

// ReadKey reads a file of 40 or 72 hexadecimal digits that only its owner can read.
func ReadKey(path string) (Key, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil && looksLikeKey.MatchString(path) {
		return Key{}, errors.New("this looks like a key, not a file; put it in a file that only its owner can read, and name that")
	} else if err != nil {
		return Key{}, fmt.Errorf("%w; make a key with \"(umask 077; openssl rand -hex 36 >FILE)\"", err)
	}
	defer file.Close()
	info, err := file.Stat()
	switch {
	case err != nil:
		return Key{}, err
	case !info.Mode().IsRegular():
		return Key{}, fmt.Errorf("%s is not a regular file", path)
	case info.Mode().Perm()&0o077 != 0:
		return Key{}, fmt.Errorf("%s is open to others than its owner (mode %04o); run \"chmod 600 %[1]s\"", path, info.Mode().Perm())
	}
	text, err := io.ReadAll(io.LimitReader(file, 1024))
	if err != nil {
		return Key{}, err
	}
	digits := strings.ToLower(strings.Join(strings.Fields(strings.TrimPrefix(string(text), "\ufeff")), ""))
	secret, err := hex.DecodeString(strings.TrimPrefix(digits, "0x"))
	if err != nil || len(secret) != 16+saltLen && len(secret) != 32+saltLen {
		return Key{}, fmt.Errorf("%s must hold 40 or 72 hexadecimal digits: a 128- or 256-bit key, and then a 32-bit salt", path)
	}
	return NewKey(secret), nil
}

// NewKey returns the key with these 20 or 36 bytes.
func NewKey(secret []byte) Key {
	sum := sha256.Sum256(append([]byte("braid esp state\x00"), secret...))
	return Key{secret: func() []byte { return secret }, id: hex.EncodeToString(sum[:12])}
}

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
