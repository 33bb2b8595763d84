package wire_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/stage/esp"
	"braid/packet"
)

// narrowed puts a Linux router between the sites, whose link to B has an MTU of 1400.
// B is then at 198.18.3.2 and 2001:db8:3::2.
func (s sites) narrowed(t *testing.T) {
	middle, err := lab.NewHost()
	check(t, err)
	t.Cleanup(middle.Close)
	sh(t, s.Router, "ip link del r1")
	check(t, lab.Attach(lab.End{Host: s.Router, Name: "r1"}, lab.End{Host: middle, Name: "m0"}, 2, 1))
	check(t, lab.Attach(lab.End{Host: s.b, Name: "r0"}, lab.End{Host: middle, Name: "m1"}, 3, 1))
	check(t, middle.Forward())
	sh(t, middle, "ip link set m1 mtu 1400")
}

func TestATunnelLearnsItsPathMTUAndClampsTheMSS(t *testing.T) {
	for network, inner := range map[string]int{"198.18.%d.": 1346, "2001:db8:%d::": 1326} {
		s, near, far := newSites(t), fmt.Sprintf(network, 2), fmt.Sprintf(network, 3)
		s.narrowed(t)
		ends := strings.NewReplacer(near+"1\n", near+"2\n", near+"2\n", far+"2\n")
		configs := [2]string{}
		for site := range configs {
			configs[site] = writeFile(t, "braid.yaml", ends.Replace(readFile(t, tunnelConfig(t, site, near))))
		}
		a := startRouter(t, s.Router, "--config", configs[0])
		startRouter(t, s.b, "--config", configs[1])
		sh(t, s.Left, "ping -c1 -w10 198.18.1.2")
		if mtu := a.status().Tunnels[0].PathMTU; mtu != 1500 {
			t.Errorf("the path MTU starts at %d", mtu)
		}
		labtest.Eventually(t, 20*time.Second, func() error {
			if out, _ := try(s.Left, "ping -c1 -W0.2 -Mdo -s1380 198.18.1.2 2>&1"); !strings.Contains(out, fmt.Sprint(inner)) {
				return fmt.Errorf("the sender has not been told of the MTU: %s", out)
			}
			return nil
		})
		a.ask("reload")
		if got := a.status().Tunnels[0]; got.PathMTU != 1400 || got.MTU != inner {
			t.Errorf("after a reload: %+v", got)
		}
		sh(t, s.Left, fmt.Sprintf("ping -c1 -W5 -Mdo -s%d 198.18.1.2", inner-28))

		// Neither host knows of the MTU over IPv6. A clamps the SYN going in, and the answer coming out.
		left, right := tap(t, s.Left, "a0"), tap(t, s.Right, "b0")
		iperf(t, s.Left, s.Right, "2001:db8:1::2", "-t1", "-b50M")
		for _, w := range []*wiretap{left, right} {
			mss := 0
			for _, f := range w.received() {
				if len(f) >= 78 && f[12] == 0x86 && f[20] == 6 && f[67]&2 != 0 {
					mss = max(mss, int(binary.BigEndian.Uint16(f[76:])))
				}
			}
			if mss != inner-60 {
				t.Errorf("over %s, a SYN arrived with an MSS of %d", near, mss)
			}
		}
	}
}

func TestLinuxsFragmentsAreReassembled(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	wire, r := tap(t, line.Router, "r0"), esp.NewReassembler()
	sh(t, line.Left, "ping -c1 -W5 -s9000 -p5a 198.18.0.1; ping -c1 -W5 -s9000 -p5a 2001:db8::1")
	whole := 0
	for _, fragment := range wire.received() {
		frame, verdict := r.Add(0, frames.Packet(fragment))
		if verdict != packet.Forward {
			continue
		}
		p, pseudo := frames.Packet(frame), uint16(0)
		if whole++; p.Version() == 6 {
			pseudo = p.PseudoSum()
		}
		if !p.Validate() || p.IsFragment() || len(p.Transport()) != 9008 || packet.Sum(p.Transport(), pseudo) != 0xffff || !bytes.HasSuffix(frame, []byte("ZZZZ")) {
			t.Errorf("a wrong frame: %x", frame[:100])
		}
	}
	if whole != 2 {
		t.Errorf("%d of 2 datagrams", whole)
	}
}

