package wire_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// sites is two routers between two hosts. Linux has the routes to forward all
// of it in the clear:
//
//	Left a0 -- r0 A r1 -- r0 B r1 -- b0 Right
type sites struct {
	*lab.Line // Router is A
	b         *lab.Host
}

var siteKeys = [2]string{strings.Repeat("c5", 36), strings.Repeat("d6", 20)}

func newSites(t testing.TB) sites {
	labtest.Root(t)
	var hosts [4]*lab.Host
	for i := range hosts {
		var err error
		hosts[i], err = lab.NewHost()
		check(t, err)
		t.Cleanup(hosts[i].Close)
	}
	s := sites{&lab.Line{Left: hosts[0], Router: hosts[1], Right: hosts[3]}, hosts[2]}
	check(t, lab.Attach(lab.End{Host: s.Left, Name: "a0"}, lab.End{Host: s.Router, Name: "r0"}, 0, 1))
	check(t, lab.Attach(lab.End{Host: s.Right, Name: "b0"}, lab.End{Host: s.b, Name: "r1"}, 1, 1))
	check(t, lab.Attach(lab.End{Host: s.b, Name: "r0"}, lab.End{Host: s.Router, Name: "r1"}, 2, 1))
	check(t, s.Router.Forward())
	check(t, s.b.Forward())
	sh(t, s.Router, "ip route add default via 198.18.2.2; ip route add default via 2001:db8:2::2")
	return s
}

// tunnelConfig is for site 0, which is A, or site 1. network is the middle
// link's addresses, less their last digit.
func tunnelConfig(t testing.TB, site int, network string) string {
	return writeFile(t, "braid.yaml", fmt.Sprintf(`
workers: 2
state_dir: state
tunnels:
  - name: other
    local: %[1]s%[4]d
    remote: %[1]s%[5]d
    local_networks: [198.18.%[2]d.0/24, "2001:db8:%[2]d::/64"]
    remote_networks: [198.18.%[3]d.0/24, "2001:db8:%[3]d::/64"]
    out: {spi: 0x10%[2]d, key_file: %[6]s}
    in: {spi: 0x10%[3]d, key_file: %[7]s}
    esn: true
`, network, site, 1-site, site+1, 2-site, writeFile(t, "out", siteKeys[site]), writeFile(t, "in", siteKeys[1-site])))
}

// onlyESP checks the frames from one end of the middle link.
func onlyESP(t *testing.T, frames [][]byte) {
	t.Helper()
	var last uint32
	for _, f := range frames {
		protocol, esp := f[23], f[34:]
		if f[12] == 0x86 {
			protocol, esp = f[20], f[54:]
		}
		if protocol != unix.IPPROTO_ESP {
			t.Fatalf("cleartext on the middle link: %x", f[:min(len(f), 100)])
		}
		seq := binary.BigEndian.Uint32(esp[4:])
		if seq <= last {
			t.Fatalf("sequence number %d follows %d", seq, last)
		}
		last = seq
	}
	if len(frames) < 100 {
		t.Errorf("only %d frames crossed the middle link", len(frames))
	}
}

func TestTCPThroughATunnel(t *testing.T) {
	for network, mtu := range map[string]string{"198.18.2.": "1446", "2001:db8:2::": "1426"} {
		s := newSites(t)
		fromA, fromB := tap(t, s.b, "r0"), tap(t, s.Router, "r1")
		// One end spreads the SA over its workers, and the other does as it sees fit.
		a, b := startRouter(t, s.Router, "--config", tunnelConfig(t, 0, network), "--always-spread"), startRouter(t, s.b, "--config", tunnelConfig(t, 1, network))
		for _, d := range directions(s.Line) {
			contains(t, sh(t, d.from, "ping -c2 -i0.05 -W3 "+d.target), " 0% packet loss", "ttl=62")
			t.Logf("over %s to %s: %.0f Mbit/s", network, d.target, iperf(t, d.from, d.to, d.target)*8/1e6)
		}
		for _, target := range []string{"198.18.1.2", "2001:db8:1::2"} {
			contains(t, sh(t, s.Left, "ping -c1 -W3 -Mdo -s1440 "+target+" || ip route get "+target), "mtu "+mtu)
		}
		contains(t, sh(t, s.Left, "ip route flush cache; ping -c1 -W3 -Mdont -s4000 198.18.1.2; ping -c1 -t1 198.18.1.2 || true"),
			" 0% packet loss", "From 198.18.0.1 icmp_seq=1 Time to live exceeded")
		for _, r := range []router{a, b} {
			m := r.settle()
			if n := m.sum("braid_dropped_packets_total", "esp_") - m.sum("braid_dropped_packets_total", "esp_too_big"); n > 0 || r == a && m.sum("braid_worker_packets_total", `"1"`) == 0 {
				t.Errorf("%v ESP packets were dropped, or a worker got none", n)
			}
			text, _ := r.Get("/metrics")
			if strings.Contains(text+r.Output(), "c5c5c5") {
				t.Error("a key is in the metrics or the log")
			}
		}
		if leaked := append(fromA.received(), fromB.received()...); len(leaked) > 0 || kernelForwarded(t, s.Router)+kernelForwarded(t, s.b) > 0 {
			t.Errorf("Linux has seen %d frames on the middle link", len(leaked))
		}
	}
}

