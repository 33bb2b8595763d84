package wire_test

import (
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// usesItsTunnel checks the traffic from and to site 0's gateway, at its inside addresses.
func (n *internet) usesItsTunnel() {
	n.t.Helper()
	a, b := n.sites[0], n.sites[1]
	n.reaches(b.host, 0, 1)
	for _, family := range families {
		own := on(family, 0, 1)
		for _, far := range []string{on(family, 1, 2), on(family, 1, 1)} {
			sh(n.t, a.gateway, fmt.Sprintf("ping -c1 -W10 -I %s %s", own, far))
		}
		n.talks(a.gateway, own, b.host, on(family, 1, 2))
		n.talks(b.host, "", a.gateway, own)
		n.talks(b.gateway, on(family, 1, 1), a.gateway, own)
	}
}

func TestAGatewayUsesItsOwnTunnel(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 4, 2)
	a, _ := n.startPair("")
	n.usesItsTunnel()
	for _, family := range families {
		// Linux cuts these up for its link, which is wider than the tunnel.
		labtest.Eventually(t, 3*time.Second, func() error {
			_, err := try(a.gateway, fmt.Sprintf("ping -c1 -W0.2 -s4000 -I %s %s", on(family, 0, 1), on(family, 1, 2)))
			return err
		})
	}
	// The inside address is as closed to cleartext as the hosts behind it.
	sh(t, n.middle, "ip addr add 198.18.1.9/32 dev lo; ip addr add 2001:db8:1::9/128 dev lo nodad")
	n.silent(n.middle, "-I 198.18.1.9 198.18.0.1", "-I 2001:db8:1::9 2001:db8::1")
	if got := a.dropped("esp_cleartext"); got != 2 {
		t.Errorf("%v of 2 forged pings were dropped", got)
	}
	// A program that names no source gets the uplink's address, unless the route has another.
	sh(t, a.gateway, "ip route add 198.18.1.0/24 via 198.18.10.1 src 198.18.0.1; ip route add 2001:db8:1::/64 via 2001:db8:10::1 src 2001:db8::1")
	n.reaches(a.gateway, 1, 2)
}

func TestAGatewaysOwnTrafficFailsClosed(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 4, 2)
	a, b := n.startPair("")
	own := []string{"-I 198.18.0.1 198.18.1.2", "-I 2001:db8::1 2001:db8:1::2"}
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		pings := background(t, a.gateway, "sh", "-c", "exec ping -q -i0.002 -w20 "+own[0])
		_ = a.Stop(signal)
		n.silent(a.gateway, own...)
		n.silent(a.host, "198.18.1.2", "2001:db8:1::2")
		n.start(0, n.pair(0))
		sh(t, a.gateway, "ping -c1 -w10 "+own[0]+"; ping -c1 -w10 "+own[1])
		_ = pings.Stop(syscall.SIGINT)
	}
	_ = a.Stop(syscall.SIGKILL)
	if leaked := n.cleartext(); len(leaked) > 0 {
		t.Fatalf("cleartext: %q", leaked)
	}

	sh(t, n.middle, "ip addr add 198.18.1.9/32 dev lo; ip addr add 2001:db8:1::9/128 dev lo nodad")
	echoes := func() string { return sh(t, a.gateway, "nstat -asz IcmpInEchos Icmp6InEchos") }
	before := echoes()
	if n.silent(n.middle, "-I 198.18.1.9 198.18.0.1", "-I 2001:db8:1::9 2001:db8::1"); echoes() != before {
		t.Error("forged cleartext has reached the inside address")
	}

	// The uplink's own address is not locked out, and neither is one that comes while the guard is alone.
	sh(t, a.gateway, "ip addr add 198.18.10.7/24 dev r1; ip addr add 2001:db8:10::7/64 dev r1 nodad")
	for _, host := range []int{2, 7} {
		n.reaches(n.middle, 10, host)
		for _, family := range families {
			_, err := n.echo(n.middle, "", a.gateway, netip.AddrPortFrom(netip.MustParseAddr(on(family, 10, host)), 0).String(), 1000, patience())
			check(t, err)
		}
	}
	for _, frame := range n.cleartext() {
		if !strings.HasPrefix(frame, "198.18.10.") && !strings.HasPrefix(frame, "2001:db8:10:") {
			t.Errorf("cleartext: %s", frame)
		}
	}

	succeeds(t, a.gateway, self("detach --port r0 --port r1"))
	n.silent(a.gateway, own...)
	if leaked := n.cleartext(); a.hasFilter("r1") || len(leaked) != 2 || b.dropped("esp_cleartext") != 2 {
		t.Errorf("after detach, these left: %q", leaked)
	}
}

