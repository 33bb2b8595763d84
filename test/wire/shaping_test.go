package wire_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
	"braid/internal/lab/traffic"
)

// An Ethernet line has 38 bytes around each IP packet, and takes at least 84.
const ethernet = "overhead: 38, mpu: 84"

func shaped(port string) string {
	return "ports: [r0, {name: r1, " + port + "}]\nclasses: [{name: ping, match: {protocol: icmp}}]"
}

// flood sends UDP payloads of one size from a host to the right.
func flood(line *lab.Line, from *lab.Host, size int, rate float64) lab.Stream {
	s := stream(line, 700*time.Millisecond)
	s.From, s.Sizes, s.Rate, s.WarmUp, s.Linger = from, []int{size}, rate, 500*time.Millisecond, 10*time.Millisecond
	return s
}

// within returns an error unless got is from least to most times want.
func within(what string, got, want, least, most float64) error {
	if got < least*want || got > most*want {
		return fmt.Errorf("%s: %.0f, where %.0f is due", what, got, want)
	}
	return nil
}

// egressPrograms returns the number of tcx programs on the egress of r1.
func egressPrograms(t *testing.T, line *lab.Line) (n int, err error) {
	t.Helper()
	device, err := line.Router.LinkByName("r1")
	check(t, err)
	err = line.Router.Do(func() error {
		found, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: ebpf.AttachTCXEgress})
		if err == nil {
			n = len(found.Programs)
		}
		return err
	})
	return n, err
}

// policers is egressPrograms, for the tests that need tcx.
func policers(t *testing.T, line *lab.Line) int {
	t.Helper()
	n, err := egressPrograms(t, line)
	if errors.Is(err, unix.EINVAL) {
		t.Skip("this kernel has no tcx")
	}
	check(t, err)
	return n
}

// withSideHost adds a host behind r2, which is no port, so that Linux forwards its packets.
func withSideHost(t *testing.T) (*lab.Line, *lab.Host) {
	line := newLine(t, 1)
	policers(t, line)
	side, err := lab.NewHost()
	check(t, err)
	t.Cleanup(side.Close)
	check(t, lab.Attach(lab.End{Host: side, Name: "s0"}, lab.End{Host: line.Router, Name: "r2"}, 2, 1))
	warm(t, line)
	sh(t, side, "ping -c1 -W5 198.18.1.2")
	return line, side
}

func TestOverheadAndMPUCountOnBothPaths(t *testing.T) {
	fast(t)
	line, side := withSideHost(t)
	startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", shaped("rate: 2Mbit, overhead: 58, mpu: 160")))
	for path, from := range map[string]*lab.Host{"braid": line.Left, "Linux": side} {
		// The IP packets have 50 and 150 bytes.
		for size, counted := range map[int]float64{22: 160, 122: 208} {
			undisturbed(t, func() error {
				s := flood(line, from, size, 2500)
				s.Dst = netip.AddrPortFrom(lab.Right4, uint16(9000+size))
				got := send(t, s).Rate
				t.Logf("through %s, %d bytes: %.0f of %.0f packets a second", path, size, got, 250_000/counted)
				time.Sleep(300 * time.Millisecond) // the queue drains
				return within("packets a second through "+path, got, 250_000/counted, 0.9, 1.03)
			})
		}
	}
}

func TestAPingWaitsLittleOnASlowPortFullOfUploads(t *testing.T) {
	fast(t)
	line := newLine(t, 1)
	warm(t, line)
	startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", shaped("rate: 1Mbit")))
	const packetTime = 1514 * 8 * time.Microsecond
	undisturbed(t, func() error {
		uploads := flood(line, line.Left, 1472, 200)
		uploads.Duration = 2 * time.Second
		var delays []time.Duration
		result := during(t, uploads, func() {
			for _, m := range regexp.MustCompile(`time=([\d.]+) ms`).FindAllStringSubmatch(sh(t, line.Left, "sleep 0.5; ping -i0.037 -c50 -w3 198.18.1.2 || true"), -1) {
				d, err := time.ParseDuration(m[1] + "ms")
				check(t, err)
				delays = append(delays, d)
			}
		})
		if slices.Sort(delays); len(delays) < 40 {
			return fmt.Errorf("%d pings came back", len(delays))
		}
		t.Logf("median %v, longest %v, beside %.1f uploaded packets a second", delays[len(delays)/2], slices.Max(delays), result.Rate)
		// The very longest would also measure what else the machine is doing.
		if most := delays[len(delays)*9/10]; most > 2*packetTime {
			return fmt.Errorf("a tenth of the pings wait %v or more", most)
		}
		return within("uploaded packets a second", result.Rate, 1/packetTime.Seconds(), 0.88, 1.02)
	})
}

