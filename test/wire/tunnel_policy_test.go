package wire_test

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

func TestABypassKeepsABranchsOwnTrafficLocal(t *testing.T) {
	overlaps(t)
	const everything = `[198.18.0.0/21, "2001:db8::/45"]`
	n := newInternet(t, 4, 2)
	a := n.sites[0]
	// The branch's second network is 4.
	second, err := lab.NewHost()
	check(t, err)
	t.Cleanup(second.Close)
	check(t, lab.Attach(lab.End{Host: second, Name: "c0"}, lab.End{Host: a.gateway, Name: "r2"}, 4, 1))
	check(t, a.gateway.Forward())
	own := networksOf(0, 4)
	tunnel := "tunnels:\n" + n.tunnel(0, 1, own, everything)
	b := n.start(1, "tunnels:\n"+n.tunnel(1, 0, everything, own))
	n.start(0, tunnel, "--port", "r2")
	n.reaches(a.host, 1, 2)
	// Without a bypass, the head office sends the traffic back.
	contains(t, sh(t, a.host, "ping -c1 -W5 198.18.4.2"), "ttl=61")
	contains(t, sh(t, a.host, "ping -c1 -W5 2001:db8:4::2"), "ttl=61")

	config := n.configure(0, tunnel+fmt.Sprintf(`classes:
  - {name: no-telnet, match: {dst_port: 23}, action: drop}
  - {name: local, match: {src: %s, dst: %[1]s}, action: bypass}
`, own))
	out, err := self("check " + config).CombinedOutput()
	check(t, err)
	if contains(t, string(out), "action  bypass"); strings.Contains(string(out), "arning") {
		t.Errorf("check warns:\n%s", out)
	}
	a.ask("reload")
	before := b.settle().sum("braid_rx_packets_total")
	n.reaches(a.host, 4, 1)
	for _, family := range families {
		n.talks(a.host, "", second, on(family, 4, 2))
		n.talks(a.gateway, "", second, on(family, 4, 2))
		contains(t, sh(t, a.host, "ping -c1 -t1 -W3 "+on(family, 4, 2)+" || true"), "exceeded")
		sh(t, a.host, "bash -c 'echo >/dev/udp/"+on(family, 4, 2)+"/23'")
	}
	if b.settle().sum("braid_rx_packets_total") != before || a.dropped("filter") != 2 || a.settle().sum("braid_class_tx_packets_total", `"local"`) < 500 {
		t.Errorf("the local traffic went the wrong way:\n%s", a.ask("status"))
	}
	n.reaches(second, 1, 2)
	n.reaches(b.host, 4, 2)
}

func TestTunnelTrafficObeysTheHostsSysctls(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 6, 2)
	a, b := n.startPair("")
	// await sends until the gateway drops for a reason. Linux does not announce every sysctl.
	await := func(from *lab.Host, ping, reason string) {
		t.Helper()
		before := a.dropped(reason)
		labtest.Eventually(t, patience(), func() error {
			if _, err := try(from, "ping -c1 -W0.05 "+ping); err == nil || a.dropped(reason) == before {
				return fmt.Errorf("ping %s is not dropped as %s", ping, reason)
			}
			return nil
		})
	}
	// This address is in the tunnel's networks, but the route to it is by the uplink.
	sh(t, a.host, "ip addr add 198.18.0.200/24 dev a0")
	sh(t, a.host, "ping -c1 -W5 -I 198.18.0.200 198.18.1.2")
	sh(t, a.gateway, "ip route add 198.18.0.200 via 198.18.10.1; sysctl -w net.ipv4.conf.all.rp_filter=1")
	await(a.host, "-I 198.18.0.200 198.18.1.2", "tunnel_martian")
	n.reaches(a.host, 1, 2)
	n.reaches(b.host, 0, 1)

	sh(t, a.gateway, "sysctl -w net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0")
	for _, family := range families {
		await(a.host, on(family, 1, 2), "tunnel_forwarding_off")
		await(b.host, on(family, 0, 2), "tunnel_forwarding_off")
	}
	n.reaches(b.host, 0, 1)
}

