package wire_test

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"braid/internal/lab/labtest"
	"braid/internal/lab/traffic"
	"braid/telemetry"
)

// A has braid beside strongSwan, and B has strongSwan alone.
func TestGuestStrongSwan(t *testing.T) {
	const byInterface = "if_id_in = 7\nif_id_out = 7"
	for _, c := range []struct {
		name, outer, ike, child string
		short                   bool
	}{
		{"ESP in UDP", outer4, "encap = yes", "", true},
		{"ESP with ESN", outer4, "", "esp_proposals = aes256gcm16-esn", false},
		{"an XFRM interface over IPv6", outer6, "", byInterface, false},
		{"ESP in UDP over IPv6", outer6, "encap = yes", "", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			if !c.short {
				labtest.Long(t)
			}
			w := newWAN(t)
			for site := range 2 {
				if c.child == byInterface {
					sh(t, w.gateway(site), fmt.Sprintf(`ip link add ipsec0 type xfrm dev lo if_id 7; ip link set ipsec0 up
						ip route add 198.18.%d.0/24 dev ipsec0; ip route add 2001:db8:%[1]d::/64 dev ipsec0`, 1-site))
				}
			}
			w.startSwans([2]string{swanConfig(0, c.outer, c.ike, c.child+"\nstart_action = trap"), swanConfig(1, c.outer, c.ike, c.child)})
			r := startRouter(t, w.Router, "--always-spread")
			// The first packet starts the tunnel.
			sh(t, w.Left, "until ping -c1 -W1 198.18.1.2; do sleep 0.3; done; ping -c1 -w10 2001:db8:1::2")
			r.awaitTunnel(isCarried)
			w.carriesTCP(r)
			w.servesTheGateways(r)
			w.losesNothingInRekeys(r)
			w.carriesOnAfter(r, syscall.SIGTERM)
			var again router
			w.underTraffic(func() {
				again = startRouter(t, w.Router)
				again.awaitTunnel(func(t telemetry.Tunnel) bool { return isCarried(t) && t.In.Packets > 10 && t.Out.Packets > 10 })
			})
			w.carriesOnAfter(again, syscall.SIGKILL)
			w.checkWire()
		})
	}
}

func (w *wan) carriesTCP(r router) {
	t, before, began := w.t, kernelForwarded(w.t, w.Router), time.Now()
	all := directions(w.Line)
	if testing.Short() {
		all = all[1:3]
	}
	for _, d := range all {
		iperf(t, d.from, d.to, d.target, "-t2")
	}
	byLinux, seconds, tunnel := kernelForwarded(t, w.Router)-before, time.Since(began).Seconds(), r.awaitTunnel(isCarried)
	byBraid := tunnel.In.Packets + tunnel.Out.Packets
	// Linux gets a packet of each direction every second.
	if t.Logf("TCP: braid has ciphered %d packets, and Linux has forwarded %d", byBraid, byLinux); float64(byLinux) > 2*seconds+10 || byBraid < 10*uint64(byLinux) {
		t.Error(r.ask("status"))
	}
	time.Sleep(500 * time.Millisecond) // for the counts to reach Linux
	listed := regexp.MustCompile(`(?m)^\s+(?:in|out)\s+\w+.*?,\s+\d+ bytes,\s+(\d+) packets`).FindAllStringSubmatch(w.swanctl(0, "--list-sas"), -1)
	if len(listed) != 2 {
		t.Fatalf("swanctl lists %v", listed)
	}
	for i, d := range []*telemetry.TunnelDirection{tunnel.In, tunnel.Out} {
		if n, _ := strconv.Atoi(listed[i][1]); n < int(d.Packets) || n > int(d.Packets)+20 {
			t.Errorf("swanctl counts %d packets, and braid %d", n, d.Packets)
		}
	}
}

func (w *wan) servesTheGateways(r router) {
	t := w.t
	contains(t, sh(t, w.Router, `ping -c2 -i0.2 -W9 -I 198.18.0.1 198.18.1.2 && ping -c2 -i0.2 -W9 -I 2001:db8::1 2001:db8:1::2 &&
		ping -c1 -W9 -s3000 -I 198.18.0.1 198.18.1.1 && echo all`), "2 received", "all")
	contains(t, sh(t, w.Right, "ping -c2 -i0.2 -W9 198.18.0.1; ping -c2 -i0.2 -W9 2001:db8::1"), "2 received")
	contains(t, sh(t, w.Left, `ping -c1 -W9 -Mdont -s3000 198.18.1.2; ping -c1 -W9 -t1 198.18.1.2 || true
		ping -c1 -W9 -Mdo -s1440 2001:db8:1::2 || true`), "1 received", "From 198.18.0.1 icmp_seq=1 Time to live exceeded", "Packet too big: mtu=14")
	if dropped := r.status().Dropped; dropped["esp_auth"]+dropped["esp_replay"]+dropped["esp_malformed"]+dropped["punt_failed"] > 0 {
		t.Errorf("dropped: %v", dropped)
	}
}