// bridged puts a bridge into the middle link, where a capture sees what AF_XDP sends.
func (s sites) bridged(t *testing.T) (fromA, fromB *wiretap) {
	middle, err := lab.NewHost()
	check(t, err)
	t.Cleanup(middle.Close)
	sh(t, s.Router, "ip link del r1")
	check(t, lab.Connect(lab.End{Host: s.Router, Name: "r1"}, lab.End{Host: middle, Name: "m0"}, 1))
	check(t, lab.Connect(lab.End{Host: s.b, Name: "r0"}, lab.End{Host: middle, Name: "m1"}, 1))
	sh(t, middle, "ip link add br0 type bridge; for l in m0 m1; do ip link set $l master br0 up; done; ip link set br0 up")
	sh(t, s.Router, "ip addr add 198.18.2.1/24 dev r1; ip link set r1 up; ip route add default via 198.18.2.2")
	sh(t, s.b, "ip addr add 198.18.2.2/24 dev r0; ip link set r0 up; ip route add default via 198.18.2.1; ping -c1 -w5 198.18.2.1")
	return tap(t, middle, "m0"), tap(t, middle, "m1")
}

func TestNoCleartextAcrossAKillAndARestart(t *testing.T) {
	s := newSites(t)
	fromA, fromB := s.bridged(t)
	config := tunnelConfig(t, 0, "198.18.2.")
	a, b := startRouter(t, s.Router, "--config", config), startRouter(t, s.b, "--config", tunnelConfig(t, 1, "198.18.2."))
	interval, length, least, killAfter := "-i0.002", "-t4", 5e6, time.Second
	if *emulated {
		interval, length, least, killAfter = "-i0.1", "-t20", 2e5, 8*time.Second
	}
	pings := background(t, s.Left, "ping", interval, "-w120", "-q", "198.18.1.2")
	restarted := make(chan *lab.Process)
	go func() {
		time.Sleep(killAfter)
		_ = a.Stop(syscall.SIGKILL)
		time.Sleep(300 * time.Millisecond)
		p, _ := s.Router.Braid(t.Context(), "--port", "r0", "--port", "r1", "--config", config)
		restarted <- p
	}()
	bytes := iperf(t, s.Left, s.Right, "198.18.1.2", length, "-b50M")
	p := <-restarted
	if p == nil {
		t.Fatal("the router did not start again")
	}
	a = adopt(t, p, "")
	sh(t, s.Left, "ping -c1 -W3 198.18.1.2")
	contains(t, refused(t, s.Router, 1, self("detach --port r0")), "another braid is running")
	a.stop()
	time.Sleep(100 * time.Millisecond)
	_ = pings.Stop(syscall.SIGINT)
	if n := b.settle().sum("braid_dropped_packets_total", "esp_"); n != 0 || bytes < least {
		t.Errorf("the peer dropped %v packets, and %.0f bytes arrived", n, bytes)
	}
	onlyESP(t, fromA.received())
	onlyESP(t, fromB.received())

	// The host itself stays reachable. Once detached, A sends cleartext, which B refuses.
	sh(t, s.Left, "ping -c1 -W3 198.18.0.1")
	sh(t, s.Router, fmt.Sprintf("/proc/%d/exe detach --port r0 --port r1", os.Getpid()))
	if _, err := try(s.Left, "ping -c1 -W0.3 198.18.1.2"); err == nil || b.settle().sum("braid_dropped_packets_total", "esp_cleartext") != 1 {
		t.Error("cleartext got past the peer, or did not reach it")
	}
}

func TestTheFilterHoldsForPuntsAndWithoutBraid(t *testing.T) {
	line := newLine(t, 1)
	right, left := tap(t, line.Right, "b0"), tap(t, line.Left, "a0")
	sh(t, line.Router, routes)
	r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", `classes: [{name: lab, action: drop, match: {dst: [198.19.0.0/16, "2001:db8:100::/40"]}}]`))
	for _, state := range []string{"running", "killed"} {
		for _, frame := range oddFrames() {
			left.send(t, frame)
		}
		if got := right.received(); len(got) > 0 {
			t.Errorf("%s: %d frames got through, such as %x", state, len(got), got[0])
		}
		_ = r.Stop(syscall.SIGKILL)
	}
	// A braid with no such policy leaves no guard.
	sh(t, line.Router, fmt.Sprintf("/proc/%d/exe detach --port r0 --port r1", os.Getpid()))
	startRouter(t, line.Router).stop()
	sh(t, line.Left, "ping -c1 -W3 198.18.1.2")
}