func TestANarrowPathCarriesWhatEachFamilyMust(t *testing.T) {
	overlaps(t)
	for outer, mtu := range map[int]int{4: 1000, 6: 1280} {
		n := newInternet(t, outer, 2)
		// Site 0 learns the MTU from the middle, and site 1 has it in its own route.
		sh(t, n.middle, fmt.Sprintf("ip route add %s dev m1 mtu %d", on(outer, 11, 2), mtu))
		sh(t, n.sites[1].gateway, fmt.Sprintf("ip route add %s via %s mtu %d", on(outer, 10, 2), on(outer, 11, 1), mtu))
		a, b := n.startPair("")
		labtest.Eventually(t, patience(), func() error {
			_, _ = try(a.host, "ping -c1 -W0.05 -Mdont -s1350 198.18.1.2")
			if got := a.status().Tunnels[0].PathMTU; got != mtu {
				return fmt.Errorf("the path MTU is %d", got)
			}
			return nil
		})
		// IPv6 has a right to 1280 bytes, so the encrypted packet is cut. IPv4 is cut before.
		sh(t, a.host, "ping -c1 -W3 -Mdo -s1232 2001:db8:1::2; ping -c1 -W3 -Mdont -s1472 198.18.1.2; ping -c1 -W3 -Mdont -s5000 198.18.1.2")
		contains(t, sh(t, a.host, "ping -c1 -W3 -Mdo -s1233 2001:db8:1::2 || true"), "mtu=1280")
		for _, family := range families {
			n.talks(a.host, "", b.host, on(family, 1, 2))
		}
		intact(t, send(t, lab.Stream{
			From: a.host, To: b.host, Dst: netip.AddrPortFrom(lab.Right6, 9000), Flows: 2, Sizes: []int{1232, 22, 600},
			Rate: 3000, Duration: 200 * time.Millisecond, Linger: 200 * time.Millisecond,
		}))
		n.usesItsTunnel()
		if a.dropped("fragment_held") == 0 || b.dropped("fragment_held") < 100 || b.dropped("esp_replay") > 0 {
			t.Error(a.ask("status"), b.ask("status"))
		}
	}
}

// cutUp returns the fragments of a frame that has a plain IP header.
func cutUp(frame []byte, id uint16, size int) (all [][]byte) {
	be, header := binary.BigEndian, 34
	if frame[12] == 0x86 {
		header = 54
	}
	for data, at := frame[header:], 0; at < len(data); at += size {
		f, piece, more := slices.Clone(frame[:header]), data[at:min(at+size, len(data))], uint16(0)
		if at+size < len(data) {
			more = 1
		}
		if header == 34 {
			be.PutUint16(f[16:], uint16(20+len(piece)))
			be.PutUint32(f[18:], uint32(id)<<16|uint32(more<<13|uint16(at/8)))
			resum(f)
		} else {
			be.PutUint16(f[18:], uint16(8+len(piece)))
			f = be.AppendUint32(be.AppendUint16(append(f, f[20], 0), uint16(at)|more), uint32(id))
			f[20] = unix.IPPROTO_FRAGMENT
		}
		all = append(all, append(f, piece...))
	}
	return all
}

func TestESPFragmentsAreReassembledWithinABound(t *testing.T) {
	overlaps(t)
	for _, outer := range families {
		n := newInternet(t, outer, 2)
		a, b := n.startPair("")
		// The test takes the middle's place, and hands site 0's packets on in pieces.
		sh(t, n.middle, "ip route add blackhole "+on(n.outer, 11, 2))
		receiver, err := b.host.ListenUDP(netip.MustParseAddrPort("[::]:9000"))
		check(t, err)
		defer receiver.Close()
		sh(t, a.host, "bash -c 'for to in 198.18.1.2 2001:db8:1::2 198.18.1.2 2001:db8:1::2; do head -c1300 /dev/zero >/dev/udp/$to/9000; done'")
		sealed := slices.DeleteFunc(a.sent.received(), func(f []byte) bool { return len(f) < 1300 })
		if len(sealed) != 4 {
			t.Fatalf("%d of 4 packets left", len(sealed))
		}
		for _, f := range sealed {
			copy(f, slices.Concat(lab.MAC("r1"), lab.MAC("m1")))
		}
		deliver := func(what string, want bool, fragments ...[]byte) {
			t.Helper()
			for _, f := range fragments {
				b.sent.send(t, f)
			}
			check(t, receiver.SetReadDeadline(time.Now().Add(map[bool]time.Duration{true: patience(), false: 50 * time.Millisecond}[want])))
			if size, _ := receiver.Read(make([]byte, 2000)); (size == 1300) != want {
				t.Errorf("%s: %d bytes arrived", what, size)
			}
		}
		deliver("in order", true, cutUp(sealed[0], 1, 512)...)
		backwards := cutUp(sealed[1], 2, 64)
		slices.Reverse(backwards)
		deliver("backwards", true, backwards...)
		deliver("a replay", false, cutUp(sealed[0], 3, 512)...)

		// Datagrams that never end push the oldest out, and take no frames.
		oldest := cutUp(sealed[2], 4, 1024)
		deliver("a half", false, oldest[0])
		for id := range uint16(2000) {
			if b.sent.send(t, cutUp(sealed[2], 100+id, 1024)[0]); id%250 == 0 {
				b.settle()
			}
		}
		deliver("the other half, after a flood", false, oldest[1])
		deliver("a whole, after a flood", true, cutUp(sealed[3], 5, 1024)...)
		if b.dropped("fragment_held") < 2000 || b.dropped("esp_replay") != 1 {
			t.Error(b.ask("status"))
		}
	}
}
