package esp

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"braid/internal/stage/inet"
	"braid/packet"
)

var ends = map[bool][2]netip.Addr{
	false: {netip.MustParseAddr("198.18.2.1"), netip.MustParseAddr("198.18.3.2")},
	true:  {netip.MustParseAddr("2001:db8:2::1"), netip.MustParseAddr("2001:db8:3::2")},
}

// report is about a packet of 1500 bytes.
func report(t testing.TB, src, dst netip.Addr, protocol uint8, spi uint32, mtu int) []byte {
	h, ip := inet.NewHeader(src, dst, protocol), make([]byte, 1500)
	h.Write(ip, 0)
	if be.PutUint32(ip[h.Length:], spi); protocol == inet.UDP {
		be.PutUint64(ip[h.Length:], 4500<<48|4500<<32)
		be.PutUint32(ip[h.Length+inet.UDPLen:], spi)
	}
	m := icmp.Message{Type: ipv6.ICMPTypePacketTooBig, Body: &icmp.PacketTooBig{MTU: mtu, Data: ip[:100]}}
	if dst.Is4() {
		m = icmp.Message{Type: ipv4.ICMPTypeDestinationUnreachable, Code: 4, Body: &icmp.RawBody{Data: append(be.AppendUint32(nil, uint32(mtu)), ip[:100]...)}}
	}
	message, err := m.Marshal(nil)
	check(t, err)
	return message
}

func lonely(t testing.TB, v6 bool) (*Sender, FindSender) {
	s, err := NewSender(Association{Local: ends[v6][0], Remote: ends[v6][1], SPI: 0x100}, loop(false).Out.Key, 0)
	check(t, err)
	return s, func(peer netip.Addr, spi uint32) *Sender {
		if peer == s.Peer() && spi == s.SPI() {
			return s
		}
		return nil
	}
}

func TestThePathMTUIsLearnedAndForgotten(t *testing.T) {
	for v6, e := range ends {
		s, find := lonely(t, v6)
		now, floor := time.Now(), map[bool]int{false: 576, true: 1300}[v6]
		for i, c := range []struct {
			message []byte
			want    int
		}{
			{report(t, e[0], e[1], Protocol, 0x101, 1400), 1500},
			{report(t, e[0].Next(), e[1], Protocol, 0x100, 1400), 1500},
			{report(t, e[0], e[1].Next(), Protocol, 0x100, 1400), 1500},
			{report(t, e[0], e[1], inet.TCP, 0x100, 1400), 1500},
			{report(t, e[0], e[1], Protocol, 0x100, 0), map[bool]int{false: 1492, true: 1500}[v6]},
			{report(t, e[0], e[1], Protocol, 0x100, 1400), 1400},
			{report(t, e[0], e[1], Protocol, 0x100, 1450), 1400},
			{report(t, e[0], e[1], inet.UDP, 0x100, 1300), 1300},
			{report(t, e[0], e[1], Protocol, 0x100, 68), floor},
		} {
			if LearnPathMTU(c.message, v6, find, now); s.PathMTU(wide{}) != c.want {
				t.Errorf("IPv6 %v, report %d: the MTU is %d, want %d", v6, i, s.PathMTU(wide{}), c.want)
			}
		}
		for i, want := range []int{floor, 1500} {
			if s.Observe(now.Add(time.Duration(599+i) * time.Second)); s.PathMTU(wide{}) != want {
				t.Errorf("after %d s the MTU is %d", 599+i, s.PathMTU(wide{}))
			}
		}
	}
}

func FuzzTooBig(f *testing.F) {
	for v6, e := range ends {
		f.Add(report(f, e[0], e[1], Protocol, 0x100, 1400), v6)
		f.Add(report(f, e[0], e[1], inet.UDP, 0x100, 0), v6)
	}
	f.Fuzz(func(t *testing.T, message []byte, v6 bool) {
		if message = slices.Clone(message); len(message) >= 4 {
			message[2], message[3] = 0, 0
			be.PutUint16(message[2:], ^packet.Sum(message, 0))
		}
		s, find := lonely(t, v6)
		learned := LearnPathMTU(message, v6, find, time.Now()) != nil
		if mtu := s.PathMTU(wide{}); mtu < leastMTU4 || v6 && mtu < leastMTU6 || !learned && mtu != 1500 {
			t.Fatalf("the MTU is %d", mtu)
		}
	})
}