func TestBraidAndLinuxShareAPortsRate(t *testing.T) {
	fast(t)
	line, side := withSideHost(t)
	// The line takes 1000 of these packets a second.
	r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", shaped("rate: 8Mbit, "+ethernet)))
	for i, c := range []struct{ offered, due [2]float64 }{
		{[2]float64{250, 3000}, [2]float64{250, 750}},
		{[2]float64{1500, 3000}, [2]float64{500, 500}},
		{[2]float64{1500, 200}, [2]float64{800, 200}},
	} {
		undisturbed(t, func() error {
			var results [2]traffic.Result
			var failures [2]error
			var wg sync.WaitGroup
			for path, from := range []*lab.Host{line.Left, side} {
				s := flood(line, from, 934, c.offered[path])
				s.Dst, s.WarmUp = netip.AddrPortFrom(lab.Right4, uint16(9000+2*i+path)), 800*time.Millisecond
				wg.Go(func() { results[path], failures[path] = s.Run(t.Context()) })
			}
			wg.Wait()
			check(t, errors.Join(failures[:]...))
			own, linux := results[0].Rate, results[1].Rate
			t.Logf("offered %v: braid sends %.0f, and Linux %.0f", c.offered, own, linux)
			r.settle()
			return errors.Join(within("braid", own, c.due[0], 0.85, 1.15), within("Linux", linux, c.due[1], 0.85, 1.15), within("both", own+linux, 1000, 0.9, 1.04))
		})
	}
	policed := r.status().Ports[1].Policed
	if counted := r.metrics().sum("braid_policed_packets_total", "r1"); policed < 3000 || counted != float64(policed) {
		t.Errorf("the status has %d policed packets, and the metrics %.0f", policed, counted)
	}
	contains(t, r.ask("status"), "r1 over the rate")
}

// The sender's segments reach the policer merged, and a small MSS makes their headers count.
func TestTCPThroughLinuxGetsNearTheRate(t *testing.T) {
	fast(t)
	line, side := withSideHost(t)
	labtest.Tools(t, "ethtool")
	sh(t, side, "ethtool -K s0 tx on sg on tso on")
	startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", shaped("rate: 20Mbit, "+ethernet)))
	server := background(t, line.Right, "iperf3", "-s", "--forceflush")
	labtest.Eventually(t, 5*time.Second, func() error {
		if !strings.Contains(server.Output(), "listening") {
			return fmt.Errorf("iperf3 is not listening: %s", server.Output())
		}
		return nil
	})
	undisturbed(t, func() error {
		var report struct {
			End struct {
				Received struct {
					Rate float64 `json:"bits_per_second"`
				} `json:"sum_received"`
			}
		}
		check(t, json.Unmarshal([]byte(sh(t, side, "iperf3 -J -O1 -t3 -M 300 -C cubic -c 198.18.1.2")), &report))
		const due = 20e6 * (300 - 12) / (300 + 40 + 38) // timestamps take 12 bytes
		t.Logf("%.1f of %.1f Mbit/s", report.End.Received.Rate/1e6, due/1e6)
		return within("bits a second", report.End.Received.Rate, due, 0.7, 1.1)
	})
}

// policed reports whether Linux drops some of a burst that is too much for 100 kbit/s.
func policed(t *testing.T, line *lab.Line, from *lab.Host) bool {
	t.Helper()
	s := stream(line, 100*time.Millisecond)
	s.From, s.Flows, s.Sizes, s.Rate = from, 1, []int{1400}, 500
	result := send(t, s)
	if result.Received != result.Sent && result.Received > result.Sent/2 {
		t.Errorf("%d of %d packets arrive, which is neither all nor the rate", result.Received, result.Sent)
	}
	return result.Received < result.Sent
}

