// Package frames builds packets for tests with gopacket, so that they owe
// nothing to braid's own parser and checksums.
package frames

import (
	"net"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"braid/packet"
)

// Spec describes an Ethernet frame with UDP or TCP in IPv4 or IPv6.
type Spec struct {
	SrcMAC, DstMAC net.HardwareAddr
	// Src and Dst are like "198.18.0.2:1000".
	Src, Dst string
	TCP      bool
	Payload  []byte
	// V4 or V6 may change the IP header before it is written.
	V4 func(*layers.IPv4)
	V6 func(*layers.IPv6)
	// Extensions come between the IPv6 header and the transport header.
	Extensions []byte
}

// Bytes returns the frame, which is not padded.
func (s Spec) Bytes() []byte {
	src, dst := netip.MustParseAddrPort(s.Src), netip.MustParseAddrPort(s.Dst)
	protocol := layers.IPProtocolUDP
	if s.TCP {
		protocol = layers.IPProtocolTCP
	}
	v4 := &layers.IPv4{Version: 4, TTL: 64, Id: 7, Protocol: protocol, SrcIP: src.Addr().AsSlice(), DstIP: dst.Addr().AsSlice()}
	v6 := &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: v4.SrcIP, DstIP: v4.DstIP}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = v4
	etherType := []byte{0x08, 0x00}
	if dst.Addr().Is6() {
		ip, etherType = v6, []byte{0x86, 0xdd}
	}
	if s.V4 != nil {
		s.V4(v4)
	}
	if s.V6 != nil {
		s.V6(v6)
	}
	var transport interface {
		gopacket.SerializableLayer
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	} = &layers.UDP{SrcPort: layers.UDPPort(src.Port()), DstPort: layers.UDPPort(dst.Port())}
	if s.TCP {
		transport = &layers.TCP{SrcPort: layers.TCPPort(src.Port()), DstPort: layers.TCPPort(dst.Port()), ACK: true, Window: 512}
	}
	buf := gopacket.NewSerializeBuffer()
	err := transport.SetNetworkLayerForChecksum(ip)
	if err == nil {
		err = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
			ip, gopacket.Payload(s.Extensions), transport, gopacket.Payload(s.Payload))
	}
	if err != nil {
		panic(err)
	}
	frame := make([]byte, 12)
	copy(frame, s.DstMAC)
	copy(frame[6:], s.SrcMAC)
	return append(append(frame, etherType...), buf.Bytes()...)
}

// Packet copies a frame into a descriptor that has room on both sides, and parses it.
func Packet(frame []byte) *packet.Packet {
	p := new(packet.Packet)
	p.Init(0, make([]byte, len(frame)+512))
	copy(p.Reset(256, len(frame)), frame)
	key := packet.NewKey(1)
	p.Verdict = p.Parse(&key)
	return p
}
