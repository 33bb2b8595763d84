package wire_test

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket/layers"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/packet"
)

// The right host is the gateway to these networks, and drops what it gets for them.
const routes = `
	ip route add 198.19.0.0/24 via 198.18.1.2;            ip route add 2001:db8:100::/48 via 2001:db8:1::2
	ip route add 198.19.1.0/24 via 198.18.1.2 mtu 1300;   ip route add 2001:db8:101::/48 via 2001:db8:1::2 mtu lock 1300
	ip route add blackhole 198.19.2.0/24;                 ip route add blackhole 2001:db8:102::/48
	ip route add unreachable 198.19.3.0/24;               ip route add unreachable 2001:db8:103::/48
	ip route add prohibit 198.19.4.0/24;                  ip route add prohibit 2001:db8:104::/48
	ip route add 198.19.5.0/24 via inet6 2001:db8:1::2;   ip route add throw 2001:db8:105::/48
	ip route add 198.19.6.0/24 via 198.18.1.2 metric 9;   ip route add 2001:db8:106::/48 via 2001:db8:1::2 metric 9
	ip route add blackhole 198.19.6.0/24 metric 10;       ip route add blackhole 2001:db8:106::/48 metric 10`

// toRouter is a UDP packet from the left host to the n-th network above.
func toRouter(version, n, payload int) frames.Spec {
	s := frames.Spec{SrcMAC: lab.MAC("a0"), DstMAC: lab.MAC("r0"), Src: "198.18.0.2:1000", Dst: fmt.Sprintf("198.19.%d.9:2000", n), Payload: make([]byte, payload)}
	if version == 6 {
		s.Src, s.Dst = "[2001:db8::2]:1000", fmt.Sprintf("[2001:db8:10%d::9]:2000", n)
	}
	return s
}

func resum(frame []byte) []byte {
	if header := int(frame[14]&15) * 4; frame[12] == 8 && header >= 20 && 14+header <= len(frame) {
		clear(frame[24:26])
		binary.BigEndian.PutUint16(frame[24:], ^packet.Sum(frame[14:14+header], 0))
	}
	return frame
}

func oddFrames() (all [][]byte) {
	add := func(s frames.Spec) { all = append(all, s.Bytes()) }
	for _, version := range []int{4, 6} {
		header := map[int]int{4: 28, 6: 48}[version]
		for network := range 8 {
			add(toRouter(version, network, 10))
		}
		for _, size := range []int{header, 1300, 1301, 1500} {
			for _, flags := range []layers.IPv4Flag{0, layers.IPv4DontFragment} {
				for network := range 2 {
					s := toRouter(version, network, size-header)
					s.V4 = func(ip *layers.IPv4) { ip.Flags = flags }
					add(s)
				}
			}
		}
		for _, ttl := range []uint8{0, 1, 2, 255} {
			s := toRouter(version, 0, 11)
			s.TCP, s.V4, s.V6 = true, func(ip *layers.IPv4) { ip.TTL, ip.TOS = ttl, 0xb9 }, func(ip *layers.IPv6) { ip.HopLimit, ip.FlowLabel = ttl, 77 }
			add(s)
		}
		plain := toRouter(version, 0, 12).Bytes()
		all = append(all,
			append(slices.Clone(plain), 1, 2, 3, 4, 5, 6), // padded
			plain[:len(plain)-1], plain[:30], plain[:14],
			slices.Insert(slices.Clone(plain), 12, 0x81, 0, 0, 5),
			slices.Insert(slices.Clone(plain), 12, 0x81, 0, 0x60, 0), // priority only
			append([]byte{2, 9, 9, 9, 9, 9}, plain[6:]...),
			append([]byte{255, 255, 255, 255, 255, 255}, plain[6:]...),
		)
	}
	for _, src := range []string{"0.0.0.0", "127.0.0.1", "224.0.0.9", "255.255.255.255", "198.18.1.1", "198.18.0.255", "198.18.1.77", "198.19.200.1",
		"[::]", "[::1]", "[ff02::1]", "[fe80::2]", "[2001:db8:1::77]"} {
		s := toRouter(map[bool]int{false: 4, true: 6}[src[0] == '['], 0, 13)
		s.Src = src + ":1000"
		add(s)
	}
	for _, option := range []layers.IPv4Option{
		{OptionType: 7, OptionLength: 11, OptionData: []byte{4, 0, 0, 0, 0, 0, 0, 0, 0}}, // record route
		{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}},                     // router alert
		{OptionType: 7, OptionLength: 4, OptionData: []byte{1, 0}},                       // malformed
	} {
		s := toRouter(4, 0, 14)
		s.V4 = func(ip *layers.IPv4) { ip.Options = []layers.IPv4Option{option} }
		add(s)
	}
	for _, headers := range [][]byte{
		{0, 17, 0, 1, 4, 0, 0, 0, 0},    // hop-by-hop padding
		{0, 17, 0, 0x9e, 4, 0, 0, 0, 0}, // an option that asks for an error
		{60, 17, 0, 0x9e, 4, 0, 0, 0, 0}, {43, 17, 0, 0, 1, 0, 0, 0, 0}, {44, 17, 0, 0, 1, 0, 0, 0, 9}, {44, 17, 0, 8, 0, 0, 0, 0, 9}, {60, 17, 99, 0, 0, 0, 0, 0, 0},
	} {
		s := toRouter(6, 0, 15)
		s.Extensions = headers[1:]
		add(s)
		all[len(all)-1][20] = headers[0]
	}
	// One random byte in the headers, apart from the addresses.
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 600 {
		frame := toRouter(4+i%2*2, random.IntN(2), 16+random.IntN(1400)).Bytes()
		frame[14+random.IntN(12-i%2*4)] = byte(random.Uint32())
		if random.IntN(8) > 0 {
			resum(frame)
		}
		all = append(all, frame)
	}
	return all
}

