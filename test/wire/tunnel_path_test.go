package wire_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"time"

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
