package wire_test

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
)

// nextHops sends a packet of each of many flows, and returns the last byte of the MAC address that each went to.
func nextHops(t *testing.T, left, right *wiretap) (hops [64]byte) {
	for i := range hops {
		left.send(t, frames.Spec{SrcMAC: lab.MAC("a0"), DstMAC: lab.MAC("r0"), Src: "198.18.0.2:1", Dst: fmt.Sprintf("198.19.0.%d:2", i)}.Bytes())
	}
	for _, frame := range right.received() {
		hops[frame[33]] = frame[5]
	}
	return hops
}

const twoNextHops = `ip route add 198.19.0.0/16 nexthop via 198.18.1.7 nexthop via 198.18.1.8
	ip neigh add 198.18.1.7 lladdr 02:00:00:00:00:07 dev r1`

func TestARestartMovesNoFlowToAnotherNextHop(t *testing.T) {
	line := newLine(t, 1)
	sh(t, line.Router, twoNextHops+"; ip neigh add 198.18.1.8 lladdr 02:00:00:00:00:08 dev r1")
	left, right := tap(t, line.Left, "a0"), tap(t, line.Right, "b0")
	r := startRouter(t, line.Router)
	first := nextHops(t, left, right)
	r.stop()
	startRouter(t, line.Router)
	if second := nextHops(t, left, right); second != first || slices.Min(first[:]) != 7 || slices.Max(first[:]) != 8 {
		t.Errorf("the flows went to\n%v\nand then to\n%v", first, second)
	}
}

// Linux hashes a ping's flow label in another byte order once a rule asks for ports, unless the rule is for "iif lo".
func TestARuleForPortsMovesAPingAsOnLinux(t *testing.T) {
	line := newLine(t, 1)
	if line.Router.Sysctl("net/ipv4/fib_multipath_hash_seed=1") != nil {
		t.Skip("this needs Linux 6.11, whose multipath seed can be set")
	}
	sh(t, line.Router, `for n in 7 8; do ip neigh add 2001:db8:1::$n lladdr 02:00:00:00:00:0$n dev r1; done
		ip route add 2001:db8:9::/64 nexthop via 2001:db8:1::7 nexthop via 2001:db8:1::8`)
	left, right := tap(t, line.Left, "a0"), tap(t, line.Right, "b0")
	hopsByLabel := func() (hops [32]byte) {
		for label := range hops {
			frame := frames.Spec{SrcMAC: lab.MAC("a0"), DstMAC: lab.MAC("r0"), Src: "[2001:db8::2]:1", Dst: "[2001:db8:9::2]:2"}.Bytes()
			frame[17], frame[20], frame[54] = byte(label), unix.IPPROTO_ICMPV6, 128
			left.send(t, frame)
		}
		for _, frame := range right.received() {
			hops[frame[17]] = frame[5]
		}
		return hops
	}
	for _, iif := range []string{"lo", "r1"} {
		sh(t, line.Router, "ip -6 rule add iif "+iif+" dport 9 prohibit")
		linux, r := hopsByLabel(), startRouter(t, line.Router)
		if braid := hopsByLabel(); braid != linux || r.settle().sum("braid_tx_packets_total") != float64(len(braid)) {
			t.Errorf("with a rule for %s, Linux chooses\n%v\nand braid\n%v", iif, linux, braid)
		}
		r.stop()
	}
}

func TestADeadNextHopIsAvoided(t *testing.T) {
	line := newLine(t, 1)
	check(t, line.Router.Sysctl("net/ipv4/fib_multipath_use_neigh=1"))
	sh(t, line.Router, twoNextHops)
	left, right := tap(t, line.Left, "a0"), tap(t, line.Right, "b0")
	r := startRouter(t, line.Router)
	// Linux, too, loses the packet that makes it look for the neighbour.
	if hops := nextHops(t, left, right); strings.Count(string(hops[:]), "\x07") < len(hops)-1 {
		t.Errorf("at first the flows went to %v", hops)
	}
	sh(t, line.Router, "ip neigh replace 198.18.1.8 dev r1 nud failed")
	before := r.settle().sum("braid_tx_packets_total")
	if hops := nextHops(t, left, right); slices.Min(hops[:]) != 7 || r.settle().sum("braid_tx_packets_total")-before != float64(len(hops)) {
		t.Errorf("the flows went to %v", hops)
	}
}

