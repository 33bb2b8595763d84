package firewall

import "bytes"

// answer is what a test says of all the plain packets of a flow.
type answer uint8

const (
	no answer = iota
	perhaps
	yes
)

func answerOf(holds bool) answer {
	if holds {
		return yes
	}
	return no
}

func (a answer) not() answer { return yes - a }

func (a answer) unless(invert bool) answer {
	if invert {
		return a.not()
	}
	return a
}

// registerBytes leaves room for the longest value at the last register.
const registerBytes = 64 + 64

// registers are the kernel's data registers. A bit of value means something
// only where that of known is set.
type registers struct{ value, known [registerBytes]byte }

// bits is a value with a mask of the bits that are known.
type bits struct{ value, known []byte }

// register returns the offset of the register that an attribute names. There
// are four of 16 bytes, numbered from 1, and in the same place sixteen of 4, from 8.
func (a attributes) register(kind uint16) int {
	n := a.number(kind)
	if n < 8 {
		return (n - 1) * 16 & 63
	}
	return (n - 8) * 4 & 63
}

// size returns a length of register data.
func (a attributes) size(kind uint16) int { return min(a.number(kind), 64) }

func (r *registers) at(register, n int) bits {
	return bits{r.value[register : register+n], r.known[register : register+n]}
}

// set stores a known value, and fills its last word with zeros as the kernel does.
func (r *registers) set(register int, value []byte) bool {
	b := r.at(register, (len(value)+3)&^3)
	clear(b.value)
	copy(b.value, value)
	for i := range b.known {
		b.known[i] = 0xff
	}
	return true
}

func (r *registers) set8(register int, value uint8) bool { return r.set(register, []byte{value}) }

func (r *registers) set32(register int, value uint32) bool {
	var b [4]byte
	ne.PutUint32(b[:], value)
	return r.set(register, b[:])
}

func (r *registers) setPort(register int, value uint16) bool {
	return r.set(register, []byte{byte(value >> 8), byte(value)})
}

func (r *registers) setName(register int, name string) bool {
	var b [16]byte
	copy(b[:], name)
	return r.set(register, b[:])
}

// forget stores an unknown value of n bytes.
func (r *registers) forget(register, n int) bool {
	clear(r.known[register : register+(n+3)&^3])
	return true
}

func (b bits) slice(from, to int) bits { return bits{b.value[from:to], b.known[from:to]} }

func (b bits) certain() bool {
	for _, k := range b.known {
		if k != 0xff {
			return false
		}
	}
	return true
}

func (b bits) equals(c []byte) answer {
	result := yes
	for i, k := range b.known {
		if (b.value[i]^c[i])&k != 0 {
			return no
		}
		if k != 0xff {
			result = perhaps
		}
	}
	return result
}

// compare orders the least value that b may have, or with fill 0xff the
// greatest, against c.
func (b bits) compare(fill byte, c []byte) int {
	for i, k := range b.known {
		if d := int(b.value[i]&k|fill&^k) - int(c[i]); d != 0 {
			return d
		}
	}
	return 0
}

func (b bits) atLeast(c []byte) answer {
	return (answerOf(b.compare(0, c) >= 0) + answerOf(b.compare(0xff, c) >= 0)) / 2
}

func (b bits) atMost(c []byte) answer {
	return (answerOf(b.compare(0, c) <= 0) + answerOf(b.compare(0xff, c) <= 0)) / 2
}

func (b bits) within(low, high []byte) answer {
	if bytes.Equal(low, high) {
		return b.equals(low)
	}
	return min(b.atLeast(low), b.atMost(high))
}

// masked tests whether the bits of a word that a mask selects have a value.
func (b bits) masked(mask, value uint32) answer {
	known := ne.Uint32(b.known)
	switch {
	case (ne.Uint32(b.value)&mask^value)&(known|^mask) != 0:
		return no
	case mask&^known != 0:
		return perhaps
	}
	return yes
}