func TestThePolicerFollowsReloadsAndDevices(t *testing.T) {
	line, side := withSideHost(t)
	// The rate is set by a reload, with the fewest capabilities that braid runs with.
	dir := serviceDir(t)
	check(t, os.WriteFile(dir+"/braid.yaml", []byte("ports: [r0, r1]"), 0o644))
	p, err := line.Router.RunRouter(t.Context(), asService(t, "run --config "+dir+"/braid.yaml --control "+dir+"/control"))
	check(t, err)
	r := adopt(t, p, dir+"/control")
	expect := func(when string, want int) {
		t.Helper()
		labtest.Eventually(t, 5*time.Second, func() error {
			if n := policers(t, line); n != want {
				return fmt.Errorf("%s, the port has %d policers", when, n)
			}
			return nil
		})
		if policed(t, line, side) != (want > 0) {
			t.Errorf("%s, with %d policers, the wrong packets arrive", when, want)
		}
	}
	reload := func(config string) {
		check(t, os.WriteFile(dir+"/braid.yaml", []byte(config), 0o600))
		r.ask("reload")
	}
	expect("without a rate", 0)
	reload(shaped("rate: 100kbit"))
	expect("with a rate", 1)
	if policed(t, line, line.Router) {
		t.Error("the host's own packets are dropped")
	}
	sh(t, line.Router, "ip link del r1")
	check(t, lab.Attach(lab.End{Host: line.Right, Name: "b0"}, lab.End{Host: line.Router, Name: "r1"}, 1, 1))
	sh(t, side, "ping -c1 -w5 198.18.1.2")
	expect("after the device is back", 1)
	reload("ports: [r0, r1]")
	expect("after the rate is gone", 0)
	reload(shaped("rate: 100kbit"))
	expect("with the rate again", 1)
	_ = r.Stop(syscall.SIGKILL)
	expect("after SIGKILL", 0)
}

// Without CAP_SYS_ADMIN, braid cannot read the name of a tc program that it finds on a port.
func TestTheServiceKnowsItsOwnPolicer(t *testing.T) {
	line, dir := newLine(t, 1), shortDir(t)
	policers(t, line)
	warm(t, line)
	check(t, errors.Join(os.Chmod(dir, 0o755), os.WriteFile(dir+"/braid.yaml", []byte(shaped("rate: 1Gbit")), 0o644)))
	r := startService(t, line.Router, "--config "+dir+"/braid.yaml")
	if n := policers(t, line); n != 1 {
		t.Fatalf("the port has %d policers", n)
	}
	// The warning about this link shows that braid has looked at tc again.
	sh(t, line.Router, "ip link add later link r0 type macvlan mode bridge")
	awaitLog(t, r, "outgoing traffic of later")
	onFastPath(t, line, r)
}

// Linux forwards a packet with IP options, which braid punts.
func TestPuntsKeepToTheRate(t *testing.T) {
	line := newLine(t, 1)
	policers(t, line)
	warm(t, line)
	r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", shaped("rate: 100kbit")))
	sh(t, line.Left, "ping -q -R -s1300 -l30 -c30 -W1 198.18.1.2 || true")
	punted := r.settle().sum("braid_punted_packets_total")
	if dropped := float64(r.status().Ports[1].Policed); dropped < punted/2 || dropped >= punted {
		t.Errorf("%.0f of %.0f punts were over the rate", dropped, punted)
	}
}

func TestGuestTheRateHoldsOnAVLANAndABond(t *testing.T) {
	labtest.Long(t)
	for name, layout := range map[string]func(*testing.T, *lab.Line){
		"VLAN": func(t *testing.T, line *lab.Line) {
			optional(t, line.Router, "ip link add link r1 name r1.7 up type vlan id 7")
			sh(t, line.Router, "ip addr add 198.18.7.1/24 dev r1.7; ip route add 198.18.1.2 via 198.18.7.2")
			sh(t, line.Right, "ip link add link b0 name b0.7 up type vlan id 7; ip addr add 198.18.7.2/24 dev b0.7")
		},
		"bond": func(t *testing.T, line *lab.Line) {
			optional(t, line.Router, "ip link add both type bond mode active-backup")
			sh(t, line.Router, `ip addr flush dev r1; ip link set r1 down; ip link set r1 name m0; ip link set both name r1
				ip link set m0 master r1; ip link set r1 up; ip addr add 198.18.1.1/24 dev r1`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			line, side := withSideHost(t)
			layout(t, line)
			sh(t, side, "ping -c1 -w10 198.18.1.2")
			if policed(t, line, side) {
				t.Fatal("packets are lost without braid")
			}
			r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", shaped("rate: 100kbit")))
			if !policed(t, line, side) || r.status().Ports[1].Policed == 0 {
				t.Error("Linux forwards more than the port's rate")
			}
		})
	}
}

func TestGuestAKernelWithoutTCXGetsOneWarning(t *testing.T) {
	line := newLine(t, 1)
	r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", "ports: [{name: r0, rate: 1G}, {name: r1, rate: 1G}]"))
	r.ask("reload")
	warm(t, line)
	want := 0
	if _, err := egressPrograms(t, line); err != nil {
		want = 1
	}
	if log := r.Output(); strings.Count(log, "rate does not hold") != want || strings.Count(log, "Linux 6.6") != want {
		t.Errorf("%d warnings are due", want)
	}
}