// underTraffic sends a stream each way from a little before f until a little after, and
// fails the test if a packet comes twice. When braid stops, Linux may overtake what braid still holds.
func (w *wan) underTraffic(f func()) (results [2]traffic.Result) {
	w.t.Helper()
	ctx, stop := context.WithCancel(w.t.Context())
	var streams sync.WaitGroup
	for i, s := range w.bothWays(5 * time.Minute) {
		s = bearable(s)
		s.Rate /= 2
		streams.Go(func() { results[i], _ = s.Run(ctx) }) // whose error is that it was stopped
	}
	func() {
		defer streams.Wait()
		defer stop()
		time.Sleep(500 * time.Millisecond)
		f()
		time.Sleep(500 * time.Millisecond)
	}()
	for _, r := range results {
		if r.Received == 0 || r.Duplicated > 0 {
			w.t.Errorf("sent %d, received %d, reordered %d, duplicated %d", r.Sent, r.Received, r.Reordered, r.Duplicated)
		}
	}
	return results
}

func (w *wan) losesNothingInRekeys(r router) {
	t, times := w.t, 10
	if testing.Short() {
		times = 2
	}
	before, began, changing := kernelForwarded(t, w.Router), time.Now(), r.status().Punted["ipsec_changing"]
	results := w.underTraffic(func() {
		for i := range times {
			w.rekey(i % 2)
		}
	})
	// Until braid has read of a new SA, what Linux does with it may overtake the old SA's packets in braid.
	if results[0].Received != results[0].Sent || results[1].Received != results[1].Sent {
		t.Errorf("%+v\n%s%s", results, r.ask("status"), sh(t, w.Router, "awk '$2' /proc/net/xfrm_stat"))
	}
	byLinux := kernelForwarded(t, w.Router) - before
	t.Logf("%d rekeys: %d and %d packets sent, %d and %d received, %d late, %d forwarded by Linux",
		times, results[0].Sent, results[1].Sent, results[0].Received, results[1].Received, results[0].Reordered+results[1].Reordered, byLinux)
	if float64(byLinux) > 2*time.Since(began).Seconds()+10*float64(times) || r.status().Punted["ipsec_changing"] > changing {
		t.Error(r.ask("status"))
	}
}

func (w *wan) carriesOnAfter(r router, signal syscall.Signal) {
	t := w.t
	results := w.underTraffic(func() {
		if err := r.Stop(signal); err != nil && signal == syscall.SIGTERM {
			t.Error(err)
		}
	})
	t.Logf("%v: %d and %d packets lost", signal, results[0].Sent-results[0].Received, results[1].Sent-results[1].Received)
	for _, result := range results {
		if result.Outage > time.Second {
			t.Errorf("after %v, nothing arrived for %v", signal, result.Outage)
		}
	}
	sh(t, w.Left, "ping -c1 -W9 198.18.1.2")
	sh(t, w.Right, "ping -c1 -W9 2001:db8::1")
}

func TestGuestStrongSwansLifetimesAndIdleChecks(t *testing.T) {
	labtest.Long(t)
	w := newWAN(t)
	w.startSwans([2]string{
		swanConfig(0, outer4, "dpd_delay = 4s", "rekey_packets = 900\nlife_packets = 1500\nrand_packets = 0\ninactivity = 6s"), swanConfig(1, outer4, "", ""),
	})
	r := startRouter(t, w.Router)
	w.swanctl(0, "--initiate --child net")
	w.underTraffic(func() {
		r.awaitTunnel(isCarried)
		probes := strings.Count(w.charons[0].Output(), "sending DPD request")
		labtest.Eventually(t, time.Minute, func() error {
			if w.rekeys() == 0 {
				return fmt.Errorf("the lifetime in packets has not run out")
			}
			return nil
		})
		if log := w.charons[0].Output(); strings.Count(log, "sending DPD request") > probes || strings.Contains(log, "inactivity") {
			t.Error("strongSwan takes the busy tunnel to be idle")
		}
	})
	awaitLog(t, router{Process: w.charons[0].Process}, "sending DPD request")
	labtest.Eventually(t, 30*time.Second, func() error {
		if tunnels := r.status().Tunnels; len(tunnels) > 0 {
			return fmt.Errorf("the idle tunnel is still there: %+v", tunnels)
		}
		return nil
	})
	contains(t, w.charons[0].Output(), "inactivity")
	w.checkWire()
}

func TestGuestAnotherCipherStaysWithLinux(t *testing.T) {
	labtest.Long(t)
	const cbc = "esp_proposals = aes128-sha256"
	w := newWAN(t)
	w.startSwans([2]string{swanConfig(0, outer4, "", cbc), swanConfig(1, outer4, "", cbc)})
	w.swanctl(0, "--initiate --child net")
	r := startRouter(t, w.Router)
	warm(t, w.Line)
	for _, s := range w.bothWays(500 * time.Millisecond) {
		intact(t, send(t, s))
	}
	contains(t, r.ask("status"), "Tunnel 198.18.3.2#1 is left to Linux: its cipher is not AES-GCM", "punted: ipsec_left_to_linux")
	out, _ := try(w.Router, fmt.Sprintf("/proc/%d/exe doctor --port r0 --port r1", os.Getpid()))
	contains(t, out, "198.18.3.2#1 is left to Linux: its cipher is not AES-GCM")
	if n := r.metrics().sum("braid_tunnels", `"xfrm"`, `"linux"`); n != 1 {
		t.Errorf("the metrics count %v tunnels as Linux's", n)
	}
	w.checkWire()
}
