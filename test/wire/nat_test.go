package wire_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// outcomes tries what a gateway must let through, and what it must not.
func (g *firewalled) outcomes() string {
	const patience, timeout = 5 * time.Second, 60 * time.Millisecond
	rejections := func() (n int) {
		for _, h := range []*lab.Host{g.Left, g.Right} {
			count, err := strconv.Atoi(strings.TrimSpace(sh(g.t, h, `awk '/^Icmp: [0-9]/ {n += $5} /^Icmp6InDestUnreachs/ {n += $2} END {print n}' /proc/net/snmp /proc/net/snmp6`)))
			check(g.t, err)
			n += count
		}
		return n
	}
	var lines []string
	before := rejections()
	note := func(name string, c call, wait time.Duration) { lines = append(lines, name+": "+c.outcome(g.t, wait)) }
	note("port forward", g.portForward(), patience)
	for _, family := range [][3]netip.Addr{{lab.Left4, lab.Right4.Prev(), lab.Right4}, {lab.Left6, lab.Right6.Prev(), lab.Right6}} {
		inside, gateway := netip.AddrPortFrom(family[0], 81).String(), netip.AddrPortFrom(family[1], 81).String()
		note("port 25", g.outward("tcp", family[2], 25), timeout)
		for _, network := range []string{"tcp", "udp"} {
			note("masquerade", g.outward(network, family[2], 443), patience)
			note("unsolicited", call{g.Right, g.Left, network, inside, inside}, timeout)
			note("to the gateway", call{g.Right, g.Router, network, gateway, gateway}, timeout)
		}
	}
	return fmt.Sprint(strings.Join(lines, "\n"), "\nrejections: ", rejections()-before)
}

func TestRealRulesetsActAsWithoutBraid(t *testing.T) {
	fast(t)
	labtest.Tools(t, "iptables-nft-restore")
	for name, rules := range map[string]string{
		"nftables":  plainRules,
		"ufw":       "iptables-nft-restore " + rulesetDir + "ufw.iptables; ip6tables-nft-restore " + rulesetDir + "ufw.ip6tables",
		"firewalld": "nft -f " + rulesetDir + "firewalld.nft",
	} {
		t.Run(name, func(t *testing.T) {
			g := newFirewalled(t, rules)
			check(t, g.Router.Sysctl("net/ipv4/icmp_ratemask=0", "net/ipv6/icmp/ratemask=\n", "net/ipv4/conf/all/rp_filter=1"))
			linux := g.outcomes()
			t.Log(linux[strings.LastIndexByte(linux, '\n')+1:])
			contains(t, linux, "port forward: 198.18.1.2", "masquerade: 198.18.1.1", "masquerade: 2001:db8:1::1")
			if passed := strings.Count(linux, ": 198.") + strings.Count(linux, ": 2001:"); passed != 5 {
				t.Errorf("the ruleset lets %d calls through:\n%s", passed, linux)
			}
			if braid := g.start("").outcomes(); braid != linux {
				t.Errorf("Linux:\n%s\nbraid:\n%s", linux, braid)
			}
			g.carriesBulk(g.outward("tcp", lab.Right4, 443), "198.18.1.1")
			g.carriesBulk(g.outward("tcp", lab.Right6, 443), "2001:db8:1::1")
			g.carriesBulk(g.portForward(), "198.18.1.2")
		})
	}
}

// carriesChat checks that a call is seen to come from an address, and is carried whole.
func (g *firewalled) carriesChat(c call, seenFrom string) {
	g.t.Helper()
	ch := c.chat(g.t)
	defer ch.abort()
	g.awaitCarried(ch)
	if endIntact(g.t, ch); callerOf(ch.ends) != seenFrom {
		g.t.Errorf("%v comes from %s, not from %s", ch, callerOf(ch.ends), seenFrom)
	}
}

