package wire_test

import (
	"flag"
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"braid/internal/base/thread"
	"braid/internal/lab"
	"braid/internal/lab/labtest"
	"braid/internal/lab/traffic"
)

// survived checks a stream that met a fault.
func survived(t testing.TB, r traffic.Result, longestOutage time.Duration) {
	t.Helper()
	t.Logf("lost %d of %d; the longest silence was %v", r.Sent-r.Received, r.Sent, r.Outage.Round(time.Millisecond))
	if r.Received < r.Sent/8 || r.Reordered+r.Duplicated != 0 || r.Outage > longestOutage {
		t.Errorf("%+v", r)
	}
}

// onFastPath checks that braid itself forwards, and has all its frames.
func onFastPath(t testing.TB, line *lab.Line, r router) {
	t.Helper()
	onFastPathWith(t, stream(line, 200*time.Millisecond), r)
}

func onFastPathWith(t testing.TB, s lab.Stream, r router) {
	t.Helper()
	before := r.settle().sum("braid_tx_packets_total", "r1")
	s.Linger = 100 * time.Millisecond
	result := send(t, s)
	intact(t, result)
	if sent := r.settle().sum("braid_tx_packets_total", "r1") - before; sent < float64(result.Sent) {
		t.Errorf("braid sent %v of %d packets", sent, result.Sent)
	}
}

// A linkFault lasts for faultFor, and is over when it returns.
type linkFault struct {
	name  string
	cause func(t testing.TB, line *lab.Line, queues int)
}

const faultFor = 300 * time.Millisecond

func inRouter(begin, end string) func(testing.TB, *lab.Line, int) {
	return func(t testing.TB, line *lab.Line, _ int) {
		sh(t, line.Router, fmt.Sprintf("%s; sleep %v; %s", begin, faultFor.Seconds(), end))
	}
}

// remake deletes the link on side 0 or 1, and builds it again.
func remake(side int) func(testing.TB, *lab.Line, int) {
	return func(t testing.TB, line *lab.Line, queues int) {
		host, port := []lab.End{{Host: line.Left, Name: "a0"}, {Host: line.Right, Name: "b0"}}[side], fmt.Sprint("r", side)
		sh(t, line.Router, "ip link del "+port)
		time.Sleep(faultFor)
		check(t, lab.Attach(host, lab.End{Host: line.Router, Name: port}, side, queues))
	}
}

// routerFaults leave the two hosts' own interfaces as they are.
var routerFaults = []linkFault{
	{"egress flap", inRouter("ip link set r1 down", "ip link set r1 up")},
	// A veth that goes down drops its XDP program before its last frames, and Linux
	// then forwards those past braid. On the sender's CPU, none is on its way just then.
	{"ingress flap", inRouter(fmt.Sprintf("taskset -c %d ip link set r0 down", thread.Allowed()[0]), "ip link set r0 up")},
	{"MTU", inRouter("ip link set r1 mtu 1450", "ip link set r1 mtu 1500")},
	{"MAC", inRouter("ip link set r1 address 02:00:00:00:00:77", "true")},
	{"address", inRouter("ip addr del 198.18.1.1/24 dev r1", "ip addr add 198.18.1.1/24 dev r1")},
	{"route", inRouter("ip route add blackhole 198.18.1.2", "ip route del 198.18.1.2")},
	{"neighbours flushed", inRouter("ip neigh flush all", "true")},
}

var hostFaults = []linkFault{
	{"carrier", func(t testing.TB, line *lab.Line, _ int) {
		sh(t, line.Right, "ip link set b0 down; sleep 0.3; ip link set b0 up; ip route replace default via 198.18.1.1")
	}},
	{"ingress remade", remake(0)},
	{"egress remade", remake(1)},
}

var allFaults = flag.Bool("all-faults", false, "cause every fault in every mode, and not only the flaps")

func TestLinkFaults(t *testing.T) {
	labtest.Long(t)
	for _, setup := range []struct {
		name   string
		queues int
		args   []string
	}{
		{"native", 1, nil},
		{"four queues", 4, nil},
		{"generic", 1, []string{"--generic-xdp"}},
	} {
		line := newLine(t, setup.queues)
		warm(t, line)
		r := startRouter(t, line.Router, append(setup.args, "--scheduler", "porr", "--emulate", "20us")...)
		faults := slices.Concat(routerFaults, hostFaults)
		if !*allFaults && setup.name != "native" {
			faults = faults[:2]
		}
		for _, f := range faults {
			t.Run(setup.name+"/"+f.name, func(t *testing.T) {
				var lasted time.Duration
				result := during(t, stream(line, 2200*time.Millisecond), func() {
					time.Sleep(200 * time.Millisecond)
					start := time.Now()
					f.cause(t, line, setup.queues)
					lasted = time.Since(start)
				})
				// Linux itself may take a second to act on a carrier, or to ask for an address again.
				survived(t, result, lasted+1500*time.Millisecond)
				onFastPath(t, line, r)
			})
		}
		r.stop()
	}
}

