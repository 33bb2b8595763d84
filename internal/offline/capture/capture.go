// Package capture reads and writes pcap and pcapng files as streams.
//
// gopacket's readers hold the link type in eight bits, refuse packets that are
// longer than the stated snap length, and cannot say where a file was cut off.
// Real files need all three.
package capture

import (
	"encoding/binary"
	"math/bits"
	"time"

	"braid/packet"
)

// MaxPacket is the longest packet, as in libpcap.
const MaxPacket = 262144

// Interface is what a packet was captured on.
type Interface struct {
	// Link is the link type. In pcap its upper bits describe a check sequence.
	Link    uint32
	SnapLen uint32
	// Resolution is pcapng's: a tick is 10^-n seconds or, with the top bit set, 2^-n.
	Resolution uint8
	// Offset is the seconds to add to each timestamp.
	Offset int64
	Name   string
}

// Record describes a packet, apart from its bytes.
type Record struct {
	// Interface is an index into Reader.Interfaces.
	Interface uint32
	// Missing is the length on the wire less the length captured, modulo 2^32.
	Missing uint32
	// Ticks is the timestamp as the file has it: in pcap, seconds in the upper half.
	Ticks uint64
}

// Format is the kind of a file.
type Format struct {
	ng    bool
	order interface {
		binary.ByteOrder
		binary.AppendByteOrder
	}
	header [24]byte // of a pcap file
}

// Time returns a record's time since 1970.
func (f Format) Time(in Interface, r Record) time.Duration {
	perSecond := uint64(1) << min(in.Resolution&0x7f, 63)
	if in.Resolution&0x80 == 0 {
		perSecond = 1
		for range min(in.Resolution, 19) {
			perSecond *= 10
		}
	}
	if !f.ng {
		r.Ticks = r.Ticks>>32*perSecond + r.Ticks&0xffffffff
	}
	hi, lo := bits.Mul64(r.Ticks%perSecond, 1e9)
	ns, _ := bits.Div64(hi, lo, perSecond)
	return time.Duration(int64(r.Ticks/perSecond)+in.Offset)*time.Second + time.Duration(ns)
}

// The link types that can carry IP here.
const (
	linkNull, linkEthernet, linkLoop = 0, 1, 108
	linkRawBSD, linkRawOpenBSD       = 12, 14
	linkRaw, linkIPv4, linkIPv6      = 101, 228, 229
	linkSLL, linkSLL2                = 113, 276
)

var be = binary.BigEndian

// Frame tells a packet where its IP header is.
func (in *Interface) Frame(p *packet.Packet) {
	b := p.Bytes()
	at := len(b)
	switch in.Link & 0xffff {
	case linkEthernet:
		return
	case linkRaw, linkRawBSD, linkRawOpenBSD, linkIPv4, linkIPv6:
		at = 0
	case linkNull, linkLoop:
		// The family is in the byte order of the host that captured.
		if len(b) >= 4 && b[1]|b[2] == 0 && isIPFamily(b[0]|b[3]) {
			at = 4
		}
	case linkSLL, linkSLL2:
		if etherType, start := in.cooked(b); etherType != nil && (be.Uint16(etherType) == 0x0800 || be.Uint16(etherType) == 0x86dd) {
			at = start
		}
	}
	p.SetNetworkOffset(at)
}

func isIPFamily(family byte) bool {
	return family == 2 || family == 10 || family == 23 || family == 24 || family == 28 || family == 30
}

// cooked returns the innermost EtherType of an SLL or SLL2 header, and where its payload starts.
func (in *Interface) cooked(b []byte) (etherType []byte, start int) {
	at, start := 14, 16
	if in.Link&0xffff == linkSLL2 {
		at, start = 0, 20
	}
	for ; start <= min(len(b), 40); at, start = start+2, start+4 {
		if t := be.Uint16(b[at:]); t != 0x8100 && t != 0x88a8 {
			return b[at : at+2], start
		}
	}
	return nil, 0
}

// Relabel makes the link header name the packet's IP version, after a tunnel
// has changed it. Packet.Reparse has done so for Ethernet.
func (in *Interface) Relabel(p *packet.Packet) {
	etherType, family := uint16(0x0800), byte(2)
	if p.Version() == 6 {
		etherType, family = 0x86dd, 24
	}
	switch b := p.Bytes(); in.Link & 0xffff {
	case linkSLL, linkSLL2:
		field, _ := in.cooked(b)
		be.PutUint16(field, etherType)
	case linkNull, linkLoop:
		if b[0] == 0 {
			b[3] = family
		} else {
			b[0] = family
		}
	}
}
