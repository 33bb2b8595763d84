package wire_test

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// These are the hosts that have more than two plain ports and one table.

// carriesEverything checks ping, traceroute, path MTU discovery, TCP and the order of
// UDP between the ends of a line, and that Linux forwarded next to none of it. narrow
// is the router's interface towards the right.
func carriesEverything(t *testing.T, line *lab.Line, r router, narrow string) {
	t.Helper()
	labtest.Tools(t, "traceroute", "tracepath")
	warm(t, line)
	before := kernelForwarded(t, line.Router)
	for i, d := range directions(line) {
		if testing.Short() && (i == 1 || i == 2) {
			continue
		}
		contains(t, sh(t, d.from, "ping -c1 -W5 "+d.target), " 0% packet loss", "ttl=63")
		hops := regexp.MustCompile(`(?m)^ ?\d+  (\S+)`).FindAllStringSubmatch(sh(t, d.from, "traceroute -n -q1 -N1 -w3 -m3 "+d.target), -1)
		if len(hops) != 2 || hops[1][1] != d.target {
			t.Errorf("the way to %s is %v", d.target, hops)
		}
		iperf(t, d.from, d.to, d.target)
	}
	there := stream(line, 300*time.Millisecond)
	back := there
	back.From, back.To, back.Dst = line.Right, line.Left, netip.AddrPortFrom(lab.Left6, 9000)
	intact(t, send(t, there))
	intact(t, send(t, back))
	sh(t, line.Router, "ip link set "+narrow+" mtu 1300")
	for _, target := range []netip.Addr{lab.Right4, lab.Right6} {
		labtest.Eventually(t, 20*time.Second, func() error {
			if out := sh(t, line.Left, "tracepath -n -m3 "+target.String()); !strings.Contains(out, "reached") || !strings.Contains(out, "Resume: pmtu 1300") {
				return fmt.Errorf("%s", out)
			}
			return nil
		})
	}
	sh(t, line.Router, "ip link set "+narrow+" mtu 1500")
	sh(t, line.Left, "ip route flush cache; ip -6 route flush cache")
	// Linux counts the packets that it answers with an error as forwarded.
	kernel, sent := kernelForwarded(t, line.Router)-before, r.settle().sum("braid_tx_packets_total")
	if t.Logf("Linux forwarded %d packets, and braid %.0f", kernel, sent); kernel > 20 {
		t.Error(r.ask("status"))
	}
}

// moveAddresses gives the addresses and the default route of a line's interface to one on top of it.
func moveAddresses(t *testing.T, h *lab.Host, from, to string, network, host int) {
	t.Helper()
	commands := fmt.Sprintf("addr flush dev %s scope global\nlink set %s up\naddr add %s/24 dev %[2]s\naddr add %[4]s/64 dev %[2]s nodad\n",
		from, to, hostAddr(1, network, host), hostAddr(2, network, host))
	if host != 1 {
		commands += fmt.Sprintf("route replace default via %s\nroute replace default via %s\n", hostAddr(1, network, 1), hostAddr(2, network, 1))
	}
	sh(t, h, "ip -batch - <<END\n"+commands+"END")
}

// crosses reports whether a ping from the left is answered.
func crosses(line *lab.Line, target string) bool {
	_, err := try(line.Left, "ping -c1 -W1 "+target)
	return err == nil
}

// eventuallyCrosses waits until pings from the left are answered, or are not.
func eventuallyCrosses(t *testing.T, line *lab.Line, want bool, targets ...string) {
	t.Helper()
	for _, target := range targets {
		labtest.Eventually(t, 15*time.Second, func() error {
			if crosses(line, target) != want {
				return fmt.Errorf("a ping to %s is answered: %v", target, !want)
			}
			return nil
		})
	}
}

func TestGuestVLANs(t *testing.T) {
	labtest.Tools(t, "ethtool")
	line := newLine(t, 1)
	const vlan = "ip link add link %s name %s type vlan id %d"
	optional(t, line.Router, fmt.Sprintf(vlan, "r0", "office", 7))
	// A veth would hand the tag over beside the frame, where XDP cannot see it.
	sh(t, line.Left, "ethtool -K a0 txvlan off; "+fmt.Sprintf(vlan, "a0", "v", 7)+"; "+fmt.Sprintf(vlan, "a0", "w", 9))
	sh(t, line.Right, "ethtool -K b0 txvlan off; "+fmt.Sprintf(vlan, "b0", "v", 8))
	moveAddresses(t, line.Router, "r0", "office", 0, 1)
	moveAddresses(t, line.Left, "a0", "v", 0, 2)
	moveAddresses(t, line.Right, "b0", "v", 1, 2)
	r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", `classes: [{name: guests, match: {port: r0.9}, action: drop}, {name: staff, match: {port: office}}]`))
	// These two come while braid runs.
	sh(t, line.Router, fmt.Sprintf(vlan, "r1", "uplink", 8)+"; "+fmt.Sprintf(vlan, "r0", "guests", 9)+"; ip link set guests up; ip addr add 198.18.9.1/24 dev guests")
	moveAddresses(t, line.Router, "r1", "uplink", 1, 1)
	eventuallyCrosses(t, line, true, "198.18.1.2", "2001:db8:1::2")
	carriesEverything(t, line, r, "uplink")

	sh(t, line.Left, "ip link set w up; ip addr add 198.18.9.2/24 dev w; ping -c1 -W5 198.18.9.1; ip route add 198.18.1.2 via 198.18.9.1")
	if through := crosses(line, "198.18.1.2"); through || r.settle().sum("braid_dropped_packets_total", "filter") != 1 || r.metrics().sum("braid_class_tx_packets_total", "staff") < 90 {
		t.Errorf("the VLANs are not in their classes:\n%s", r.ask("status"))
	}
	report, _ := try(line.Router, "/proc/"+fmt.Sprint(r.Cmd.Process.Pid)+"/exe doctor --port r0 --port r1")
	contains(t, report, "office: vlan", "carried, on port r0")
}