func TestEachKindOfNATIsCarried(t *testing.T) {
	fast(t)
	t.Parallel()
	g := newFirewalled(t, plainRules+`nft -f - <<END
		table inet gateway {
			chain prerouting {
				ip daddr 198.18.1.1 meta l4proto { tcp, udp } th dport 8081 dnat ip to 198.18.0.3:81
				ip6 daddr 2001:db8:1::1 meta l4proto { tcp, udp } th dport 8081 dnat ip6 to [2001:db8::3]:81
			}
			chain postrouting {
				iifname r0 oifname r0 masquerade
			}
			chain early {
				type nat hook postrouting priority srcnat - 1
				meta l4proto { tcp, udp } th dport 7000 snat ip to 198.19.7.7:2000-2999
				meta l4proto { tcp, udp } th dport 7000 snat ip6 to [2001:db8:7::7]:2000-2999
			}
		}
END
		for v in -4 -6; do ip $v rule add iif r0 table 7; done
		ip route add 198.19.8.8 via 198.18.1.2 table 7; ip route add 2001:db8:8::8 via 2001:db8:1::2 table 7
		ip route add blackhole 198.19.8.8; ip route add blackhole 2001:db8:8::8
		ip rule add to 198.18.0.4 table 8; ip route add 198.18.0.4 via 198.18.0.2 table 8
		nft add rule inet gateway prerouting tcp dport 8082 dnat ip to 198.18.0.4:82`).start("")
	sh(t, g.Left, "ip addr add 198.18.0.3/32 dev a0; ip addr add 2001:db8::3/128 dev a0 nodad preferred_lft 0; ip addr add 198.18.0.4/32 dev lo")
	sh(t, g.Right, "ip addr add 198.19.8.8/32 dev lo; ip addr add 2001:db8:8::8/128 dev lo")
	for _, network := range []string{"tcp", "udp"} {
		// SNAT, to an address that the gateway does not have.
		g.carriesChat(g.outward(network, lab.Right4, 7000), "198.19.7.7")
		g.carriesChat(g.outward(network, lab.Right6, 7000), "2001:db8:7::7")
		// Port forwards, from outside and as hairpins.
		g.carriesChat(call{g.Right, g.Left, network, "198.18.1.1:8081", "198.18.0.3:81"}, "198.18.1.2")
		g.carriesChat(call{g.Right, g.Left, network, "[2001:db8:1::1]:8081", "[2001:db8::3]:81"}, "2001:db8:1::2")
		g.carriesChat(call{g.Left, g.Left, network, "198.18.1.1:8081", "198.18.0.3:81"}, "198.18.0.1")
		g.carriesChat(call{g.Left, g.Left, network, "[2001:db8:1::1]:8081", "[2001:db8::3]:81"}, "2001:db8::1")
		// Only an ip rule leads there.
		g.carriesChat(g.outward(network, netip.MustParseAddr("198.19.8.8"), 443), "198.18.1.1")
		g.carriesChat(g.outward(network, netip.MustParseAddr("2001:db8:8::8"), 443), "2001:db8:1::1")
	}
	// An ip rule sees the translated destination.
	g.carriesChat(call{g.Right, g.Left, "tcp", "198.18.1.1:8082", "198.18.0.4:82"}, "198.18.1.2")
}

func TestGuestNATOnVLANs(t *testing.T) {
	labtest.Tools(t, "ethtool")
	g := newFirewalled(t, "")
	optional(t, g.Router, "ip link add link r0 name office type vlan id 7; ip link add link r1 name uplink type vlan id 8")
	sh(t, g.Left, "ethtool -K a0 txvlan off; ip link add link a0 name v type vlan id 7")
	sh(t, g.Right, "ethtool -K b0 txvlan off; ip link add link b0 name v type vlan id 8")
	moveAddresses(t, g.Router, "r0", "office", 0, 1)
	moveAddresses(t, g.Router, "r1", "uplink", 1, 1)
	moveAddresses(t, g.Left, "a0", "v", 0, 2)
	moveAddresses(t, g.Right, "b0", "v", 1, 2)
	eventuallyCrosses(t, g.Line, true, "198.18.1.2", "2001:db8:1::2")
	g.sh("sed 's/r0/office/; s/r1/uplink/' " + rulesetDir + "gateway.nft | nft -f -")
	g.start("")
	g.carriesChat(g.outward("udp", lab.Right6, 443), "2001:db8:1::1")
	g.carriesChat(g.portForward(), "198.18.1.2")
	if got := (call{g.Right, g.Left, "udp", "198.18.0.2:81", "198.18.0.2:81"}).outcome(t, time.Second); got != "blocked" {
		t.Errorf("unsolicited traffic: %s", got)
	}
}