func TestAClassInspectsTunnelTrafficBothWays(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 4, 2)
	a, b := n.startPair(`classes: [{name: watched, match: {protocol: [icmp, icmpv6, tcp]}, stages: [{inspect: {patterns: [evil], action: drop}}]}]`)
	for _, family := range families {
		n.talks(a.host, "", b.host, on(family, 1, 2))
		contains(t, sh(t, a.host, "ping -c1 -W3 "+on(family, 1, 2)), "ttl=62")
		contains(t, sh(t, b.host, "ping -c1 -W3 "+on(family, 0, 2)), "ttl=62")
		contains(t, sh(t, b.host, "ping -c1 -t2 -W3 "+on(family, 0, 2)+" || true"), "exceeded")
	}
	n.reaches(b.host, 0, 1)
	arrived := tap(t, a.host, "a0")
	n.silent(a.host, "-p6576696c 198.18.1.2", "-p6576696c 2001:db8:1::2")
	n.silent(b.host, "-p6576696c 198.18.0.2", "-p6576696c 2001:db8::2")
	if got, frames := a.dropped("inspect"), arrived.received(); got != 4 || len(frames) > 0 {
		t.Errorf("%v of 4 pings were dropped, and %d frames reached the host", got, len(frames))
	}
}

// The rules let site 0 connect to site 1 but for one port, and site 1 to one port of site 0.
const tunnelFirewall = `nft -f - <<END
table inet filter {
	chain forward {
		type filter hook forward priority 0; policy drop;
		ct state established,related accept
		iifname r0 tcp dport 2323 drop
		iifname r0 accept
		ip saddr 198.18.1.0/24 tcp dport 8080 accept
		ip6 saddr 2001:db8:1::/64 tcp dport 8080 accept
	}
	chain post {
		type nat hook postrouting priority 100;
		%s
		oifname r1 masquerade
	}
}
END`

const exemptFromNAT = "ip daddr 198.18.1.0/24 accept; ip6 daddr 2001:db8:1::/64 accept"

func TestATunnelBesideAFirewall(t *testing.T) {
	overlaps(t)
	labtest.Tools(t, "nft")
	n := newInternet(t, 4, 2)
	sh(t, n.sites[0].gateway, fmt.Sprintf(tunnelFirewall, exemptFromNAT))
	a, b := n.startPair("")
	for _, family := range families {
		near, far := on(family, 0, 2), on(family, 1, 2)
		for _, c := range []struct {
			from, to       *branch
			source, target string
			passes         bool
		}{
			{a, b, near, "[" + far + "]:80", true}, {b, a, far, "[" + near + "]:8080", true},
			{a, b, near, "[" + far + "]:2323", false}, {b, a, far, "[" + near + "]:80", false},
		} {
			if !c.passes {
				if _, err := n.echo(c.from.host, "", c.to.host, c.target, 1, 150*time.Millisecond); err == nil {
					t.Errorf("the firewall let a connection to %s through", c.target)
				}
				continue
			}
			linux, sent := kernelForwarded(t, a.gateway), a.metrics().sum("braid_tx_packets_total")
			seen, err := n.echo(c.from.host, "", c.to.host, c.target, 8<<20, patience())
			check(t, err)
			linux, sent = kernelForwarded(t, a.gateway)-linux, a.metrics().sum("braid_tx_packets_total")-sent
			if t.Logf("to %s: Linux forwarded %d of %.0f packets", c.target, linux, sent); seen != c.source || float64(linux) > sent/2 {
				t.Errorf("%s saw %s\n%s", c.target, seen, a.ask("status"))
			}
		}
		contains(t, sh(t, a.host, "ping -c1 -W3 "+far), "ttl=62")
		contains(t, sh(t, a.host, "ping -n -c1 -t1 -W3 "+far+" || true"), "From "+on(family, 0, 1))
		contains(t, sh(t, a.host, "ping -n -c1 -t2 -W3 "+far+" || true"), "From "+on(family, 1, 1))
	}
	n.silent(b.host, "198.18.0.2", "2001:db8::2")
	n.usesItsTunnel()
	if leaked := n.cleartext(); len(leaked) > 0 {
		t.Errorf("cleartext: %q", leaked)
	}
	// The rest is translated as ever.
	for _, family := range families {
		if seen := n.talks(a.host, "", n.middle, on(family, 11, 1)); seen != on(family, 10, 2) {
			t.Errorf("the internet saw %s", seen)
		}
	}
	for _, frame := range n.cleartext() {
		if !strings.Contains(frame, "->198.18.11.1 ") && !strings.Contains(frame, "->2001:db8:11::1 ") {
			t.Fatalf("cleartext: %s", frame)
		}
	}
}