func TestAConfigWithoutTunnelsRemovesTheFilter(t *testing.T) {
	overlaps(t)
	const filterOnly = "classes: [{name: no-telnet, match: {dst_port: 23}, action: drop}]\n"
	n := newInternet(t, 6, 2)
	a := n.start(0, n.pair(0))
	expect := func(when string, filter bool) {
		t.Helper()
		if a.hasFilter("r1") != filter || a.hasFilter("r0") {
			t.Errorf("%s, the uplink has the filter: %v, and the other port: %v", when, a.hasFilter("r1"), a.hasFilter("r0"))
		}
	}
	expect("at the start", true)
	n.configure(0, filterOnly)
	a.ask("reload")
	expect("after a reload without tunnels", false)
	n.configure(0, n.pair(0))
	a.ask("reload")
	expect("after a reload with a tunnel", true)
	b := n.start(1, n.pair(1))
	n.reaches(b.host, 0, 1)
	a.stop()
	expect("after a stop", true)
	n.start(0, "tunnels:\n"+n.tunnel(0, 1, "any", "any"))
	sh(t, a.gateway, "ip addr add fe80::2/64 dev r1 nodad")
	sh(t, n.middle, "ip addr add fe80::1/64 dev m0 nodad; ping -c1 -W5 fe80::2%m0; ping -c1 -W5 2001:db8:10::2")
	if answers := n.cleartext(); len(answers) != 2 {
		t.Errorf("a tunnel for everything spares the link and its own end, but these left: %q", answers)
	}
	a.stop()
	n.start(0, filterOnly)
	expect("after a start without tunnels", false)
}

func TestAServiceUsesItsTunnelAndDetaches(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 4, 2)
	a, config := n.sites[0], n.configure(0, n.pair(0))
	check(t, filepath.WalkDir(a.dir, func(path string, _ fs.DirEntry, _ error) error { return os.Chown(path, serviceUser(), 0) }))
	b := n.start(1, n.pair(1))
	a.router = startService(t, a.gateway, "--config "+config)
	n.reaches(a.host, 1, 2)
	_ = a.Stop(syscall.SIGKILL)
	n.silent(a.gateway, "-I 198.18.0.1 198.18.1.2")
	a.router = startService(t, a.gateway, "--config "+config)
	n.usesItsTunnel()
	contains(t, sh(t, b.host, "ping -c1 -W5 -t2 198.18.0.2 || true"), "From 198.18.0.1 ")
	if a.settle().sum("braid_punted_packets_total", `"tc"`) > 0 || strings.Contains(a.Output(), "level=ERROR") {
		t.Error("braid takes its own filter for another's, or has logged an error")
	}
	a.stop()
	if succeeds(t, a.gateway, asService(t, "detach --port r0 --port r1")); a.hasFilter("r1") {
		t.Error("the filter is still there")
	}
}

