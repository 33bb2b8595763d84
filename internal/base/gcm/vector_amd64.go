//go:build !purego

package gcm

import "encoding/binary"

// job is what the assembly is told of a packet.
type job struct {
	schedule *schedule
	nonce    *[12]byte
	// text is followed by the 16 bytes of the tag.
	text            *byte
	textLen, aadLen int
	// aad is the hash of the additional data, short of its last product with H.
	aad    element
	aes256 bool
}

func (k *Key) sealVector(nonce *[12]byte, aad, buf []byte) {
	var j job
	j.schedule, j.aes256, j.nonce, j.text, j.textLen = (*schedule)(k.schedule), k.aes256, nonce, &buf[0], len(buf)-tagLen
	j.absorb(aad)
	if k.path == avx512 {
		sealAVX512(&j)
	} else {
		sealAVX2(&j)
	}
}

func (k *Key) openVector(nonce *[12]byte, aad, buf []byte) bool {
	var j job
	j.schedule, j.aes256, j.nonce, j.text, j.textLen = (*schedule)(k.schedule), k.aes256, nonce, &buf[0], len(buf)-tagLen
	j.absorb(aad)
	if k.path == avx512 {
		return openAVX512(&j)
	}
	return openAVX2(&j)
}

// absorb hashes the additional data.
func (j *job) absorb(aad []byte) {
	j.aadLen = len(aad)
	// The caller has just written these bytes, and a load that spans two stores
	// waits for both to retire. So the two lengths of ESP are read a word at a
	// time, and joined by a sum, which the compiler does not merge into one load.
	word := func(i int) uint64 { return uint64(binary.BigEndian.Uint32(aad[i:])) }
	switch len(aad) {
	case 8:
		j.aad.hi = word(0)<<32 + word(4)
	case 12:
		j.aad.hi, j.aad.lo = word(0)<<32+word(4), word(8)<<32
	default:
		for len(aad) > 0 {
			var block [16]byte
			aad = aad[copy(block[:], aad):]
			multiply(&j.aad, &j.schedule.powers[len(j.schedule.powers)-1])
			e := toElement(&block)
			j.aad = element{lo: j.aad.lo ^ e.lo, hi: j.aad.hi ^ e.hi}
		}
	}
}

//go:noescape
func sealAVX2(j *job)

//go:noescape
func openAVX2(j *job) bool

//go:noescape
func sealAVX512(j *job)

//go:noescape
func openAVX512(j *job) bool
