package wire_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"braid/internal/cli/top"
	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/telemetry"
)

// The tests that mostly wait run side by side.

// noNew keeps a connection that conntrack has forgotten from coming back.
const noNew = "nft insert rule inet gateway forward ct state new drop"

func TestAChangeHoldsWithinASecond(t *testing.T) {
	fast(t)
	t.Parallel()
	g := newFirewalled(t, plainRules).start("")
	spared := g.portForward().chat(t)
	for i, change := range []string{
		"nft insert rule inet gateway forward th dport 1000 drop; nft insert rule inet gateway forward th sport 1000 drop",
		"nft add element inet gateway banned '{ 1001 }'",
		"conntrack -D -s 198.18.0.2; conntrack -D -f ipv6 -s 2001:db8::2",
		"conntrack -F",
	} {
		g.sh("{ echo flush ruleset; cat " + rulesetDir + `gateway.nft; echo 'add set inet gateway banned { type inet_service; }
			insert rule inet gateway forward th dport @banned drop; insert rule inet gateway forward th sport @banned drop'; } | nft -f -`)
		chats := g.chats(1000 + uint16(i))
		g.sh(noNew)
		awaitFlowing(t, chats...)
		g.awaitCarried(chats...)
		if i == 3 {
			endIntact(t, spared)
		}
		g.sh(change)
		cutWithinASecond(t, chats...)
		for _, ch := range chats {
			ch.abort()
		}
	}
}

// entries lists the identities of the gateway's conntrack entries for port 443.
func (g *firewalled) entries() []string {
	out := g.sh("for f in ipv4 ipv6; do conntrack -L -f $f -o id 2>/dev/null; done | grep 'dport=443 ' || true")
	return slices.Sorted(slices.Values(regexp.MustCompile(`id=\d+`).FindAllString(out, -1)))
}

func TestAConnectionOutlivesItsTimeoutAndThenExpires(t *testing.T) {
	fast(t)
	t.Parallel()
	const timeout = 3 * time.Second
	g := newFirewalled(t, plainRules)
	for _, name := range []string{"udp_timeout", "udp_timeout_stream", "tcp_timeout_established"} {
		check(t, g.Router.Sysctl("net/netfilter/nf_conntrack_"+name+"=3"))
	}
	chats := g.start("").chats(443)
	g.sh(noNew)
	awaitFlowing(t, chats...)
	g.awaitCarried(chats...)
	before := g.entries()
	undisturbed(t, func() error {
		since := g.tally()
		time.Sleep(timeout * 4 / 3)
		// A packet through Linux would have refreshed the entry.
		if braid, linux := since(); linux > 0 {
			return fmt.Errorf("braid forwarded %.0f packets and Linux %.0f", braid, linux)
		}
		return nil
	})
	if after := g.entries(); len(before) != len(chats) || !slices.Equal(after, before) {
		t.Errorf("the entries were %v, and are %v", before, after)
	}
	endIntact(t, chats...)
	quiet := time.Now()
	time.Sleep(timeout - time.Second)
	if left := g.entries(); len(left) != len(chats) && time.Since(quiet) < timeout-500*time.Millisecond {
		t.Errorf("only %v are left", left)
	}
	labtest.Eventually(t, 3*time.Second, func() error {
		if left := g.entries(); len(left) > 0 {
			return fmt.Errorf("%v have not expired", left)
		}
		return nil
	})
	t.Logf("the entries were gone %v after the last packet", time.Since(quiet).Round(10*time.Millisecond))
	for _, ch := range chats {
		_, _ = ch.ends[1].Write(make([]byte, 16))
	}
	time.Sleep(100 * time.Millisecond)
	endIntact(t, chats...) // so none of those has come in
}

