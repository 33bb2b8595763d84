package wire_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
	"braid/internal/linux/xsk"
)

// crossesAsOnLinux checks a line with ping, traceroute, path MTU discovery, TCP and
// numbered packets, in both families. All links have the given MTU.
func crossesAsOnLinux(t *testing.T, line *lab.Line, r router, mtu int) {
	t.Helper()
	labtest.Tools(t, "traceroute", "tracepath")
	warm(t, line)
	before := kernelForwarded(t, line.Router)
	for _, d := range directions(line) {
		if *emulated && testing.Short() && d.from != line.Left {
			continue // the answers take that way
		}
		// Once it has an answer, ping waits only two round trips for the last, so each sends one.
		out := sh(t, d.from, fmt.Sprintf("ping -c1 -W5 -Mdo -s%d %s; traceroute -n -q1 -N1 -w5 -m3 %[2]s %d", mtu-48, d.target, mtu))
		contains(t, out, " 0% packet loss", "ttl=63", " 1  "+d.gateway+" ", " 2  "+d.target+" ")
		iperf(t, d.from, d.to, d.target)
	}
	s := stream(line, 200*time.Millisecond)
	s.Sizes = []int{22, mtu - 48, mtu / 2, 22, mtu * 9 / 10}
	intact(t, send(t, s))
	s.From, s.To, s.Dst = line.Right, line.Left, netip.AddrPortFrom(lab.Left6, 9000)
	intact(t, send(t, s))
	kernel, sent := kernelForwarded(t, line.Router)-before, r.settle().sum("braid_tx_packets_total")
	if t.Logf("Linux forwarded %d packets, and braid %.0f", kernel, sent); kernel > 10 {
		t.Error(r.ask("status"))
	}

	sh(t, line.Router, fmt.Sprint("ip link set r1 mtu ", mtu-200))
	for _, target := range []netip.Addr{lab.Right4, lab.Right6} {
		labtest.Eventually(t, 20*time.Second, func() error {
			if out := sh(t, line.Left, "tracepath -n -m3 "+target.String()); !strings.Contains(out, "reached") || !strings.Contains(out, fmt.Sprint("Resume: pmtu ", mtu-200)) {
				return errors.New(out)
			}
			return nil
		})
	}
}

func needsMultiBuffer(t *testing.T) {
	if labtest.Root(t); !xsk.HasMultiBuffer() {
		t.Skip("this needs Linux 6.6")
	}
}

func setMTU(t *testing.T, line *lab.Line, mtu int) {
	sh(t, line.Left, fmt.Sprint("ip link set a0 mtu ", mtu))
	sh(t, line.Right, fmt.Sprint("ip link set b0 mtu ", mtu))
	sh(t, line.Router, fmt.Sprintf("ip link set r0 mtu %d; ip link set r1 mtu %[1]d", mtu))
}

func TestJumboFramesAreCarried(t *testing.T) {
	needsMultiBuffer(t)
	line := newLine(t, 8) // so that some queues have windows
	setMTU(t, line, 9000)
	crossesAsOnLinux(t, line, startRouter(t, line.Router), 9000)
}

func TestAJumboMTUComesAndGoes(t *testing.T) {
	needsMultiBuffer(t)
	for _, mode := range [][]string{nil, {"--generic-xdp"}} {
		line := newLine(t, 1)
		warm(t, line)
		r := startRouter(t, line.Router, mode...)
		for _, mtu := range []int{xsk.MaxJumboMTU, 1500} {
			seen := len(r.Output())
			setMTU(t, line, mtu)
			labtest.Eventually(t, 10*time.Second, func() error {
				if log := r.Output()[seen:]; strings.Count(log, fmt.Sprint("multi_buffer=", mtu > 1500)) < 2 {
					return errors.New(log)
				}
				return nil
			})
			// The lengths are around the ends of the chunks.
			s := stream(line, 300*time.Millisecond)
			s.Sizes = nil
			for _, frame := range []int{64, 1514, 3776, 3777, 3968, 3969, 7552, 7553, 8064, 8065, xsk.MaxJumboMTU + 14} {
				s.Sizes = append(s.Sizes, min(frame, mtu+14)-42)
			}
			onFastPathWith(t, s, r)
		}
		r.stop()
	}
}

// A jumbo frame that finds no wide frame is counted, and costs no small one its place.
func TestRunningOutOfWideFramesIsCounted(t *testing.T) {
	needsMultiBuffer(t)
	fast(t)
	line := newLine(t, 1)
	warm(t, line)
	r := startRouter(t, line.Router, "--emulate", "1ms", "--workers", "1", "--scheduler", "rr")
	setMTU(t, line, 9000)
	awaitLog(t, r, "port=r0 queues=1 xdp_mode=native zero_copy=false multi_buffer=true")
	awaitLog(t, r, "port=r1 queues=1 xdp_mode=native zero_copy=false multi_buffer=true")
	s := stream(line, 25*time.Millisecond)
	s.Sizes, s.Rate, s.Linger = []int{8000}, 20_000, time.Second
	result := send(t, s)
	m := r.settle()
	lost := m.sum("braid_xsk_rx_dropped_packets_total")
	if lost == 0 || result.Reordered != 0 || float64(result.Sent-result.Received) != lost+m.sum("braid_dropped_packets_total") {
		t.Errorf("%+v\n%s", result, r.ask("status"))
	}
	onFastPath(t, line, r)
}

func TestJumboFramesThroughATunnel(t *testing.T) {
	needsMultiBuffer(t)
	s := newSites(t)
	setLinks := func(h *lab.Host, mtu0, mtu1 int) {
		sh(t, h, fmt.Sprintf("ip link set r0 mtu %d; ip link set r1 mtu %d", mtu0, mtu1))
	}
	sh(t, s.Left, "ip link set a0 mtu 9000; echo 1 >/proc/sys/net/ipv4/ip_no_pmtu_disc")
	sh(t, s.Right, "ip link set b0 mtu 9000")
	// Half of a long packet is more than an ordinary frame holds.
	setLinks(s.Router, 9000, 4600)
	setLinks(s.b, 4600, 9000)
	a := startRouter(t, s.Router, "--config", tunnelConfig(t, 0, "198.18.2."))
	startRouter(t, s.b, "--config", tunnelConfig(t, 1, "198.18.2."))
	sh(t, s.Left, "ping -c1 -w10 198.18.1.2")
	for _, size := range []int{4400, 8972} {
		there := stream(s.Line, 100*time.Millisecond)
		there.Sizes = []int{size}
		intact(t, send(t, there))
		if cut := a.settle().sum("braid_created_fragments_total") > 0; cut != (size > 4600) {
			t.Errorf("packets of %d bytes were cut: %v", size, cut)
		}
	}
}

func TestAnMTUThatDoesNotFitIsNamed(t *testing.T) {
	line := newLine(t, 1)
	mtu, want := 9000, []string{"MTU 9000 is above the 3762", "Linux 6.6"}
	if xsk.HasMultiBuffer() {
		mtu, want = 16000, []string{"MTU 16000 is above the 11000", "ip link set r1 mtu 11000"}
	}
	warm(t, line)
	r := startRouter(t, line.Router, "--generic-xdp")
	sh(t, line.Router, fmt.Sprint("ip link set r1 mtu ", mtu))
	awaitLog(t, r, want[0])
	onFastPath(t, line, r)
	r.stop()
	contains(t, refused(t, line.Router, 1, self("run --port r0 --port r1 --control none")), want...)
}