func TestErrorsGoBackThroughTheTunnel(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 6, 2)
	// Site 1 also claims the networks of a site 5, to which it has no route.
	a := n.start(0, "tunnels:\n"+n.tunnel(0, 1, networksOf(0), networksOf(1, 5)), "--always-spread")
	b := n.sites[1]
	sh(t, b.gateway, "ip route add unreachable 198.18.5.0/25; ip route add unreachable 2001:db8:5::/120; ip route add throw 198.18.5.128/25; ip route add throw 2001:db8:5::200/120")
	n.start(1, "tunnels:\n"+n.tunnel(1, 0, networksOf(1, 5), networksOf(0)))
	n.reaches(a.host, 1, 2)
	noHost := sh(t, a.host, "ping -n -c1 -W5 198.18.1.77 & ping -n -c1 -W5 2001:db8:1::77 & wait")
	for i, family := range families {
		ping := func(args string) string { return sh(t, a.host, "ping -n -c1 -W3 "+args+" 2>&1 || true") }
		gateway, far := "From "+on(family, 1, 1)+" ", on(family, 1, 2)
		contains(t, noHost, gateway, []string{"Host Unreachable", "Address unreachable"}[i])
		// This is what traceroute does.
		contains(t, ping("-t1 "+far), "From "+on(family, 0, 1)+" ", "exceeded")
		contains(t, ping("-t2 "+far), gateway, "exceeded")
		contains(t, ping("-t3 "+far), " bytes from "+far)
		for _, host := range []int{9, 209} {
			contains(t, ping(on(family, 5, host)), []string{"Net Unreachable", "No route"}[i])
		}
	}

	// The host still offers an MSS for 1500 bytes.
	sh(t, b.gateway, "ip route add 198.18.1.2 dev r0 mtu 1300; ip route add 2001:db8:1::2 dev r0 mtu 1300")
	for _, family := range families {
		far := on(family, 1, 2)
		labtest.Eventually(t, 3*time.Second, func() error {
			if out, _ := try(a.host, "ping -n -c1 -W1 -Mdo -s1300 "+far); !strings.Contains(out, "From "+on(family, 1, 1)+" ") || !strings.Contains(out, "1300") {
				return fmt.Errorf("no error names the MTU: %s", out)
			}
			return nil
		})
		sh(t, a.host, fmt.Sprintf("ip -%d route flush cache", family))
		n.talks(a.host, "", b.host, far)
		contains(t, sh(t, a.host, "ip route get "+far), "mtu 1300")
	}
	sh(t, a.host, "ip route flush cache; ping -c1 -W3 -Mdont -s1350 198.18.1.2")
}

func TestAHubCarriesOneSpokesTrafficToAnother(t *testing.T) {
	overlaps(t)
	n := newInternet(t, 4, 3)
	// One spoke's tunnel is over IPv4, and the other's over IPv6.
	var spokes [2]*branch
	config := "classes: [{name: no-telnet, match: {dst_port: 23}, action: drop}, {name: tcp, match: {protocol: tcp}}]\ntunnels:\n"
	for i := range spokes {
		n.outer = families[i]
		config += n.tunnel(0, 1+i, networksOf(0, 2-i), networksOf(1+i))
		spokes[i] = n.start(1+i, "tunnels:\n"+n.tunnel(1+i, 0, networksOf(1+i), networksOf(0, 2-i)))
	}
	hub := n.start(0, config, "--always-spread")
	from, to := spokes[0].host, spokes[1].host
	n.reaches(from, 0, 2)
	for _, family := range families {
		far := on(family, 2, 2)
		contains(t, sh(t, from, "ping -c1 -W5 "+far), "ttl=61")
		for hops := 1; hops <= 3; hops++ {
			contains(t, sh(t, from, fmt.Sprintf("ping -n -c1 -W3 -t%d %s || true", hops, far)), "exceeded")
		}
		n.talks(from, "", to, far)
		sh(t, from, "bash -c 'echo >/dev/udp/"+far+"/23'")
	}
	intact(t, send(t, lab.Stream{
		From: from, To: to, Dst: netip.MustParseAddrPort("198.18.2.2:9000"), Flows: 4, Sizes: []int{22, 1300, 500},
		Rate: 5000, Duration: 200 * time.Millisecond, Linger: 200 * time.Millisecond,
	}))
	if hub.dropped("filter") != 2 || hub.dropped("esp_policy") != 0 || kernelForwarded(t, hub.gateway) != 0 {
		t.Error(hub.ask("status"))
	}

	labtest.Tools(t, "nft")
	sh(t, hub.gateway, `nft 'table inet filter { chain forward { type filter hook forward priority 0; ct state established accept; tcp dport 2323 drop; }; }'`)
	hub.awaitLog("following the host's firewall")
	for _, family := range families {
		n.talks(from, "", to, on(family, 2, 2))
		if _, err := n.echo(from, "", to, "["+on(family, 2, 2)+"]:2323", 1, 150*time.Millisecond); err == nil {
			t.Error("a connection got past the hub's firewall")
		}
	}
}
