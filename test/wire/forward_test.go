package wire_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// direction is a sender, a target, and the router's address towards the sender.
type direction struct {
	from, to        *lab.Host
	target, gateway string
}

func directions(line *lab.Line) []direction {
	return []direction{
		{line.Left, line.Right, "198.18.1.2", "198.18.0.1"},
		{line.Right, line.Left, "198.18.0.2", "198.18.1.1"},
		{line.Left, line.Right, "2001:db8:1::2", "2001:db8::1"},
		{line.Right, line.Left, "2001:db8::2", "2001:db8:1::1"},
	}
}

func coldCaches(t *testing.T, line *lab.Line) {
	for _, h := range []*lab.Host{line.Left, line.Router, line.Right} {
		sh(t, h, "ip neigh flush all; ip route flush cache; ip -6 route flush cache")
	}
}

func TestPingAndTraceroute(t *testing.T) {
	labtest.Tools(t, "traceroute")
	for _, mode := range [][]string{nil, {"--generic-xdp"}} {
		line := newLine(t, 1)
		// Punts must pass the strictest source check.
		check(t, line.Router.Sysctl("net/ipv4/conf/all/rp_filter=1"))
		r := startRouter(t, line.Router, mode...)
		for _, d := range directions(line) {
			coldCaches(t, line)
			contains(t, sh(t, d.from, "ping -c4 -i0.05 -W3 "+d.target), " 0% packet loss", "ttl=63")
			coldCaches(t, line)
			hops := regexp.MustCompile(`(?m)^ ?\d+  (\S+)`).FindAllStringSubmatch(sh(t, d.from, "traceroute -n -q1 -N1 -w3 -m3 "+d.target), -1)
			if len(hops) != 2 || hops[0][1] != d.gateway || hops[1][1] != d.target {
				t.Errorf("%v: the way to %s is %v", mode, d.target, hops)
			}
		}
		if m := r.settle(); m.sum("braid_tx_packets_total") < 24 || m.sum("braid_punted_packets_total", "ttl_expired") != 4 {
			t.Errorf("%v: braid sent %v packets, and punted %v", mode, m.sum("braid_tx_packets_total"), m.sum("braid_punted_packets_total"))
		}
	}
}

func TestPathMTUDiscovery(t *testing.T) {
	labtest.Tools(t, "tracepath")
	line := newLine(t, 1)
	startRouter(t, line.Router)
	for i, d := range directions(line) {
		narrow, wide := "r1", "r0"
		if i%2 == 1 {
			narrow, wide = wide, narrow
		}
		sh(t, line.Router, fmt.Sprintf("ip link set %s mtu 1300; ip link set %s mtu 1500", narrow, wide))
		labtest.Eventually(t, 5*time.Second, func() error {
			coldCaches(t, line)
			if out := sh(t, d.from, "tracepath -n -m3 "+d.target); !strings.Contains(out, "reached") || !strings.Contains(out, "Resume: pmtu 1300") {
				return fmt.Errorf("%s", out)
			}
			return nil
		})
	}
}

// iperf runs TCP for a second, checks that data flowed, and returns the bytes that arrived.
func iperf(t testing.TB, from, to *lab.Host, target string, args ...string) float64 {
	t.Helper()
	server := background(t, to, "iperf3", "-s", "-1", "--forceflush")
	labtest.Eventually(t, 30*time.Second, func() error {
		if !strings.Contains(server.Output(), "listening") {
			return fmt.Errorf("iperf3 is not listening: %s", server.Output())
		}
		return nil
	})
	var report struct {
		End struct {
			Received struct{ Bytes float64 } `json:"sum_received"`
		}
	}
	check(t, json.Unmarshal([]byte(sh(t, from, "iperf3 -J -t1 --connect-timeout 5000 -c "+target+" "+strings.Join(args, " "))), &report))
	check(t, server.Wait(30*time.Second))
	least := 1e6
	if *emulated {
		least = 2e4
	}
	if report.End.Received.Bytes < least {
		t.Errorf("only %.0f bytes reached %s", report.End.Received.Bytes, target)
	}
	return report.End.Received.Bytes
}