func TestANeighbourChangesItsMACSilently(t *testing.T) {
	labtest.Long(t)
	line := newLine(t, 1)
	// Linux's own timers, shortened from about 40 seconds.
	check(t, line.Router.Sysctl("net/ipv4/neigh/r1/base_reachable_time_ms=500", "net/ipv4/neigh/r1/delay_first_probe_time=1", "net/ipv4/neigh/r1/retrans_time_ms=100"))
	warm(t, line)
	r := startRouter(t, line.Router)
	survived(t, during(t, stream(line, 6*time.Second), func() {
		time.Sleep(1500 * time.Millisecond)
		sh(t, line.Right, "ip link set b0 address 02:00:00:00:00:99")
	}), 3500*time.Millisecond)
	onFastPath(t, line, r)
}

func TestABadEgressLeavesTheOthersAlone(t *testing.T) {
	labtest.Long(t)
	for name, c := range map[string]struct{ port, fault string }{
		"slow": {"{name: r2, rate: 100kbit}", ""},
		"dead": {"r2", "ip link set c0 down"},
	} {
		line := newLine(t, 1)
		third, err := lab.NewHost()
		check(t, err)
		t.Cleanup(third.Close)
		check(t, lab.Attach(lab.End{Host: third, Name: "c0"}, lab.End{Host: line.Router, Name: "r2"}, 2, 1))
		warm(t, line)
		r := startRouter(t, line.Router, "--port", "r2", "--config", writeFile(t, "braid.yaml", "ports: ["+c.port+"]"))
		flood := stream(line, 1500*time.Millisecond)
		flood.To, flood.Dst, flood.Rate, flood.Sizes, flood.Linger = third, netip.MustParseAddrPort("198.18.2.2:9000"), 20_000, []int{1400}, 0
		bad := during(t, flood, func() {
			intact(t, during(t, stream(line, 1200*time.Millisecond), func() {
				time.Sleep(200 * time.Millisecond)
				sh(t, third, c.fault)
			}))
		})
		if t.Logf("%s: %d of %d packets left by the bad port", name, bad.Received, bad.Sent); bad.Received > bad.Sent/2 {
			t.Error("the port was not bad")
		}
		_ = r.Stop(syscall.SIGKILL) // its queue would take minutes to drain
	}
}

func TestAFloodOfPunts(t *testing.T) {
	labtest.Long(t)
	line := newLine(t, 1)
	warm(t, line)
	r := startRouter(t, line.Router)
	for name, dst := range map[string]string{"no_route": "198.19.0.1", "no_neighbour": "198.18.1.77"} {
		check(t, line.Right.Sysctl("net/ipv4/ip_nonlocal_bind=1"))
		flood := stream(line, time.Second)
		flood.Dst, flood.Rate, flood.Linger = netip.AddrPortFrom(netip.MustParseAddr(dst), 9001), 50_000, 0
		during(t, flood, func() { intact(t, send(t, stream(line, 800*time.Millisecond))) })
		m := r.settle()
		if t.Logf("%s: %v punted, %v dropped", name, m.sum("braid_punted_packets_total", name), m.sum("braid_dropped_packets_total")); m.sum("braid_punted_packets_total", name) == 0 {
			t.Error("nothing was punted")
		}
	}
}

func TestKillAndRestartUnderTraffic(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	r := startRouter(t, line.Router)
	survived(t, during(t, stream(line, 1500*time.Millisecond), func() {
		time.Sleep(200 * time.Millisecond)
		_ = r.Stop(syscall.SIGKILL)
		r = startRouter(t, line.Router)
	}), time.Second)
	onFastPath(t, line, r)
}

func TestASecondRouterIsRefused(t *testing.T) {
	line := newLine(t, 1)
	warm(t, line)
	r := startRouter(t, line.Router)
	intact(t, during(t, stream(line, time.Second), func() {
		contains(t, refused(t, line.Router, 1, self("run --port r1 --port r0 --listen= --control none")), "port r1", "another")
	}))
	onFastPath(t, line, r)
}

// Linux empties a neighbour's queue beside the packets that still come, in any order.
func TestANeighbourThatAnswersLate(t *testing.T) {
	fast(t)
	line, cpus := newLine(t, 1), thread.Allowed()
	warm(t, line)
	check(t, line.Right.Sysctl("net/ipv4/conf/b0/arp_ignore=8"))
	answer := fmt.Sprintf("taskset -c %d ip neigh replace 198.18.1.2 dev r1 lladdr %s nud reachable", cpus[0], lab.MAC("b0"))
	r := startRouter(t, line.Router, "--cpus", fmt.Sprint(cpus[len(cpus)-1]), "--emulate", "40us")
	s := stream(line, 2*time.Second)
	s.Rate = 30_000
	survived(t, during(t, s, func() {
		for range 10 {
			sh(t, line.Router, "ip neigh flush dev r1; sleep 0.05; "+answer+"; sleep 0.1")
		}
	}), time.Second)
	onFastPath(t, line, r)
}
