package firewall_test

import (
	"fmt"
	"net"
	"os/exec"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
	"braid/internal/lab/natlab"
	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
)

// In a VRF, rules see now the master and now the device that a packet came by.
func TestDevicesInAVRFAgreeWithLinux(t *testing.T) {
	labtest.Root(t)
	if exec.Command("unshare", "--net", "ip", "link", "add", "blue", "type", "vrf", "table", "10").Run() != nil {
		t.Skip("needs a kernel with VRFs")
	}
	if !labtest.Isolate(t) {
		return
	}
	g := natlab.New(t)
	g.Sysctl("ipv6/conf/all/keep_addr_on_down=1")
	script := "link add blue up type vrf table 10\n"
	for side := range 2 {
		script += fmt.Sprintf("link set r%d master blue\n", side)
		for _, v6 := range []bool{false, true} {
			script += fmt.Sprintf("neighbour replace %v lladdr %s dev r%d\n", natlab.Address(side, 2, v6), lab.MAC("host"), side)
		}
	}
	g.Run(script, "ip", "-batch", "-")
	link, err := net.InterfaceByName("blue")
	labtest.Check(t, err)
	for _, d := range g.Devices {
		d.VRF = &firewall.Device{Index: link.Index, Name: "blue", Kind: "vrf"}
	}
	for _, hook := range []string{"prerouting", "forward", "postrouting"} {
		for _, test := range []string{"iifname r0", "iifname blue", "oifname r1", "oifname blue", `meta sdifname "r0"`} {
			if test[0] == 'm' && hook != "forward" {
				continue
			}
			g.Nft(fmt.Sprintf("flush ruleset; table inet t { chain c { type filter hook %s priority 0; %s drop; }; }", hook, test))
			r := read(t)
			for _, v6 := range []bool{false, true} {
				tuple := outbound(v6, track.UDP, 1, 1)
				j := r.Judge(&firewall.Flow{Arrives: tuple, Leaves: tuple, In: g.Devices[0], Out: g.Devices[1]}, nil)
				accepted, wait := j.Outcome == firewall.Accepted, time.Duration(0)
				if accepted {
					wait = 5 * time.Second
				}
				if _, ok := g.Pass(natlab.Inside, g.Frame(tuple, 0, nil), wait); ok != accepted {
					t.Errorf("%s, %s: %v is %v, but forwarded is %v", hook, test, tuple, j, ok)
				}
			}
		}
	}
}
