package fib

import (
	"encoding/binary"
	"net/netip"
)

// Bits is an IPv6 address as two numbers, the upper half first. A trie of IPv4
// prefixes has the address in the top 32 bits.
type Bits [2]uint64

// Load sets b to the IPv6 address that addr starts with.
func (b *Bits) Load(addr []byte) {
	b[1], b[0] = binary.BigEndian.Uint64(addr[8:]), binary.BigEndian.Uint64(addr)
}

func bits4(addr uint32) Bits { return Bits{uint64(addr) << 32} }

// Word returns an IPv4 address.
func (b *Bits) Word() uint32 { return uint32(b[0] >> 32) }

// BitsOf returns the bits of a valid address.
func BitsOf(addr netip.Addr) (b Bits) {
	if addr.Is4() {
		return bits4(word(addr))
	}
	b.Load(addr.AsSlice())
	return b
}

func (b *Bits) addr6() netip.Addr {
	var bytes [16]byte
	binary.BigEndian.PutUint64(bytes[:], b[0])
	binary.BigEndian.PutUint64(bytes[8:], b[1])
	return netip.AddrFrom16(bytes)
}

func word(addr netip.Addr) uint32 { return binary.BigEndian.Uint32(addr.AsSlice()) }

// Addr4 returns the IPv4 address with the given bits.
func Addr4(addr uint32) netip.Addr {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], addr)
	return netip.AddrFrom4(b)
}
