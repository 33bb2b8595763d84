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

func TestGuestATunnelToLinuxXFRM(t *testing.T) {
	labtest.Long(t)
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
