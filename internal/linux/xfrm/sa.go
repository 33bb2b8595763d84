package xfrm

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/esp"
	"braid/internal/stage/ipsec"
)

// sa is one of Linux's security associations.
type sa struct {
	identity
	key esp.Key
	// marked says that only packets with a mark find it.
	marked bool
	// tunnel says that it is ESP in tunnel mode.
	tunnel bool
	// number is the last that Linux has sent, and top the highest that it has accepted.
	number, top uint64
	// limits has the soft and the hard one, for packets and then for bytes.
	limits [2][2]uint64
	// unfit says why braid cannot do it, or is empty.
	unfit string
}

// identity is what never changes in an association that braid carries.
type identity struct {
	ipsec.Template
	srcPort, dstPort uint16
	esn              bool
	window           int
	version          int
	keyID            string
	added            uint64 // in seconds
}

// The flags that make no difference to braid, and that for extended sequence numbers.
const flagAnyFamily, flagAlign4, flagESN = 32, 64, 128

// parseSA returns false for what is not a whole association, such as one that is being negotiated.
func parseSA(b []byte) (s sa, ok bool) {
	if len(b) < saSize {
		return s, false
	}
	family, protocol, mode, flags := ne.Uint16(b[212:]), b[76], b[214], b[216]
	s.Template = ipsec.Template{Dst: address(b[56:], family), SPI: be.Uint32(b[72:]), Src: address(b[80:], family), ReqID: ne.Uint32(b[208:])}
	s.limits = [2][2]uint64{{ne.Uint64(b[112:]), ne.Uint64(b[120:])}, {ne.Uint64(b[96:]), ne.Uint64(b[104:])}}
	s.added, s.window, s.esn = ne.Uint64(b[176:]), int(b[215]), flags&flagESN != 0
	s.tunnel = protocol == unix.IPPROTO_ESP && mode == modeTunnel
	selector, exact := parseSelector(b)
	if selector.Dst.IsValid() {
		s.version = versionOf(selector.Dst.Addr())
	}
	switch {
	case protocol != unix.IPPROTO_ESP:
		s.refuse("it is not ESP")
	case mode != modeTunnel:
		s.refuse("it is not in tunnel mode")
	case flags&^(flagAnyFamily|flagAlign4|flagESN) != 0:
		s.refuse(fmt.Sprintf("it has the flags %#x", flags&^(flagAnyFamily|flagAlign4|flagESN)))
	case !exact || selector.Protocol != 0 || selector.Src.Bits() > 0 || selector.Dst.Bits() > 0:
		s.refuse("it has a selector of its own")
	}
	for kind, value := range nlsock.Attributes(b[saSize:]).Each {
		ok = s.parseAttribute(kind, value) || ok
	}
	if s.window > esp.MaxWindow {
		s.refuse("its replay window is too large")
	}
	if s.keyID == "" {
		s.refuse("its cipher is not AES-GCM with a 16-byte ICV")
	}
	return s, ok && s.Dst.IsValid() && s.SPI != 0
}

func (s *sa) refuse(why string) { s.unfit = cmp.Or(s.unfit, why) }

// parseAttribute reports whether the attribute is an algorithm.
func (s *sa) parseAttribute(kind uint16, value []byte) bool {
	const espInUDP = 2
	switch kind {
	case attrAEAD:
		s.parseAEAD(value)
		return true
	case attrAuth, attrAuthTrunc, attrCrypt, attrCompress:
		return true
	case attrEncap:
		if len(value) < 6 || ne.Uint16(value) != espInUDP || be.Uint16(value[2:]) == 0 || be.Uint16(value[4:]) == 0 {
			s.refuse("its encapsulation is not ESP in UDP")
		} else {
			s.srcPort, s.dstPort = be.Uint16(value[2:]), be.Uint16(value[4:])
		}
	case attrReplay, attrReplayESN:
		if r := (replay{kind, value}); r.valid() {
			s.number, s.top, s.window = r.number(), r.top(), max(s.window, r.window())
		}
	case attrIfID:
		s.IfID = word(value)
	case attrMark:
		s.marked = word(value) != 0
		s.refuse("it has a mark")
	case attrSetMark, attrSetMarkMask:
		s.refuse("it sets a mark")
	case attrPadding:
		s.refuse("it pads its packets")
	case attrOffload:
		s.refuse("it is offloaded to a NIC")
	case attrCPU:
		s.refuse("it belongs to one CPU")
	case attrExtraFlags:
		s.refuse(fmt.Sprintf("it has the extra flags %#x", word(value)))
	case attrLastUsed, attrPad, attrMappingTimer, attrDirection, attrKeepalive:
	default:
		s.refuse(fmt.Sprintf("it has attribute %d, which braid does not know", kind))
	}
	return false
}

func (s *sa) parseAEAD(value []byte) {
	const nameSize, keyAt = 64, 72
	if len(value) < keyAt || unix.ByteSliceToString(value[:nameSize]) != "rfc4106(gcm(aes))" || ne.Uint32(value[nameSize+4:]) != 128 {
		return
	}
	secret := value[keyAt:]
	switch size := int(ne.Uint32(value[nameSize:]) / 8); {
	case size != 20 && size != 36 || size > len(secret):
		s.refuse("its AES key has neither 128 nor 256 bits")
	case !slices.ContainsFunc(secret[:size], func(b byte) bool { return b != 0 }):
		s.refuse("the kernel is locked down, and keeps its key secret")
	default:
		s.key = esp.NewKey(bytes.Clone(secret[:size]))
		s.keyID = s.key.ID()
	}
}

// association returns the SA as this end sees it.
func (s *sa) association(inbound bool) esp.Association {
	a := esp.Association{Local: s.Src, Remote: s.Dst, LocalPort: s.srcPort, RemotePort: s.dstPort, SPI: s.SPI, ESN: s.esn, Window: s.window}
	if inbound {
		a.Local, a.Remote, a.LocalPort, a.RemotePort = a.Remote, a.Local, a.RemotePort, a.LocalPort
	}
	return a
}

// replay is an association's sequence numbers, in either of Linux's two forms.
type replay struct {
	kind uint16
	b    []byte
}

const replaySize, replayESNSize = 12, 24

func (r replay) valid() bool {
	return r.kind == attrReplay && len(r.b) >= replaySize || r.kind == attrReplayESN && len(r.b) >= replayESNSize
}

// The outbound number comes first, and then the inbound.
func (r replay) get(which int) uint64 {
	if r.kind == attrReplay {
		return uint64(ne.Uint32(r.b[4*which:]))
	}
	return uint64(ne.Uint32(r.b[12+4*which:]))<<32 | uint64(ne.Uint32(r.b[4+4*which:]))
}

func (r replay) set(which int, n uint64) {
	if r.kind == attrReplay {
		ne.PutUint32(r.b[4*which:], uint32(n))
		return
	}
	ne.PutUint32(r.b[4+4*which:], uint32(n))
	ne.PutUint32(r.b[12+4*which:], uint32(n>>32))
}

func (r replay) number() uint64     { return r.get(0) }
func (r replay) top() uint64        { return r.get(1) }
func (r replay) setNumber(n uint64) { r.set(0, n) }

// setTop also marks all numbers up to it as seen.
func (r replay) setTop(n uint64) {
	r.set(1, n)
	bitmap := r.b[8:replaySize]
	if r.kind == attrReplayESN {
		bitmap = r.b[replayESNSize:]
	}
	for i := range bitmap {
		bitmap[i] = 0xff
	}
}

func (r replay) window() int {
	if r.kind == attrReplay {
		return 0
	}
	return int(ne.Uint32(r.b[20:]))
}
