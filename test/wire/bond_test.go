package wire_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// newBonded returns a Line whose right link is a bond at both ends:
//
//	Left a0 -- r0 Router r1 = m0, m1 -- n0, n1 = b0 Right
func newBonded(t *testing.T, mode string) *lab.Line {
	line := newLine(t, 1)
	const bond = "link add %s type bond mode %s miimon 50 xmit_hash_policy layer3+4"
	if mode == "802.3ad" {
		mode += " lacp_rate fast"
	}
	optional(t, line.Router, "ip link del r1; ip "+fmt.Sprintf(bond, "r1", mode))
	sh(t, line.Right, "ip "+fmt.Sprintf(bond, "b0", mode))
	addMember(t, line, 0)
	addMember(t, line, 1)
	check(t, errors.Join(line.Router.Up("r1", "198.18.1.1/24", "2001:db8:1::1/64"), line.Right.Up("b0", "198.18.1.2/24", "2001:db8:1::2/64"),
		line.Right.DefaultVia(netip.MustParseAddr("198.18.1.1"), netip.MustParseAddr("2001:db8:1::1"))))
	// Each end takes the member that it first finds up, and with no switch between them they must agree.
	if mode == "active-backup" {
		labtest.Eventually(t, 10*time.Second, func() error {
			_, near := try(line.Router, "ip link set r1 type bond active_slave m0")
			_, far := try(line.Right, "ip link set b0 type bond active_slave n0")
			return errors.Join(near, far)
		})
	}
	sh(t, line.Router, "ping -c1 -i0.2 -w30 198.18.1.2")
	return line
}

func addMember(t *testing.T, line *lab.Line, n int) {
	ends := map[string]lab.End{"r1": {Host: line.Router, Name: fmt.Sprint("m", n)}, "b0": {Host: line.Right, Name: fmt.Sprint("n", n)}}
	check(t, lab.Connect(ends["r1"], ends["b0"], 1))
	for name, end := range ends {
		bond, err := end.Host.LinkByName(name)
		check(t, err)
		member, err := end.Host.LinkByName(end.Name)
		check(t, err)
		check(t, end.Host.LinkSetMaster(member, bond))
	}
}

// membersOfFlows sends a packet of each of some fixed flows, and returns the member
// that each arrived by, going by the counters. A flow that was lost has none.
func membersOfFlows(t *testing.T, line *lab.Line, members ...int) (taken []int) {
	t.Helper()
	receiver, err := line.Right.ListenUDP(netip.AddrPortFrom(lab.Right4, 9001))
	check(t, err)
	defer receiver.Close()
	// Nothing else that crosses the link is nearly as long.
	payload := make([]byte, 1400)
	bytes := func(member int) uint64 {
		link, err := line.Right.LinkByName(fmt.Sprint("n", member))
		check(t, err)
		return link.Attrs().Statistics.RxBytes
	}
	for flow := range uint16(32) {
		before := map[int]uint64{}
		for _, m := range members {
			before[m] = bytes(m)
		}
		sender, err := line.Left.ListenUDP(netip.AddrPortFrom(lab.Left4, 20000+flow))
		check(t, err)
		_, err = sender.WriteToUDPAddrPort(payload, netip.AddrPortFrom(lab.Right4, 9001))
		check(t, errors.Join(err, sender.Close(), receiver.SetReadDeadline(time.Now().Add(5*time.Second))))
		_, err = receiver.Read(payload)
		check(t, err)
		i := slices.IndexFunc(members, func(m int) bool { return bytes(m)-before[m] >= uint64(len(payload)) })
		if i < 0 {
			t.Fatalf("flow %d took none of the members %v", flow, members)
		}
		taken = append(taken, members[i])
	}
	return taken
}

// failOver runs a command in the router while packets flow to the right, and another time while they flow back.
func failOver(t *testing.T, line *lab.Line, there, back string) {
	t.Helper()
	s := stream(line, 500*time.Millisecond)
	s.Flows = 8
	for _, command := range []string{there, back} {
		var lasted time.Duration
		result := during(t, s, func() {
			time.Sleep(300 * time.Millisecond)
			start := time.Now()
			sh(t, line.Router, command)
			lasted = time.Since(start)
		})
		survived(t, result, lasted+time.Second)
		after := s
		after.Duration = 60 * time.Millisecond
		intact(t, send(t, after))
		s.From, s.To, s.Dst = line.Right, line.Left, netip.AddrPortFrom(lab.Left4, 9000)
	}
}

func TestGuestActiveBackupBond(t *testing.T) {
	line := newBonded(t, "active-backup")
	r := startRouter(t, line.Router)
	warm(t, line)
	before := kernelForwarded(t, line.Router)
	failOver(t, line, "ip link set m0 down", "ip link set m0 up; sleep 0.3; ip link set m1 down")
	if n := kernelForwarded(t, line.Router) - before; n > 10 {
		t.Errorf("Linux forwarded %d packets", n)
	}

	// Linux takes nothing from a backup, so a switch that floods makes no duplicates.
	sh(t, line.Router, "ip link set m1 up")
	labtest.Eventually(t, 10*time.Second, func() error {
		_, err := try(line.Right, "ip link set b0 type bond active_slave n1")
		return err
	})
	back := stream(line, 50*time.Millisecond)
	back.From, back.To, back.Dst = line.Right, line.Left, netip.AddrPortFrom(lab.Left4, 9000)
	standby := r.metrics().sum("braid_xdp_packets_total", "standby")
	if result := send(t, back); result.Received != 0 || r.metrics().sum("braid_xdp_packets_total", "standby") < standby+float64(result.Sent) {
		t.Errorf("%+v\n%s", result, r.ask("status"))
	}
	sh(t, line.Right, "ip link set b0 type bond active_slave n0")
	crossesAsOnLinux(t, line, r, 1500)

	sh(t, line.Right, "ip link set n0 down; ip link set n1 down")
	awaitPortUp(t, r, "r1", 0)
}