func TestWhatStaysWithLinuxWorksUnderNAT(t *testing.T) {
	fast(t)
	t.Parallel()
	labtest.Tools(t, "traceroute")
	g := newFirewalled(t, plainRules).start("")
	for _, to := range []netip.Addr{lab.Right4, lab.Right6} {
		contains(t, sh(t, g.Left, fmt.Sprint("ping -c5 -i0.01 -W3 -s3000 ", to)), " 0% packet loss")
		contains(t, sh(t, g.Left, fmt.Sprint("traceroute -n -q1 -N1 -w3 -m3 ", to)), " 2  "+to.String())

		// The gateway's own connections, which go to Linux before braid sees them.
		before, at := g.settle().sum("braid_rx_packets_total"), netip.AddrPortFrom(to, 22).String()
		own := call{g.Router, g.Right, "tcp", at, at}.connect(t)
		pour(t, own[1], own[0], 1<<20)
		if n := g.settle().sum("braid_rx_packets_total") - before; n > 0 {
			t.Errorf("%.0f of the gateway's own packets went through braid", n)
		}

		ch := g.outward("udp", to, 443).chat(t)
		g.awaitCarried(ch)
		endIntact(t, ch)
		// These messages are of a carried connection, but in fragments.
		ends, long := g.outward("udp", to, 444).connect(t), bytes.Repeat([]byte("braid"), 800)
		passes := func(from int, message []byte) error {
			got := make([]byte, 5000)
			_, err := ends[from].Write(message)
			check(t, ends[1-from].SetReadDeadline(time.Now().Add(200*time.Millisecond)))
			n, readErr := ends[1-from].Read(got)
			if err = errors.Join(err, readErr); err == nil && !bytes.Equal(got[:n], message) {
				t.Errorf("%d of %d bytes arrived", n, len(message))
			}
			return err
		}
		labtest.Eventually(t, 5*time.Second, func() error {
			since := g.tally()
			for i := range 8 {
				check(t, passes(i%2, long[:100]))
			}
			if _, linux := since(); linux > 0 {
				return errors.New("the connection is not carried")
			}
			return nil
		})
		check(t, errors.Join(passes(0, long), passes(1, long)))

		// A related error finds its way in.
		check(t, errors.Join(ends[1].Close(), ends[0].SetReadDeadline(time.Now().Add(5*time.Second))))
		_, _ = ends[0].Write(long[:100])
		if _, err := ends[0].Read(long); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("a closed port gives %v", err)
		}
	}

	// The path narrows under carried connections, in each direction.
	var all [][2]net.Conn
	for _, to := range []netip.Addr{lab.Right4, lab.Right6} {
		ends := g.outward("tcp", to, 443).connect(t)
		pour(t, ends[0], ends[1], 4<<20)
		all = append(all, ends)
	}
	for from, narrow := range []string{"r1", "r0"} {
		g.sh(fmt.Sprintf("ip route change 198.18.%d.0/24 dev %s mtu %d; ip route change 2001:db8:%[1]d::/64 dev %[2]s metric 256 mtu lock %[3]d", 1-from, narrow, 1400-100*from))
		time.Sleep(100 * time.Millisecond)
		before := g.metrics().sum("braid_punted_packets_total", "too_big")
		for _, ends := range all {
			pour(t, ends[from], ends[1-from], 1<<20)
		}
		if g.metrics().sum("braid_punted_packets_total", "too_big") == before {
			t.Errorf("no packet was too big for %s:\n%s", narrow, g.ask("status"))
		}
	}
}

// The workers are slow and unequal, so that a punt has queued packets to overtake.
func TestTakeoverAndHandBackKeepTheOrder(t *testing.T) {
	fast(t)
	g := newFirewalled(t, plainRules).start("scheduler: porr\nworker_speeds: [1, 0.3, 2]\nemulate: 20us")
	var chats []*chat
	for port := range uint16(4) {
		chats = append(chats, g.outward("udp", []netip.Addr{lab.Right4, lab.Right6}[port%2], 1000+port).chatInBursts(t, 4, 4))
		g.awaitCarried(chats...)
		// Linux itself can lose a packet while a whole ruleset with NAT is replaced.
		g.sh("nft 'add table inet each; add chain inet each c { type filter hook forward priority 0; }; add rule inet each c limit rate 1000000/second'")
		g.awaitLeft(chats...)
		g.sh("nft flush table inet each")
	}
	g.awaitCarried(chats...)
	endIntact(t, chats...)
}

// The first answers still wait in the default class when braid learns their inside destination.
func TestAConnectionChangesClassInOrder(t *testing.T) {
	fast(t)
	g := newFirewalled(t, plainRules).start("scheduler: lp-m\nworkers: 1\nemulate: 500us\nclasses: [{name: inside, match: {dst: 198.18.0.2}, weight: 4}]")
	ch := g.outward("udp", lab.Right4, 443).chatInBursts(t, 120, 1)
	g.awaitCarried(ch)
	if endIntact(t, ch); g.metrics().sum("braid_class_tx_packets_total", "inside") < 10 {
		t.Error("the answers have not changed class")
	}
}

