package wire_test

import (
	"flag"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

var emulated = flag.Bool("emulated", false, "this is the machine of scripts/qemu: it is slow, and its kernel has every feature")

// fast skips a test that needs a faster machine than an emulated one.
func fast(t *testing.T) {
	t.Helper()
	if labtest.Long(t); *emulated {
		t.Skip("this needs a faster machine")
	}
}

// optional runs a command that needs a feature which a kernel may lack.
func optional(t *testing.T, h *lab.Host, command string) {
	t.Helper()
	if _, err := try(h, command); err != nil && !*emulated {
		t.Skipf("scripts/qemu has a kernel for this: %v", err)
	} else {
		check(t, err)
	}
}

func TestAVLANOnAPortIsLeftToLinux(t *testing.T) {
	labtest.Tools(t, "ethtool")
	line := newLine(t, 1)
	const vlan = "ip link add link %s name v7 type vlan id 7; ip addr add 198.18.7.%d/24 dev v7; ip link set v7 up"
	optional(t, line.Router, fmt.Sprintf(vlan, "r0", 1))
	// A veth would hand the tag over beside the frame, where XDP cannot see it.
	sh(t, line.Left, "ethtool -K a0 txvlan off; "+fmt.Sprintf(vlan, "a0", 2))
	r := startRouter(t, line.Router)
	warm(t, line)
	onFastPath(t, line, r)

	sh(t, line.Left, "ip route add 198.18.1.0/24 via 198.18.7.1")
	sh(t, line.Router, "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter")
	contains(t, sh(t, line.Left, "ping -c3 -i0.1 -W5 198.18.7.1; ping -c3 -i0.1 -W5 198.18.1.2"), " 0% packet loss", "ttl=63")
	m := r.settle()
	if m.sum("braid_xdp_packets_total", "r0", "foreign") < 3 || m.sum("braid_punted_packets_total", "other_egress") < 3 {
		t.Errorf("the tagged packets did not go through Linux:\n%s", r.ask("status"))
	}
}

func TestATunnelToLinuxXFRM(t *testing.T) {
	for _, network := range []string{"198.18.2.", "2001:db8:2::"} {
		s := newSites(t)
		for site, direction := range []string{"fwd", "out"} {
			ends := fmt.Sprintf("src %s%d dst %[1]s%[3]d", network, site+1, 2-site)
			optional(t, s.b, fmt.Sprintf("ip xfrm state add %s proto esp spi 0x10%d mode tunnel replay-window 128 flag esn af-unspec aead 'rfc4106(gcm(aes))' 0x%s 128", ends, site, siteKeys[site]))
			for _, inner := range []string{"src 198.18.%d.0/24 dst 198.18.%d.0/24", "src 2001:db8:%d::/64 dst 2001:db8:%d::/64"} {
				sh(t, s.b, fmt.Sprintf("ip xfrm policy add "+inner+" dir %s tmpl %s proto esp mode tunnel", site, 1-site, direction, ends))
			}
		}
		// Both ends refuse cleartext, so what arrives was encrypted.
		r := startRouter(t, s.Router, "--config", tunnelConfig(t, 0, network))
		warm(t, s.Line)
		for _, d := range directions(s.Line) {
			contains(t, sh(t, d.from, "ping -c3 -i0.1 -W5 "+d.target), " 0% packet loss")
		}
		there := stream(s.Line, time.Second)
		there.Sizes = []int{22, 1200}
		back := there
		back.From, back.To, back.Dst = s.Right, s.Left, netip.AddrPortFrom(lab.Left6, 9000)
		intact(t, send(t, there))
		intact(t, send(t, back))
		if n := r.settle().sum("braid_dropped_packets_total"); n > 0 {
			t.Error(r.ask("status"))
		}
	}
}