func TestTCThatComesLaterIsLeftToLinux(t *testing.T) {
	labtest.Tools(t, "tc")
	line := newLine(t, 1)
	warm(t, line)
	// An empty clsact and a plain queue are no reason to refuse.
	sh(t, line.Router, "tc qdisc add dev r0 clsact; tc qdisc add dev r1 root pfifo")
	r := startRouter(t, line.Router)
	onFastPath(t, line, r)

	// The program is "return TC_ACT_SHOT" for IPv4.
	sh(t, line.Router, "tc filter add dev r0 ingress protocol ip bpf da bytecode '1,6 0 0 2'")
	awaitLog(t, r, "incoming traffic of r0 is left to Linux: tc ingress filter on r0")
	if crosses(line, "198.18.1.2") || !crosses(line, "2001:db8:1::2") || r.settle().sum("braid_punted_packets_total", `"tc"`) != 2 {
		t.Errorf("the filter does not hold, or holds too much:\n%s", r.ask("status"))
	}
	r.stop()
	contains(t, refused(t, line.Router, 1, self("run --port r0 --port r1 --control none")), "tc ingress filter on r0", "--bypass-host-policy")

	sh(t, line.Router, "tc filter del dev r0 ingress")
	r = startRouter(t, line.Router)
	sh(t, line.Router, "tc qdisc replace dev r1 root tbf rate 1mbit burst 3k limit 3k")
	awaitLog(t, r, "outgoing traffic of r1 is left to Linux: tc qdisc tbf on r1")
	s := stream(line, 500*time.Millisecond)
	s.Sizes, s.WarmUp = []int{1208}, 200*time.Millisecond
	if result := send(t, s); result.Rate > 115 || result.Received == 0 {
		t.Errorf("%.0f packets a second of 10,000 bits left a qdisc of 1 Mbit/s", result.Rate)
	}
	r.stop()
	contains(t, refused(t, line.Router, 1, self("run --port r0 --port r1 --control none")), "tc qdisc tbf on r1", "--bypass-host-policy")
	onFastPath(t, line, startRouter(t, line.Router, "--bypass-host-policy"))
}

// Each case changes a host whose traffic braid carries, and has doctor's words and the punts' reason.
func TestDoctorNamesWhatIsLeftToLinux(t *testing.T) {
	const group = "ip nexthop add id 1 via 198.18.1.2 dev r1; ip nexthop add id 2 via 198.18.1.2 dev r1; ip nexthop add id 3 group 1/2 %s; ip route add 198.18.1.2 nhid 3"
	for name, c := range map[string]struct{ change, flags, doctor, reason string }{
		"a plain group":     {change: fmt.Sprintf(group, ""), doctor: `ECMP +carried`},
		"a resilient group": {change: fmt.Sprintf(group, "type resilient buckets 8"), doctor: `routes +.*left to Linux.*198\.18\.1\.2/32`, reason: "unmodelled_route"},
		"a TOS":             {change: "ip route add 198.18.1.0/24 tos 0x10 dev r1", doctor: `routes +.*left to Linux.*198\.18\.1\.0/24`, reason: "unmodelled_route"},
		"a mark":            {change: "ip rule add priority 9 fwmark 1 prohibit", doctor: `ip rules +carried`},
		"a mark under bypass": {
			change: "ip rule add priority 9 fwmark 1 prohibit", flags: "--bypass-host-policy", doctor: `priority 9 is left to Linux`, reason: "unjudged_rule",
		},
		"a macvlan in bridge mode": {
			change: "ip link add mv link r1 up type macvlan mode bridge; ip addr add 198.18.1.9/32 dev mv; ip route add 198.18.1.2 dev mv",
			doctor: `outgoing traffic of mv is left to Linux`, reason: `"tc"`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			line := newLine(t, 1)
			sh(t, line.Router, c.change)
			warm(t, line)
			doctor, err := line.Router.Run(self("doctor --port r0 --port r1 " + c.flags))
			check(t, err)
			check(t, doctor.Wait(time.Minute))
			if out := doctor.Output(); !regexp.MustCompile(c.doctor).MatchString(out) || strings.Contains(out, "left to Linux") != (c.reason != "") {
				t.Error(out)
			}
			r, s := startRouter(t, line.Router, strings.Fields(c.flags)...), stream(line, 50*time.Millisecond)
			if s.Linger = 100 * time.Millisecond; c.reason == "" {
				onFastPathWith(t, s, r)
				return
			}
			result := send(t, s)
			if intact(t, result); r.settle().sum("braid_punted_packets_total", c.reason) != float64(result.Sent) {
				t.Error(r.ask("status"))
			}
		})
	}
}