func TestTCPStaysOnTheFastPath(t *testing.T) {
	for _, queues := range []int{1, 4} {
		line := newLine(t, queues)
		r := startRouter(t, line.Router)
		var total float64
		for _, d := range directions(line) {
			coldCaches(t, line)
			bytes := iperf(t, d.from, d.to, d.target, "-P", fmt.Sprint(queues))
			t.Logf("%d queues, to %s: %.0f Mbit/s", queues, d.target, bytes*8/1e6)
			total += bytes
		}
		m, kernel := r.settle(), kernelForwarded(t, line.Router)
		t.Logf("Linux forwarded %d packets, and braid %.0f", kernel, m.sum("braid_tx_packets_total"))
		if kernel >= 100 || m.sum("braid_tx_bytes_total") < total {
			t.Errorf("Linux forwarded %d packets; braid sent %.0f of %.0f bytes", kernel, m.sum("braid_tx_bytes_total"), total)
		}
	}
}

func TestOrderModes(t *testing.T) {
	line := newLine(t, 1)
	for _, order := range []string{"flow", "strict", "round"} {
		r := startRouter(t, line.Router, "--scheduler", "snm", "--order", order, "--emulate", "20us+100ns/byte", "--worker-speeds", "1,0.5,2")
		coldCaches(t, line)
		intact(t, send(t, stream(line, 500*time.Millisecond)))
		r.settle()
		r.stop()
	}
}

func TestECMPKeepsEachFlowOnOnePath(t *testing.T) {
	line := newLine(t, 1)
	check(t, lab.Connect(lab.End{Host: line.Router, Name: "r2"}, lab.End{Host: line.Right, Name: "b1"}, 1))
	sh(t, line.Right, "ip link set b1 up; ip addr add 2001:db8:2::2/64 dev b1; ip addr add 198.19.0.2/32 dev lo")
	sh(t, line.Router, `ip link set r2 up; ip addr add 2001:db8:2::1/64 dev r2
		echo 1 >/proc/sys/net/ipv4/fib_multipath_hash_policy
		ip route add 198.19.0.0/16 nexthop via 198.18.1.2 nexthop via inet6 2001:db8:2::2
		ping -c1 -W5 198.18.1.2; ping -c1 -w5 2001:db8:2::2`)
	r := startRouter(t, line.Router, "--port", "r2")
	s := stream(line, 500*time.Millisecond)
	s.Dst, s.Flows = netip.MustParseAddrPort("198.19.0.2:9000"), 50
	result := send(t, s)
	intact(t, result)
	m := r.settle()
	for _, port := range []string{`"r1"`, `"r2"`} {
		if n := int(m.sum("braid_tx_packets_total", port)); n == 0 || n%(int(result.Sent)/s.Flows) != 0 {
			t.Errorf("%s sent %d packets", port, n)
		}
	}
}

// One flow that needs more than a core, counted at the receiver.
func BenchmarkOneCostlyFlow(b *testing.B) {
	line := newLine(b, 1)
	rate := func(scheduler string) float64 {
		r := startRouter(b, line.Router, "--scheduler", scheduler, "--workers", "2", "--cpus", "0,1", "--emulate", "400us")
		defer r.stop()
		s := stream(line, 2*time.Second)
		s.Flows, s.Sizes, s.Rate, s.WarmUp = 1, []int{22}, 6000, 500*time.Millisecond
		result := send(b, s)
		if result.Reordered != 0 {
			b.Errorf("%s reordered %d packets", scheduler, result.Reordered)
		}
		return result.Rate
	}
	for b.Loop() {
		hashed, spread := rate("flowhash"), rate("porr")
		b.ReportMetric(hashed, "flowhash-pps")
		b.ReportMetric(spread, "porr-pps")
		b.ReportMetric(spread/hashed, "ratio")
	}
}