func TestMasqueradeTakesNothingPastATunnel(t *testing.T) {
	overlaps(t)
	labtest.Tools(t, "nft")
	n := newInternet(t, 4, 2)
	a := n.sites[0]
	sh(t, a.gateway, fmt.Sprintf(tunnelFirewall, ""))
	n.start(0, n.pair(0))
	b := n.start(1, n.pair(1))
	n.silent(a.host, "198.18.1.2", "2001:db8:1::2", "-s3000 198.18.1.2", "-s3000 2001:db8:1::2", "-R 198.18.1.2")
	n.silent(a.gateway, "-I 198.18.0.1 198.18.1.2", "-I 2001:db8::1 2001:db8:1::2")
	for _, family := range families {
		sh(t, a.host, "bash -c 'exec 3>/dev/udp/"+on(family, 1, 2)+"/9; for i in 1 2 3 4 5; do echo >&3; sleep 0.01; done'")
		if _, err := n.echo(a.host, "", b.host, "["+on(family, 1, 2)+"]:80", 1, 150*time.Millisecond); err == nil {
			t.Error("a translated connection went through")
		}
		// Linux does not translate a connection that comes in.
		_, err := n.echo(b.host, "", a.host, "["+on(family, 0, 2)+"]:8080", 1<<20, patience())
		check(t, err)
	}
	if a.dropped("esp_policy") < 14 {
		t.Error(a.ask("status"))
	}

	// Linux cannot be asked about a packet that it would send by another link.
	sh(t, a.gateway, "ip route add 198.18.1.0/24 via 198.18.0.2; ip route add 2001:db8:1::/64 via 2001:db8::2")
	labtest.Eventually(t, patience(), func() error {
		if n.silent(a.host, "198.18.1.2", "2001:db8:1::2"); a.dropped("tunnel_unroutable") < 2 {
			return errors.New(a.ask("status"))
		}
		return nil
	})
}

func TestATunnelsUplinkGetsAShaper(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 4, 2)
	a, b := n.startPair("")
	optional(t, a.gateway, "tc qdisc add dev r1 root tbf rate 200mbit burst 64k latency 50ms")
	labtest.Eventually(t, patience(), func() error {
		if n.reaches(a.host, 1, 2); a.settle().sum("braid_punted_packets_total", `"tc"`) == 0 {
			return fmt.Errorf("braid sends past the qdisc")
		}
		return nil
	})
	before := a.settle().sum("braid_tx_packets_total", `"r1"`)
	for _, family := range families {
		n.talks(a.host, "", b.host, on(family, 1, 2))
		contains(t, sh(t, b.host, "ping -c1 -t2 -W3 "+on(family, 0, 2)+" || true"), "exceeded")
	}
	n.usesItsTunnel()
	if past := a.settle().sum("braid_tx_packets_total", `"r1"`) - before; past > 0 {
		t.Errorf("%v packets went past the qdisc", past)
	}
}

