package xfrm

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"golang.org/x/sys/unix"

	"braid/internal/stage/ipsec"
)

var be, ne = binary.BigEndian, binary.NativeEndian

// The numbers, sizes and offsets in this package are those of linux/xfrm.h on 64-bit machines.
const (
	msgDelPolicy, msgGetSA, msgNewPolicy, msgGetPolicy = 0x14, 0x12, 0x13, 0x15
	msgExpire, msgUpdatePolicy, msgPolicyExpire        = 0x18, 0x19, 0x1b
	msgFlushPolicy, msgNewRecord, msgGetRecord         = 0x1d, 0x1e, 0x1f
	msgGetDefault                                      = 0x28

	groupExpire, groupSA, groupPolicy, groupMigrate = 2, 3, 4, 7

	attrAuth, attrCrypt, attrCompress, attrEncap, attrTemplates, attrPolicy = 1, 2, 3, 4, 5, 7
	attrContext, attrUsed, attrReplay, attrLastUsed, attrPolicyType         = 8, 9, 10, 15, 16
	attrAEAD, attrAuthTrunc, attrMark, attrPadding, attrReplayESN           = 18, 20, 21, 22, 23
	attrExtraFlags, attrPad, attrOffload, attrSetMark, attrSetMarkMask      = 24, 27, 28, 29, 30
	attrIfID, attrMappingTimer, attrDirection, attrKeepalive, attrCPU       = 31, 32, 33, 34, 35

	selectorSize, saSize, policySize, policyIDSize, templateSize, recordIDSize = 56, 224, 168, 64, 64, 48

	modeTunnel = 1
)

func address(b []byte, family uint16) netip.Addr {
	switch family {
	case unix.AF_INET:
		return netip.AddrFrom4([4]byte(b))
	case unix.AF_INET6:
		return netip.AddrFrom16([16]byte(b))
	}
	return netip.Addr{}
}

func putAddress(b []byte, addr netip.Addr) (family uint16) {
	if copy(b, addr.AsSlice()); addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// word returns 0 for a value that is too short.
func word(value []byte) uint32 {
	if len(value) < 4 {
		return 0
	}
	return ne.Uint32(value)
}

var anyPort = [2]uint16{0, 0xffff}

// parseSelector returns a selector that has at least the packets of Linux's, and whether
// it has no others. Its prefixes are not valid if it has no family.
func parseSelector(b []byte) (s ipsec.Selector, exact bool) {
	family := ne.Uint16(b[40:])
	prefix := func(at int, length byte) netip.Prefix {
		addr := address(b[at:], family)
		return netip.PrefixFrom(addr, min(int(length), addr.BitLen())).Masked()
	}
	s = ipsec.Selector{Dst: prefix(0, b[42]), Src: prefix(16, b[43]), Protocol: b[44], SrcPorts: anyPort, DstPorts: anyPort}
	exact = ne.Uint32(b[48:]) == 0 // the interface
	for at, ports := range map[int]*[2]uint16{32: &s.DstPorts, 36: &s.SrcPorts} {
		switch port, mask := be.Uint16(b[at:]), be.Uint16(b[at+2:]); {
		case mask == 0:
		case s.Protocol != unix.IPPROTO_TCP && s.Protocol != unix.IPPROTO_UDP, bits.OnesCount16(mask)+bits.TrailingZeros16(mask) != 16:
			exact = false
		default:
			*ports = [2]uint16{port & mask, port | ^mask}
		}
	}
	return s, exact
}
