package packet_test

import (
	"bytes"
	"testing"

	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"braid/internal/lab/frames"
)

func TestMarkCongestedChangesOnlyTheECNField(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		class, id, ipv6 := rapid.Uint8().Draw(t, "class"), rapid.Uint16().Draw(t, "id"), rapid.Bool().Draw(t, "IPv6")
		with := func(class uint8) []byte {
			if ipv6 {
				return frames.Spec{Src: "[2001:db8::2]:1", Dst: "[2001:db8:1::2]:2", V6: func(ip *layers.IPv6) { ip.TrafficClass, ip.FlowLabel = class, uint32(id)<<4 }}.Bytes()
			}
			return frames.Spec{Src: "198.18.0.2:1", Dst: "198.18.1.2:2", V4: func(ip *layers.IPv4) { ip.TOS, ip.Id = class, id }}.Bytes()
		}
		p, capable, want := frames.Packet(with(class)), class&3 != 0, with(class)
		if capable {
			want = with(class | 3)
		}
		if p.MarkCongested() != capable || !bytes.Equal(p.Bytes(), want) {
			t.Fatalf("got %x, want %x", p.Bytes(), want)
		}
	})
}