// observe sends the frames from the left, and returns what reaches either end.
func observe(t *testing.T, withBraid bool, rpFilter int, all [][]byte) (seen []string) {
	line := newLine(t, 1)
	check(t, line.Router.Sysctl("net/ipv4/icmp_ratemask=0", "net/ipv6/icmp/ratemask=\n", fmt.Sprint("net/ipv4/conf/all/rp_filter=", rpFilter)))
	sh(t, line.Router, routes)
	warm(t, line)
	left, right := tap(t, line.Left, "a0"), tap(t, line.Right, "b0")
	if withBraid {
		r := startRouter(t, line.Router)
		defer func() {
			m := r.settle()
			t.Logf("braid sent %v, punted %v and dropped %v", m.sum("braid_tx_packets_total"), m.sum("braid_punted_packets_total"), m.sum("braid_dropped_packets_total"))
			for _, reason := range []string{"truncated", "bad_header", "bad_checksum", "blackhole"} {
				if m.sum("braid_dropped_packets_total", reason) == 0 || m.sum("braid_tx_packets_total") < 200 {
					t.Errorf("nothing was dropped as %s, or little was forwarded", reason)
				}
			}
		}()
	}
	gap := 200 * time.Microsecond
	if *emulated {
		gap = 5 * time.Millisecond
	}
	for _, frame := range all {
		left.send(t, frame)
		time.Sleep(gap)
	}
	for _, frame := range left.received() {
		// The router numbers its own IPv4 packets, and labels its IPv6 ones, at random.
		if frame[12] == 8 {
			clear(frame[18:20])
			clear(frame[24:26])
		} else {
			clear(frame[15:18])
		}
		seen = append(seen, "back "+hex.EncodeToString(frame))
	}
	for _, frame := range right.received() {
		seen = append(seen, "on "+hex.EncodeToString(frame))
	}
	slices.Sort(seen)
	return seen
}

func TestSameOutputAsLinux(t *testing.T) {
	all := oddFrames()
	for rpFilter := range 3 {
		linux, braid := observe(t, false, rpFilter, all), observe(t, true, rpFilter, all)
		answers, _ := slices.BinarySearch(linux, "on")
		t.Logf("rp_filter %d: %d frames in, %d on, %d ICMP errors back", rpFilter, len(all), len(linux)-answers, answers)
		if diff := cmp.Diff(linux, braid); diff != "" || answers < 10 {
			t.Errorf("rp_filter %d (-Linux +braid):\n%s", rpFilter, diff)
		}
	}
}