func TestAStandingQueueKeepsNoConnectionFromItsClass(t *testing.T) {
	fast(t)
	t.Parallel()
	g := newFirewalled(t, plainRules).start("scheduler: lp-m\nworkers: 1\nemulate: 1ms\nclasses: [{name: inside, match: {dst: 198.18.0.2}, weight: 4}]")
	ch := g.outward("udp", lab.Right4, 443).chatInBursts(t, 20, 3)
	labtest.Eventually(t, 5*time.Second, func() error {
		if g.metrics().sum("braid_class_tx_packets_total", "inside") == 0 {
			return errors.New("the answers are not carried in their class")
		}
		return nil
	})
	ch.abort()
	_ = g.Stop(syscall.SIGKILL) // which does not wait for the queue
}

func TestClassesSeeTheInsideAddresses(t *testing.T) {
	fast(t)
	const rate = 400 // packets of 10,000 bits
	g := newFirewalled(t, plainRules+"nft add rule inet gateway prerouting iifname r1 udp dport 9000-9002 dnat ip to udp dport map '{ 9000 : 198.18.0.2, 9001 : 198.18.0.3, 9002 : 198.18.0.4 }'").start(`
ports: [{name: r0, rate: 4Mbit}, {name: r1, rate: 4Mbit}]
classes:
  - {name: banned, match: [{src: 198.18.0.2, dst_port: 23}, {dst: 198.18.0.4}], action: drop}
  - {name: boss, match: [{src: 198.18.0.2}, {dst: 198.18.0.2}], weight: 3}
  - {name: guest, match: [{src: 198.18.0.3}, {dst: 198.18.0.3}]}`)
	sh(t, g.Left, "ip addr add 198.18.0.3/32 dev a0; ip addr add 198.18.0.4/32 dev a0; ip route add 198.18.1.3 via 198.18.0.1 src 198.18.0.3; for i in 3 4; do ping -c1 -W3 -I 198.18.0.$i 198.18.0.1; done")
	sh(t, g.Right, "ip addr add 198.18.1.3/32 dev b0")
	if got := g.outward("udp", lab.Right4, 23).outcome(t, 100*time.Millisecond); got != "blocked" {
		t.Errorf("a drop class by the inside source: %s", got)
	}
	banned := call{g.Right, g.Left, "udp", "198.18.1.1:9002", "198.18.0.4:9002"}.chat(t)
	time.Sleep(400 * time.Millisecond)
	banned.hush()
	if got, sent := banned.received[0].Load(), banned.sent[0].Load(); got > sent/4 {
		t.Errorf("a drop class by the inside destination let %d of %d packets through", got, sent)
	}

	// Two inside hosts upload and then download through masquerade, each at more than the ports' rate.
	hosts := [2][2]net.Conn{g.outward("udp", lab.Right4, 443).connect(t), g.outward("udp", lab.Right4.Next(), 443).connect(t)}
	for from, way := range []string{"up", "down"} {
		undisturbed(t, func() error {
			var rates [2]float64
			var wg sync.WaitGroup
			for host, ends := range hosts {
				wg.Go(func() { rates[host] = overload(ends[from], ends[1-from], 1208) })
			}
			wg.Wait()
			t.Logf("packets a second, %s: %.0f", way, rates)
			return errors.Join(within("the port", rates[0]+rates[1], rate, 0.85, 1.08), within("the guest", rates[1], rate/4, 0.5, 1.6))
		})
	}
}

// overload sends about 900 messages a second, and returns how many a second arrive once that has settled.
func overload(from, to net.Conn, size int) (rate float64) {
	// A class that begins to wait may first take a lead of some dozen packets.
	const warmUp, window = 1500 * time.Millisecond, time.Second
	start := time.Now()
	go func() {
		for message := make([]byte, size); time.Since(start) < warmUp+window; time.Sleep(time.Millisecond) {
			_, _ = from.Write(message)
		}
	}()
	_ = to.SetReadDeadline(start.Add(warmUp + window))
	for buf := make([]byte, size); time.Since(start) < warmUp+window; {
		if _, err := to.Read(buf); err == nil && time.Since(start) > warmUp {
			rate += 1 / window.Seconds()
		}
	}
	return rate
}