func TestLostConntrackEventsLeakNothing(t *testing.T) {
	fast(t)
	t.Parallel()
	g := newFirewalled(t, plainRules).start("")
	doomed := []*chat{g.outward("udp", lab.Right4, 443).chat(t), g.outward("udp", lab.Right6, 443).chat(t)}
	// From then on they are assured, and braid trusts them until conntrack announces their end.
	assured := time.After(3 * time.Second)
	spared := g.outward("tcp", lab.Right4, 444).chat(t)
	var others strings.Builder
	for i := range 30_000 {
		fmt.Fprintf(&others, "-I -p udp -s 198.19.0.1 -d 198.19.0.2 --sport %d --dport 9 -t 60 -u SEEN_REPLY,ASSURED\n", i+1)
	}
	g.sh(noNew + "; conntrack -R " + writeFile(t, "entries", others.String()))
	awaitFlowing(t, spared)
	<-assured
	g.awaitCarried(append(doomed, spared)...)
	check(t, g.Cmd.Process.Signal(syscall.SIGSTOP))
	_, err := try(g.Router, "conntrack -D -s 198.19.0.1 >/dev/null; conntrack -D -p udp --dport 443; conntrack -D -f ipv6 -p udp || true")
	check(t, g.Cmd.Process.Signal(syscall.SIGCONT))
	check(t, err)
	cutWithinASecond(t, doomed...)
	if g.metrics().sum("braid_conntrack_overruns_total") == 0 {
		t.Error("no event was lost")
	}
	for _, ch := range doomed {
		ch.abort()
	}
	awaitFlowing(t, spared)
	g.awaitCarried(spared)
}

func TestAFullTableLeavesNewConnectionsToLinux(t *testing.T) {
	fast(t)
	t.Parallel()
	g := newFirewalled(t, plainRules).start("connections: 4\ngeneric_xdp: true")
	first := g.chats(443)
	g.awaitCarried(first...)
	late := g.chats(444)
	awaitFlowing(t, late...)
	endIntact(t, late...)
	g.awaitCarried(first...)
	if m := g.metrics(); m.sum("braid_punted_packets_total", "connection_table_full") < 80 || m.sum("braid_connection_table_refusals_total") == 0 ||
		m.sum("braid_connection_table_entries") != 4 || m.sum("braid_connection_table_capacity") != 4 {
		t.Error("the status is not as expected")
	}
	// A connection that closes gives its place up.
	endIntact(t, first...)
	first[0].abort()
	g.awaitMetric(3, "braid_connection_table_entries")
	g.carriesChat(g.portForward(), "198.18.1.2")
}

func TestCarriedConnectionsOutlastAFlood(t *testing.T) {
	fast(t)
	g := newFirewalled(t, plainRules).start("connections: 200")
	chats := g.chats(443)
	g.awaitCarried(chats...)
	// From inside come connections that are long enough to be reported, and from outside strays.
	var floods [2][][]byte
	for i := range 15_000 {
		port := fmt.Sprint(":", 1024+i)
		out := frames.Spec{SrcMAC: lab.MAC("a0"), DstMAC: lab.MAC("r0"), Src: "198.18.0.9" + port, Dst: "198.19.0.1:9"}.Bytes()
		floods[0] = append(floods[0], out, out, out, out)
		floods[1] = append(floods[1], frames.Spec{SrcMAC: lab.MAC("b0"), DstMAC: lab.MAC("r1"), Src: "198.18.1.2:9", Dst: "198.18.1.1" + port}.Bytes())
	}
	g.sh(`ip route add 198.19.0.1 via 198.18.1.2; nft add counter inet gateway slow
		for end in sport dport; do nft insert rule inet gateway forward th $end 443 counter name slow; done`)
	left, right := tap(t, g.Left, "a0"), tap(t, g.Right, "b0")
	undisturbed(t, func() error {
		g.sh("conntrack -D -s 198.18.0.9 || true")
		awaitFlowing(t, chats...)
		g.awaitCarried(chats...)
		g.sh("nft reset counter inet gateway slow")
		lost := func() (n int64) {
			for _, ch := range chats {
				n += ch.sent[0].Load() + ch.sent[1].Load() - ch.received[0].Load() - ch.received[1].Load()
			}
			return n
		}
		before, start := lost(), time.Now()
		for i, stray := range floods[1] {
			for _, frame := range floods[0][4*i:][:4] {
				left.send(t, frame)
			}
			right.send(t, stray)
			time.Sleep(time.Until(start.Add(time.Duration(i/16*16) * 60 * time.Microsecond)))
		}
		took := time.Since(start)
		awaitFlowing(t, chats...)
		slow := g.sh("nft list counter inet gateway slow")
		t.Logf("30,000 new connections in %v; missing %d; %s", took, lost()-before, strings.Join(strings.Fields(slow), " "))
		if lost()-before > 8 || !strings.Contains(slow, "packets 0 ") {
			return errors.New("the carried connections suffered")
		}
		return nil
	})
	if m := g.metrics(); m.sum("braid_connection_table_refusals_total") == 0 || m.sum("braid_punted_packets_total") < 10_000 {
		t.Error("that was no flood")
	}
}