func TestGuestVRFs(t *testing.T) {
	line := newLine(t, 1)
	optional(t, line.Router, "ip link add red up type vrf table 11; ip link add blue up type vrf table 12")
	r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", `classes: {name: blocked, match: {dst: 198.18.1.7}, action: drop}`))
	for n, port := range []string{"r0", "r1"} {
		sh(t, line.Router, "ip link set "+port+" master red")
		moveAddresses(t, line.Router, port, port, n, 1)
	}
	eventuallyCrosses(t, line, true, "198.18.1.2", "2001:db8:1::2", "198.18.0.1")
	carriesEverything(t, line, r, "r1")

	// An address that is the host's in another VRF is not the host's in this one.
	sh(t, line.Router, "ip addr add 198.18.1.7/32 dev blue")
	sh(t, line.Right, "ip addr add 198.18.1.7/24 dev b0")
	if crosses(line, "198.18.1.7") {
		t.Error("a packet got around a drop class")
	}
	sh(t, line.Router, "ip link set r1 master blue")
	eventuallyCrosses(t, line, false, "198.18.1.2")
}

// keepalived puts a VRRP address on a macvlan of its own.
func TestAMacvlanIsPartOfItsPort(t *testing.T) {
	line := newLine(t, 1)
	config := "ports: [r0, {name: r1, rate: %s}]\nclasses: {name: blocked, match: {dst: 198.19.0.0/16}, action: drop}"
	path := writeFile(t, "braid.yaml", fmt.Sprintf(config, "10Gbit"))
	r := startRouter(t, line.Router, "--config", path)
	sh(t, line.Router, "ip link add vrrp.1 link r0 address 00:00:5e:00:01:01 type macvlan mode private; echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore")
	moveAddresses(t, line.Router, "r0", "vrrp.1", 0, 1)
	eventuallyCrosses(t, line, true, "198.18.1.2", "2001:db8:1::2")
	contains(t, sh(t, line.Left, "ip neigh show 198.18.0.1"), "00:00:5e:00:01:01")
	carriesEverything(t, line, r, "r1")

	check(t, os.WriteFile(path, fmt.Appendf(nil, config, "2Mbit"), 0o600))
	r.ask("reload")
	s := stream(line, time.Second)
	s.Sizes, s.WarmUp = []int{1208}, 300*time.Millisecond
	if result := send(t, s); result.Rate > 220 || result.Received == 0 {
		t.Errorf("%.0f packets a second of 10,000 bits left a port of 2 Mbit/s", result.Rate)
	}
}

func TestRulesAndTablesAreFollowed(t *testing.T) {
	line := newLine(t, 1)
	sh(t, line.Router, `for p in 198.18.1.0/24 2001:db8:1::/64; do ip route del $p; ip route add $p dev r1 table 7; done
		ip route del 198.18.0.0/24; ip route add 198.18.0.0/24 dev r0 table default`)
	r := startRouter(t, line.Router)
	eventuallyCrosses(t, line, false, "198.18.1.2")
	sh(t, line.Router, "for v in -4 -6; do ip $v rule add iif r0 table 7; ip $v rule add iif lo table 7; done")
	eventuallyCrosses(t, line, true, "198.18.1.2", "2001:db8:1::2")
	carriesEverything(t, line, r, "r1")
	contains(t, r.ask("routes"), "198.18.1.0/24 table 7 dev r1")

	// Only what may match a rule that braid cannot judge goes to Linux.
	sh(t, line.Router, "ip rule add ipproto udp dport 9001 table 7 suppress_ifgroup 5; ip rule add ipproto icmp prohibit")
	eventuallyCrosses(t, line, false, "198.18.1.2")
	s := stream(line, 100*time.Millisecond)
	onFastPathWith(t, s, r)
	s.Dst = netip.AddrPortFrom(lab.Right4, 9001)
	result := send(t, s)
	if intact(t, result); r.settle().sum("braid_punted_packets_total", "unjudged_rule") != float64(result.Sent) {
		t.Error(r.ask("status"))
	}
}
