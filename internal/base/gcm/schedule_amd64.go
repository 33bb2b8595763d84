//go:build !purego

package gcm

import (
	"encoding/binary"
	"math/bits"
	"unsafe"
)

// element is a member of the hash's field: a block read as a big-endian number.
type element struct{ lo, hi uint64 }

// schedule is all that the assembly needs of a key. It has 512 bytes and no
// pointers, so the allocator puts it on exactly eight cache lines.
type schedule struct {
	// powers holds H⁹ down to H¹. The assembly reads up to 48 bytes past it, and
	// multiplies those by zero.
	powers [9]element
	// strides holds G⁸ down to G¹, where G is H to the number of blocks in a vector.
	strides [8]element
	// rounds holds the round keys. AES-128 leaves out those from 1 to 4, so that
	// both sizes end with the same ten.
	rounds [15][4]uint32
}

// expand returns a *schedule.
func expand(key []byte, p path) unsafe.Pointer {
	s := new(schedule)
	s.expandRounds(key)

	// The hash key is the encryption of zero, times x (RFC 8452, appendix A).
	var block [16]byte
	encryptZero(s, len(key) == 32, &block)
	h := toElement(&block)
	carry := -(h.hi >> 63)
	h = element{lo: h.lo<<1 ^ carry&1, hi: (h.hi<<1 | h.lo>>63) ^ carry&(0xc2<<56)}

	lanes := 2
	if p == avx512 {
		lanes = 4
	}
	fillPowers(s.powers[:], h)
	fillPowers(s.strides[:], s.powers[len(s.powers)-lanes])
	return unsafe.Pointer(s)
}

// expandRounds is KeyExpansion of FIPS 197, 5.2, on little-endian words.
func (s *schedule) expandRounds(key []byte) {
	var w [60]uint32
	nk, rcon := len(key)/4, uint32(1)
	for i := range nk {
		w[i] = binary.LittleEndian.Uint32(key[4*i:])
	}
	rounds := nk + 6
	for i := nk; i < 4*(rounds+1); i++ {
		t := w[i-1]
		switch i % nk {
		case 0:
			t = subWord(bits.RotateLeft32(t, -8)) ^ rcon
			rcon = rcon<<1 ^ rcon>>7*0x11b
		case 4:
			t = subWord(t)
		}
		w[i] = w[i-nk] ^ t
	}
	s.rounds[0] = [4]uint32(w[:])
	for r := 1; r <= rounds; r++ {
		s.rounds[r+14-rounds] = [4]uint32(w[4*r:])
	}
}

// fillPowers puts base last in table, its square before that, and so on.
func fillPowers(table []element, base element) {
	table[len(table)-1] = base
	for i := len(table) - 2; i >= 0; i-- {
		table[i] = table[i+1]
		multiply(&table[i], &base)
	}
}

func toElement(block *[16]byte) element {
	return element{lo: binary.BigEndian.Uint64(block[8:]), hi: binary.BigEndian.Uint64(block[:])}
}

// subWord puts each byte of w through the S-box.
func subWord(w uint32) uint32

//go:noescape
func encryptZero(s *schedule, aes256 bool, out *[16]byte)

// multiply sets a to a·b.
//
//go:noescape
func multiply(a, b *element)

//go:noescape
func prefetch(s unsafe.Pointer)
