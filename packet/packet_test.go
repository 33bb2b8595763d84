package packet_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"unsafe"

	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"braid/internal/lab/frames"
	"braid/packet"
)

var (
	udp4 = frames.Spec{Src: "198.18.0.2:1000", Dst: "198.18.1.2:53", Payload: []byte("payload")}
	udp6 = frames.Spec{Src: "[2001:db8::2]:1000", Dst: "[2001:db8:1::2]:53", Payload: []byte("payload")}
)

func fragment4(offset uint16, more bool) []byte {
	s := udp4
	s.V4 = func(ip *layers.IPv4) {
		if ip.FragOffset = offset; more {
			ip.Flags = layers.IPv4MoreFragments
		}
	}
	return s.Bytes()
}

func extended(first layers.IPProtocol, headers ...byte) []byte {
	s := udp6
	s.V6, s.Extensions = func(ip *layers.IPv6) { ip.NextHeader = layers.IPProtocolNoNextHeader }, headers
	frame := s.Bytes()
	frame[14+6] = byte(first)
	return frame
}

func changed(frame []byte, at int, to ...byte) []byte {
	copy(frame[at:], to)
	return frame
}

func TestParse(t *testing.T) {
	withOption := udp4
	withOption.V4 = func(ip *layers.IPv4) {
		ip.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
	}
	for _, c := range []struct {
		name  string
		frame []byte
		want  string
	}{
		{"IPv4", udp4.Bytes(), "forward v4 proto 17 ports 1000 53"},
		{"IPv6", udp6.Bytes(), "forward v6 proto 17 ports 1000 53"},
		{"QinQ", slices.Insert(udp4.Bytes(), 12, 0x88, 0xa8, 0, 1, 0x81, 0, 0, 2), "forward v4 proto 17 ports 1000 53"},
		{"options", withOption.Bytes(), "forward v4 proto 17 ports 1000 53 options"},
		{"first fragment", fragment4(0, true), "forward v4 proto 17 ports 1000 53 fragment"},
		{"later fragment", fragment4(8, false), "forward v4 proto 17 fragment"},
		{"hop-by-hop", extended(0, 17, 0, 1, 4, 0, 0, 0, 0), "forward v6 proto 17 ports 1000 53 options"},
		{"destination options", extended(60, 17, 0, 1, 4, 0, 0, 0, 0), "forward v6 proto 17 ports 1000 53"},
		{"first IPv6 fragment", extended(44, 17, 0, 0, 1, 0, 0, 0, 9), "forward v6 proto 17 ports 1000 53 fragment"},
		{"later IPv6 fragment", extended(44, 17, 0, 0, 8, 0, 0, 0, 9), "forward v6 proto 17 fragment"},
		{"fragment that hides its protocol", extended(44, 60, 0, 0, 8, 0, 0, 0, 9), "forward v6 fragment"},
		{"extension past the end", extended(60, 17, 200, 0, 0, 0, 0, 0, 0), "forward v6"},
		{"too many extensions", extended(60, bytes.Repeat([]byte{60, 0, 1, 4, 0, 0, 0, 0}, 12)...), "forward v6"},
		{"ARP", changed(udp4.Bytes(), 12, 8, 6), "not_ip v0"},
		{"runt", udp4.Bytes()[:13], "truncated v0"},
		{"half a header", udp6.Bytes()[:50], "truncated v0"},
		{"cut payload", udp4.Bytes()[:45], "truncated v4 proto 17 ports 1000 53"},
		{"short header length", changed(udp4.Bytes(), 14, 0x44), "bad_header v0"},
		{"total below header", changed(udp4.Bytes(), 16, 0, 10), "bad_header v4 proto 17 ports 1000 53"},
		{"version against EtherType", changed(udp6.Bytes(), 12, 8, 0), "bad_header v0"},
	} {
		p := frames.Packet(c.frame)
		got := fmt.Sprintf("%v v%d", p.Verdict, p.Version())
		if protocol, ok := p.Protocol(); ok {
			got += fmt.Sprint(" proto ", protocol)
		}
		if src, dst, ok := p.Ports(); ok {
			got += fmt.Sprint(" ports ", src, dst)
		}
		if p.IsFragment() {
			got += " fragment"
		}
		if p.HasOptions() {
			got += " options"
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestFlowHash(t *testing.T) {
	hash := func(frame []byte) uint32 { return frames.Packet(frame).Hash }
	if hash(fragment4(0, true)) != hash(fragment4(8, false)) {
		t.Error("the fragments of an IPv4 datagram are of different flows")
	}
	if hash(extended(44, 60, 0, 0, 1, 0, 0, 0, 9, 17, 0, 1, 4, 0, 0, 0, 0)) != hash(extended(44, 60, 0, 0, 8, 0, 0, 0, 9)) {
		t.Error("the fragments of an IPv6 datagram are of different flows")
	}
	p, other := frames.Packet(udp4.Bytes()), packet.NewKey(2)
	if p.Parse(&other); p.Hash == hash(udp4.Bytes()) {
		t.Error("the key does not change the hash")
	}
	for _, spec := range []frames.Spec{udp4, udp6} {
		var top, bottom [16]int
		frame := spec.Bytes()
		for port := range 16000 {
			binary.BigEndian.PutUint16(frame[len(frame)-15:], uint16(port))
			top[hash(frame)>>28]++
			bottom[hash(frame)%16]++
		}
		if all := append(top[:], bottom[:]...); slices.Min(all) < 880 || slices.Max(all) > 1120 {
			t.Errorf("flows from %s are spread unevenly: %v", spec.Src, all)
		}
	}
}

func TestFinishChecksum(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		spec := rapid.SampledFrom([]frames.Spec{udp4, udp6}).Draw(t, "family")
		spec.TCP, spec.Payload = rapid.Bool().Draw(t, "tcp"), rapid.SliceOfN(rapid.Byte(), 0, 200).Draw(t, "payload")
		want := spec.Bytes()
		p := frames.Packet(append(spec.Bytes(), 1, 2, 3)) // padded
		if !p.Validate() {
			t.Fatal("a good header was refused")
		}
		field := p.Transport()[6:]
		if spec.TCP {
			field = p.Transport()[16:]
		}
		switch right := binary.BigEndian.Uint16(field); {
		case right == 0 || right^1 == p.PseudoSum():
			return
		case rapid.Bool().Draw(t, "unfinished"):
			binary.BigEndian.PutUint16(field, p.PseudoSum())
		default: // a checksum that is simply wrong must stay wrong
			field[1] ^= 1
			want = slices.Clone(p.Bytes())
		}
		if p.FinishChecksum(); !bytes.Equal(p.Bytes(), want) {
			t.Fatalf("got  %x\nwant %x", p.Bytes(), want)
		}
	})
	if frames.Packet(changed(udp4.Bytes(), 22, 1)).Validate() {
		t.Error("a wrong header checksum was accepted")
	}
}

func TestResizeKeepsTheBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		frame, p := udp6.Bytes(), new(packet.Packet)
		size := len(frame) + rapid.IntRange(0, 40).Draw(t, "room")
		p.Init(0, make([]byte, size))
		copy(p.Reset(rapid.IntRange(0, size-len(frame)).Draw(t, "offset"), len(frame)), frame)
		p.Parse(&packet.Key{})
		head, tail := rapid.IntRange(-25, 30).Draw(t, "head"), rapid.IntRange(-25, 30).Draw(t, "tail")
		fits := len(frame)+head+tail <= size
		if p.Resize(head, tail) != fits {
			t.Fatalf("Resize did not return %v", fits)
		}
		if !fits {
			head, tail = 0, 0
		}
		kept := frame[14+max(-head, 0) : len(frame)+min(tail, 0)]
		if got := p.Bytes(); len(got) != len(frame)+head+tail || !bytes.Equal(got[:14], frame[:14]) || !bytes.HasPrefix(got[14+max(head, 0):], kept) {
			t.Fatalf("got %x from %x", got, frame)
		}
	})
}

func TestDescriptorIsTwoCacheLines(t *testing.T) {
	var p packet.Packet
	if unsafe.Sizeof(p) != 128 || unsafe.Offsetof(p.Scratch)+8 != 64 {
		t.Errorf("size %d, and the shared part ends at %d", unsafe.Sizeof(p), unsafe.Offsetof(p.Scratch)+8)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range [][]byte{nil, udp4.Bytes(), udp6.Bytes(), fragment4(8, true), extended(51, 44, 0, 0, 0, 0, 0, 0, 0, 6, 0, 0, 0, 0, 0, 0, 0)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		p := frames.Packet(frame)
		if !bytes.Equal(p.Bytes(), frame) {
			t.Fatal("Parse changed the packet")
		}
		if p.Src().IsValid() != (p.Version() != 0) || p.Dst().Is4() != (p.Version() == 4) || p.DSCP() > 63 {
			t.Fatalf("version %d from %v to %v", p.Version(), p.Src(), p.Dst())
		}
		if p.Verdict == packet.Forward && p.Validate() {
			p.FinishChecksum()
			if v := p.Reparse(); v != packet.Forward || len(p.Transport()) > len(frame) {
				t.Fatalf("a valid packet became %v", v)
			}
		}
	})
}