func TestGuestLACPBond(t *testing.T) {
	line := newBonded(t, "802.3ad")
	r := startRouter(t, line.Router)
	warm(t, line)
	labtest.Eventually(t, 30*time.Second, func() error {
		if taken := membersOfFlows(t, line, 0, 1); !slices.Contains(taken, 0) || !slices.Contains(taken, 1) {
			return fmt.Errorf("the flows took the members %v", taken)
		}
		return nil
	})
	if !testing.Short() {
		crossesAsOnLinux(t, line, r, 1500)
		sh(t, line.Router, "ip link set r1 mtu 1500")
	}
	// A link that has no partner in LACP carries nothing.
	check(t, lab.Connect(lab.End{Host: line.Router, Name: "m2"}, lab.End{Host: line.Right, Name: "n2"}, 1))
	check(t, line.Right.Up("n2"))
	sh(t, line.Router, "ip link set m2 master r1")
	awaitLog(t, r, "member=m2")
	membersOfFlows(t, line, 0, 1)
	failOver(t, line, "ip link set m0 down", "ip link del m2")
	if n := kernelForwarded(t, line.Router); n > 20 {
		t.Errorf("Linux forwarded %d packets", n)
	}
}

func TestGuestBondMembersComeAndGo(t *testing.T) {
	labtest.Long(t)
	line := newBonded(t, "balance-xor")
	r := startRouter(t, line.Router, strings.Fields(closedConfig(t))...)
	warm(t, line)
	addMember(t, line, 2)
	var three []int
	labtest.Eventually(t, 20*time.Second, func() error {
		if three = membersOfFlows(t, line, 0, 1, 2); !slices.Contains(three, 2) {
			return fmt.Errorf("the flows took the members %v", three)
		}
		return nil
	})
	three = membersOfFlows(t, line, 0, 1, 2)
	sh(t, line.Router, "ip link set m0 nomaster")
	labtest.Eventually(t, 20*time.Second, func() error {
		if link := sh(t, line.Router, "ip link show m0"); strings.Contains(link, "xdp") || strings.Contains(link, "altname") {
			return errors.New(link)
		}
		return nil
	})
	for flow, member := range membersOfFlows(t, line, 1, 2) {
		if three[flow] != 0 && member != three[flow] {
			t.Errorf("flow %d moved from member %d to %d", flow, three[flow], member)
		}
	}
	crossesAsOnLinux(t, line, r, 1500)

	r.stop()
	if out, err := try(line.Left, "ping -c1 -W0.5 198.18.1.2"); err == nil || strings.Count(sh(t, line.Router, "ip link show master r1"), "prog/xdp") != 2 {
		t.Errorf("the members have no guards:\n%s", out)
	}
	contains(t, refused(t, line.Router, 1, self("run --port r1 --control none")), "left its guard on r1")
	succeeds(t, line.Router, self("detach --port r0 --port r1"))
	sh(t, line.Left, "ping -c1 -w10 198.18.1.2")
}

func TestGuestDevicesThatAreNoPorts(t *testing.T) {
	line := newLine(t, 1)
	optional(t, line.Router, `ip -batch - <<-END
		link add rr type bond mode balance-rr
		link add m0 type veth peer m1
		link set m0 master rr
		link add red up type vrf table 7
		link set r0 master red
	END`)
	for port, want := range map[string]string{"rr": "mode balance-rr", "m0": "give rr as the port", "red": "it is a VRF"} {
		contains(t, refused(t, line.Router, 1, self("run --control none --port "+port)), want)
	}
	awaitPortUp(t, startRouter(t, line.Router), "r0", 1)
}

// A container often has nothing but such a device.
func TestGuestAVLANOrMacvlanAsThePort(t *testing.T) {
	labtest.Long(t)
	for kind, peer := range map[string]string{"vlan id 7": "ip link add link b0 name v up type vlan id 7; ip addr flush b0; ip addr add 198.18.1.2/24 dev v; ip route add default via 198.18.1.1", "macvlan": "true"} {
		line := newLine(t, 1)
		optional(t, line.Router, "ip addr flush r1; ip link set r1 down; ip link set r1 name lower up; ip link add link lower name r1 up type "+kind+"; ip addr add 198.18.1.1/24 dev r1")
		sh(t, line.Right, peer)
		for _, parent := range [][]string{nil, {"--port", "lower"}} {
			socket := shortDir(t) + "/control"
			p, err := line.Router.Braid(t.Context(), append(parent, "--port", "r0", "--port", "r1", "--control", socket)...)
			check(t, err)
			r := adopt(t, p, socket)
			contains(t, sh(t, line.Left, "ping -c1 -w10 198.18.1.2; ping -c5 -i0.02 -w10 198.18.1.2"), "5 received")
			if m := r.settle(); m.sum("braid_rx_packets_total", "r1") < 5 || m.sum("braid_tx_packets_total", "r1") < 5 {
				t.Errorf("%s %v:\n%s", kind, parent, r.ask("status"))
			}
			r.stop()
		}
		contains(t, refused(t, line.Router, 1, self("run --port r1 --port lower --control none")), "leave it out of the ports")
	}
}
