package gcm

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"
)

// The cases with 96-bit nonces and 128- or 256-bit keys from appendix B of David
// McGrew and John Viega, "The Galois/Counter Mode of Operation (GCM)", 2005.
func TestPublishedVectors(t *testing.T) {
	const (
		key   = "feffe9928665731c6d6a8f9467308308"
		nonce = "cafebabefacedbaddecaf888"
		aad   = "feedfacedeadbeeffeedfacedeadbeefabaddad2"
		plain = "d9313225f88406e5a55909c5aff5269a86a7a9531534f7da2e4c303d8a318a72" +
			"1c3c0c95956809532fcf0e2449a6b525b16aedf5aa0de657ba637b391aafd255"
		under128 = "42831ec2217774244b7221b784d0d49ce3aa212f2c02a4e035c17e2329aca12e" +
			"21d514b25466931c7d8f6a5aac84aa051ba30b396a0aac973d58e091473f5985"
		under256 = "522dc1f099567d07f47f37a32a84427d643a8cdcbfe5c0c97598a2bd2555d1aa" +
			"8cb08e48590dbb3da7b08b1056828838c5f61e6393ba7a0abcc9f662898015ad"
	)
	zeros := func(n int) string { return strings.Repeat("00", n) }
	decode := func(digits string) []byte {
		b, err := hex.DecodeString(digits)
		if err != nil {
			t.Fatal(err)
		}
		return b
	}
	for _, c := range []struct {
		number                              int
		key, nonce, aad, plain, cipher, tag string
	}{
		{1, zeros(16), zeros(12), "", "", "", "58e2fccefa7e3061367f1d57a4e7455a"},
		{2, zeros(16), zeros(12), "", zeros(16), "0388dace60b6a392f328c2b971b2fe78", "ab6e47d42cec13bdf53a67b21257bddf"},
		{3, key, nonce, "", plain, under128, "4d5c2af327cd64a62cf35abd2ba6fab4"},
		{4, key, nonce, aad, plain[:120], under128[:120], "5bc94fbc3221a5db94fae95ae7121a47"},
		{13, zeros(32), zeros(12), "", "", "", "530f8afbc74536b9a963b4f1c4cb738b"},
		{14, zeros(32), zeros(12), "", zeros(16), "cea7403d4d606b6e074ec5d3baf39d18", "d0d1c8a799996bf0265b98b5d48ab919"},
		{15, key + key, nonce, "", plain, under256, "b094dac5d93471bdec1a502270e3cc6c"},
		{16, key + key, nonce, aad, plain[:120], under256[:120], "76fc6ece0f4e1768cddf8853bb2d551b"},
	} {
		for _, p := range allPaths() {
			k, nonce, buf := mustKey(t, decode(c.key), p), (*[12]byte)(decode(c.nonce)), decode(c.plain+zeros(tagLen))
			if k.Seal(nonce, decode(c.aad), buf); !bytes.Equal(buf, decode(c.cipher+c.tag)) {
				t.Errorf("case %d, %v: sealed as %x", c.number, p, buf)
			}
			buf = decode(c.cipher + c.tag)
			if ok := k.Open(nonce, decode(c.aad), buf); !ok || !bytes.Equal(buf, decode(c.plain+c.tag)) {
				t.Errorf("case %d, %v: opened as %x, %v", c.number, p, buf, ok)
			}
		}
	}
}