func TestConnectionsSurviveStopAndKill(t *testing.T) {
	fast(t)
	t.Parallel()
	// Without loose, conntrack takes up no TCP connection that it has lost track of.
	g := newFirewalled(t, plainRules+"echo 0 >/proc/sys/net/netfilter/nf_conntrack_tcp_loose")
	chats, bulk := g.chats(443), g.portForward().connect(t)
	g.sh(noNew)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		g.start("").awaitCarried(chats...)
		// This leaves the window that Linux last saw far behind.
		pour(t, bulk[0], bulk[1], 16<<20)
		if err := g.Stop(signal); signal == syscall.SIGTERM {
			check(t, err)
		}
		before := kernelForwarded(t, g.Router)
		awaitFlowing(t, chats...)
		pour(t, bulk[0], bulk[1], 1<<20)
		pour(t, bulk[1], bulk[0], 1<<20)
		if kernelForwarded(t, g.Router) < before+80 {
			t.Errorf("%v: Linux has not taken over", signal)
		}
	}
}

func TestTrackingFollowsTheRules(t *testing.T) {
	fast(t)
	t.Parallel()
	labtest.Tools(t, "iptables-legacy")
	g := newFirewalled(t, "").start("")
	awaitTracking := func(want bool) {
		t.Helper()
		labtest.Eventually(t, 5*time.Second, func() error {
			if (g.status().Firewall != nil) != want {
				return fmt.Errorf("tracking is not %v:\n%s", want, g.ask("status"))
			}
			return nil
		})
	}
	chats := g.chats(443)
	g.awaitCarried(chats...)
	awaitTracking(false)

	// First rules without conntrack, and then with it.
	doomed := g.outward("udp", lab.Right6, 23).chat(t)
	g.sh("nft 'add table inet f; add chain inet f c { type filter hook forward priority 0; }; add rule inet f c udp dport 23 drop; add rule inet f c udp sport 23 drop'")
	cutWithinASecond(t, doomed)
	doomed.abort()
	awaitTracking(true)
	g.awaitCarried(chats...)
	g.sh("nft add rule inet f c ct state invalid counter")
	awaitFlowing(t, chats...)
	g.awaitCarried(chats...)
	if n := len(g.entries()); n != len(chats) {
		t.Errorf("conntrack has met %d connections", n)
	}
	g.sh("nft flush ruleset")
	awaitTracking(false)
	awaitLog(t, g.router, "no longer following a firewall")

	// braid cannot read legacy iptables, so all is left to Linux while that has rules.
	doomed = g.outward("udp", lab.Right4, 23).chat(t)
	g.sh("iptables-legacy -A FORWARD -p udp -m multiport --ports 23 -j DROP")
	cutWithinASecond(t, doomed)
	doomed.abort()
	g.awaitLeft(chats...)
	contains(t, g.ask("status"), "All transit traffic is left to Linux", "iptables-legacy chain FORWARD")
	contains(t, g.ask("trace -n 1"), "firewall_unreadable", "iptables-nft")
	g.awaitMetric(1, "braid_firewall_unreadable")
	g.sh("iptables-legacy -F")
	awaitTracking(false)
	g.awaitCarried(chats...)
	endIntact(t, chats...)
}