func TestTunnelTrafficMeetsTheTCFilters(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 4, 2)
	a, b := n.startPair("")
	// Each link's filter drops the pings that have a traffic class.
	for _, link := range []string{"r0", "r1"} {
		optional(t, a.gateway, fmt.Sprintf(`tc qdisc replace dev %s clsact
			tc filter add dev %[1]s ingress protocol ip bpf da bytecode '5,48 0 0 23,21 0 2 1,48 0 0 15,22 0 0 0,6 0 0 0'
			tc filter add dev %[1]s ingress protocol ipv6 bpf da bytecode '6,48 0 0 20,21 0 3 58,48 0 0 15,116 0 0 4,22 0 0 0,6 0 0 0'`, link))
	}
	for _, from := range []int{0, 1} {
		labtest.Eventually(t, patience(), func() error {
			if _, err := try(n.sites[from].host, "ping -c1 -W0.1 -Q2 "+on(4, 1-from, 2)); err == nil {
				return errors.New("braid forwards past a filter")
			}
			return nil
		})
	}
	for _, family := range families {
		n.talks(a.host, "", b.host, on(family, 1, 2))
		contains(t, sh(t, a.host, "ping -c1 -W3 "+on(family, 1, 2)), "ttl=62")
		contains(t, sh(t, b.host, "ping -c1 -W3 "+on(family, 0, 2)), "ttl=62")
	}
	n.silent(a.host, "-Q2 198.18.1.2", "-Q2 2001:db8:1::2")
	n.silent(b.host, "-Q2 198.18.0.2", "-Q2 2001:db8::2")
}

func TestGuestATunnelsUplinkIsAVLAN(t *testing.T) {
	labtest.Long(t)
	n := newInternet(t, 6, 2)
	a, b := n.sites[0], n.sites[1]
	optional(t, a.gateway, "ip link add link r1 name wan type vlan id 7")
	sh(t, n.middle, "ip link add link m0 name wan type vlan id 7")
	sh(t, a.gateway, `ip addr flush dev r1 scope global; ip link set wan up; ip addr add 198.18.10.2/24 dev wan; ip addr add 2001:db8:10::2/64 dev wan nodad
		ip route replace default via 198.18.10.1 dev wan; ip -6 route replace default via 2001:db8:10::1 dev wan`)
	sh(t, n.middle, `ip addr flush dev m0 scope global; ip link set wan up; ip addr add 198.18.10.1/24 dev wan; ip addr add 2001:db8:10::1/64 dev wan nodad
		ip route replace 198.18.0.0/24 via 198.18.10.2; ip route replace 2001:db8::/64 via 2001:db8:10::2 dev wan`)
	// Linux is the peer.
	for site, directions := range [][]string{{"in", "fwd"}, {"out"}} {
		ends := fmt.Sprintf("src %s dst %s", on(6, 10+site, 2), on(6, 11-site, 2))
		script := fmt.Sprintf("ip xfrm state add %s proto esp spi 0x1%d%d mode tunnel flag af-unspec aead 'rfc4106(gcm(aes))' 0x%s 128\n", ends, site, 1-site, keyOf(site, 1-site))
		for _, direction := range directions {
			for _, inner := range []string{"src 198.18.%d.0/24 dst 198.18.%d.0/24", "src 2001:db8:%d::/64 dst 2001:db8:%d::/64"} {
				script += fmt.Sprintf("ip xfrm policy add "+inner+" dir %s tmpl %s proto esp mode tunnel\n", site, 1-site, direction, ends)
			}
		}
		optional(t, b.gateway, script)
	}
	n.start(0, n.pair(0))
	n.reaches(b.host, 0, 2)
	n.reaches(b.host, 0, 1)
	for _, family := range families {
		n.talks(a.gateway, on(family, 0, 1), b.host, on(family, 1, 2))
		contains(t, sh(t, b.host, "ping -n -c1 -t2 -W10 "+on(family, 0, 2)+" || true"), "From "+on(family, 0, 1)+" ")
	}
	// Linux must fragment the encrypted packet for an IPv4 packet that allows it.
	sh(t, b.gateway, "ip route add 2001:db8:10::2 via 2001:db8:11::1 mtu 1280")
	sh(t, b.host, "ping -c1 -W10 -Mdont -s1350 198.18.0.2")
	if a.dropped("fragment_held") == 0 {
		t.Error(a.ask("status"))
	}
	_ = a.Stop(syscall.SIGKILL)
	n.silent(a.gateway, "-I 198.18.0.1 198.18.1.2", "-I 2001:db8::1 2001:db8:1::2")
	if succeeds(t, a.gateway, self("detach --port r0 --port r1")); a.hasFilter("wan") {
		t.Error("the filter is still there")
	}
}