func TestAUnicastDHCPOfferReachesTheClient(t *testing.T) {
	for _, config := range []string{"{}", "classes: {name: rest, action: drop}"} {
		line := newLine(t, 1)
		sh(t, line.Router, "ip route add default via 198.18.1.2; ping -c1 -W5 198.18.1.2; ip -4 addr flush dev r0")
		r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", config))
		// A client has no address yet, so it reads the port with a packet socket.
		server, client, beyond := tap(t, line.Left, "a0"), tap(t, line.Router, "r0"), tap(t, line.Right, "b0")
		for _, hardware := range []string{"r0", "other"} {
			server.send(t, frames.Spec{
				SrcMAC: lab.MAC("a0"), DstMAC: lab.MAC("r0"), Src: "198.18.0.2:67", Dst: "198.18.0.50:68",
				Payload: slices.Concat([]byte{2, 1, 6}, make([]byte, 25), lab.MAC(hardware), make([]byte, 266)),
			}.Bytes())
		}
		got := client.received()
		if len(got) != 1 || !frames.Packet(got[0]).Validate() || r.settle().sum("braid_rx_packets_total") != 1 {
			t.Errorf("%s: the client got %x", config, got)
		}
		if leaked := slices.ContainsFunc(beyond.received(), func(f []byte) bool { return f[23] == 17 }); leaked && config != "{}" {
			t.Error("an offer got around the drop class")
		}
	}
}

func TestAnExpiredRouteIsNotUsed(t *testing.T) {
	line := newLine(t, 1)
	sh(t, line.Right, "ip addr add 2001:db8:9::2/128 dev lo; ip addr add 2001:db8:8::2/128 dev lo")
	warm(t, line)
	r := startRouter(t, line.Router)
	const add = "ip route append 2001:db8:%d::/64 via 2001:db8:1::2 expires %d"
	sh(t, line.Router, fmt.Sprintf(add, 9, 3)+"; "+fmt.Sprintf(add, 8, 3))
	expiry := time.Now().Add(3 * time.Second)
	eventuallyCrosses(t, line, true, "2001:db8:9::2")
	// This renews the route with no notification, as a router advertisement does.
	_, _ = try(line.Router, fmt.Sprintf(add, 8, 100))
	time.Sleep(time.Until(expiry) + 700*time.Millisecond)
	if crosses(line, "2001:db8:9::2") {
		t.Error("the route is used after it has expired")
	}
	s := stream(line, 100*time.Millisecond)
	s.Dst = netip.MustParseAddrPort("[2001:db8:8::2]:9000")
	onFastPathWith(t, s, r)
}

func TestUsingANeighbourKeepsItsFlags(t *testing.T) {
	line := newLine(t, 1)
	check(t, line.Router.Sysctl("net/ipv4/neigh/r1/delay_first_probe_time=60"))
	sh(t, line.Router, fmt.Sprintf("ip neigh replace 198.18.1.2 dev r1 lladdr %s nud stale extern_learn; ip neigh replace 198.18.1.9 dev r1 managed", lab.MAC("b0")))
	startRouter(t, line.Router)
	s := stream(line, 100*time.Millisecond)
	s.Linger = 0
	send(t, s)
	_, _ = try(line.Left, "ping -c3 -i0.05 -W0.2 198.18.1.9")
	labtest.Eventually(t, 5*time.Second, func() error {
		if entry := sh(t, line.Router, "ip neigh show 198.18.1.2"); strings.Contains(entry, "STALE") {
			return fmt.Errorf("Linux has not been told of the use: %s", entry)
		}
		return nil
	})
	contains(t, sh(t, line.Router, "ip neigh show dev r1"), "extern_learn", "managed")
}