func TestRulesThatSeeEveryPacketKeepWorking(t *testing.T) {
	fast(t)
	t.Parallel()
	g := newFirewalled(t, plainRules+`nft -f - <<END
		table inet each {
			chain marks {
				type filter hook prerouting priority mangle
				udp dport 1002 meta mark set 7
			}
			chain limits {
				type filter hook forward priority -10
				udp dport 1000 limit rate over 1/hour burst 40 packets drop
				udp dport 1001 quota over 1788 bytes drop
			}
		}
END
		ip route add 198.19.8.8 via 198.18.0.2; ip rule add fwmark 7 table 7; ip route add 198.19.8.8 via 198.18.1.2 table 7`).start("")
	sh(t, g.Right, "ip addr add 198.19.8.8/32 dev lo")
	var chats []*chat
	for port, to := range []netip.Addr{lab.Right4, lab.Right4, netip.MustParseAddr("198.19.8.8")} {
		chats = append(chats, g.outward("udp", to, 1000+uint16(port)).chat(t))
	}
	limited, rationed, marked := chats[0], chats[1], chats[2]
	for range 6 {
		awaitFlowing(t, marked)
	}
	for port, why := range []string{"limits the rate", "quota", "marks packets"} {
		contains(t, g.ask(fmt.Sprint("trace -n 1 --dst-port ", 1000+port)), "firewall_per_packet_rule", `table "inet each"`, why)
	}
	program, err := os.Executable()
	check(t, err)
	report, _ := try(g.Router, program+" doctor --port r0 --port r1")
	contains(t, report, `chain "limits" of table "inet each" limits the rate`, "quota", `chain "marks" of table "inet each" marks packets`)
	g.awaitMetric(0, "braid_dropped_packets_total")
	endIntact(t, marked)
	// The packet that opened each chat has 28 bytes, and the others have 44.
	if a, b := limited.received[0].Load(), rationed.received[0].Load(); a != 39 || b != 40 || rationed.sent[0].Load() < 50 {
		t.Errorf("%d packets passed the limit, and %d the quota", a, b)
	}
	limited.abort()
	rationed.abort()
	g.carriesChat(g.outward("udp", lab.Right4, 443), "198.18.1.1")
}

func TestAReloadTurnsTheBypassOnAndOff(t *testing.T) {
	fast(t)
	t.Parallel()
	g := newFirewalled(t, plainRules).start("")
	unsolicited := call{g.Right, g.Left, "udp", "198.18.0.2:81", "198.18.0.2:81"}
	obeys := func() {
		t.Helper()
		if got := unsolicited.outcome(t, 100*time.Millisecond); got != "blocked" {
			t.Errorf("unsolicited traffic: %s", got)
		}
		g.carriesChat(g.outward("tcp", lab.Right4, 443), "198.18.1.1")
	}
	obeys()
	g.reconfigure("bypass_host_policy: true")
	awaitLog(t, g.router, "bypasses the host's firewall")
	g.carriesChat(g.outward("tcp", lab.Right4, 25), "198.18.0.2")
	intruder := unsolicited.chat(t)
	g.awaitCarried(intruder)
	if g.status().Firewall != nil {
		t.Error("the status is not as expected")
	}
	// The inside end is silent, as its packets would make a connection of this.
	check(t, intruder.ends[1].SetWriteDeadline(time.Now()))
	time.Sleep(20 * time.Millisecond)
	g.reconfigure("")
	cutWithinASecond(t, intruder)
	intruder.abort()
	obeys()
}

func TestStatusTopAndMetricsShowConnections(t *testing.T) {
	fast(t)
	t.Parallel()
	g := newFirewalled(t, plainRules+"nft insert rule inet gateway forward meta l4proto udp ct original proto-dst 444 log").start("")
	chats, logged := g.chats(443), g.outward("udp", lab.Right4, 444).chat(t)
	g.awaitMetric(4, "braid_connections", `carrier="braid"`)
	g.awaitMetric(1, "braid_connections", `carrier="linux"`, "firewall_per_packet_rule")
	contains(t, g.ask("status"), "firewall: 4 connections carried, 5 of 1048576 places in use", "took the fast path", "connections left to Linux: firewall_per_packet_rule  1")
	endIntact(t, logged)
	g.awaitCarried(chats...)
	var snapshots [2]telemetry.Snapshot
	for i := range snapshots {
		awaitFlowing(t, chats...)
		snapshots[i] = g.status()
	}
	contains(t, strings.Join(top.Render(snapshots[0], snapshots[1], 80, 24), "\n"), "connections carried 4 of 5   fast path 100.0% of packets")
	before := g.metrics().sum("braid_firewall_changes_total")
	g.sh(noNew)
	labtest.Eventually(t, 5*time.Second, func() error {
		if g.metrics().sum("braid_firewall_changes_total") == before {
			return errors.New("the change is not counted")
		}
		return nil
	})
	sh(t, g.Left, "ping -c1 -W0.1 198.18.1.2 || true")
	g.awaitMetric(1, "braid_punted_packets_total", "not_tcp_or_udp")
}
