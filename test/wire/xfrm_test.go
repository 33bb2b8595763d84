package wire_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/stage/esp"
	"braid/telemetry"
)

// keyByHand gives both gateways the two associations, and policies for both families. Each
// gateway's outbound association gets its settings, such as a sequence number to start from.
func (w *wan) keyByHand(outer, settings string) {
	for site := range 2 {
		var script strings.Builder
		for from := range 2 {
			ends := fmt.Sprintf("src "+outer+" dst "+outer, 2+from, 3-from)
			fmt.Fprintf(&script, "xfrm state add %s proto esp spi 0x10%d reqid 1 mode tunnel replay-window 32 flag af-unspec aead rfc4106(gcm(aes)) 0x%s 128 %s\n",
				ends, from, siteKeys[from], map[bool]string{true: settings}[from == site])
			for _, inner := range []string{"src 198.18.%d.0/24 dst 198.18.%d.0/24", "src 2001:db8:%d::/64 dst 2001:db8:%d::/64"} {
				for _, direction := range map[bool][]string{true: {"out"}, false: {"in", "fwd"}}[from == site] {
					fmt.Fprintf(&script, "xfrm policy add "+inner+" dir %s tmpl %s proto esp reqid 1 mode tunnel\n", from, 1-from, direction, ends)
				}
			}
		}
		sh(w.t, w.gateway(site), "ip -batch "+writeFile(w.t, "script", script.String()))
	}
}

func TestGuestReplaysAreRefusedByBraidAndAfterIt(t *testing.T) {
	labtest.Long(t)
	w := newWAN(t)
	w.keyByHand(outer4, "")
	warm(t, w.Line)
	// The service's capabilities are enough for all of this.
	socket := serviceDir(t) + "/control"
	p, err := w.Router.RunRouter(t.Context(), asService(t, "run --port r0 --port r1 --control "+socket))
	check(t, err)
	r := adopt(t, p, socket)
	r.awaitTunnel(isCarried)
	for _, s := range w.bothWays(300 * time.Millisecond) {
		intact(t, send(t, s))
	}
	// These include some that Linux has accepted before braid started.
	sent := slices.DeleteFunc(w.fromB.received(), func(f []byte) bool { return esp.Find(frames.Packet(f)) == nil })
	left, middle := tap(t, w.Left, "a0"), tap(t, w.middle, "m0")
	replay := func(to string) {
		for _, frame := range sent {
			middle.send(t, slices.Concat(lab.MAC("r1"), lab.MAC("m0"), frame[12:]))
			time.Sleep(2 * time.Millisecond)
		}
		if got := left.received(); len(got) > 0 {
			t.Errorf("%s has accepted %d of %d replayed packets", to, len(got), len(sent))
		}
	}
	replay("braid")
	s := r.status()
	if int(s.Dropped["esp_replay"]) != len(sent) || s.Punted["tc"] > 0 {
		t.Errorf("of %d replays: %s", len(sent), r.ask("status"))
	}
	text, _ := r.Get("/metrics")
	if all := r.ask("status --json") + r.ask("routes") + text + r.Output(); strings.Contains(all, "c5c5c5") || strings.Contains(all, "d6d6d6") {
		t.Error("a key is in the status, the metrics or the log")
	}
	_ = r.Stop(unix.SIGKILL)
	replay("Linux")
	warm(t, w.Line)
	w.checkWire()
}

func TestGuestARekeyIsAskedForBeforeTheNumbersEnd(t *testing.T) {
	labtest.Long(t)
	w := newWAN(t)
	w.keyByHand(outer4, "replay-oseq 0xc0000000")
	monitor := background(t, w.Router, "stdbuf", "-oL", "ip", "xfrm", "monitor", "nokeys", "expire")
	time.Sleep(time.Second)
	r := startRouter(t, w.Router)
	awaitLog(t, router{Process: monitor, t: t}, "hard 0")
	r.awaitTunnel(isCarried)
	warm(t, w.Line)
	for _, frame := range w.fromA.received() {
		if sealed := esp.Find(frames.Packet(frame)); sealed != nil && binary.BigEndian.Uint32(sealed[4:])-0xc0000000 > 10 {
			t.Errorf("braid has sent number %#x", binary.BigEndian.Uint32(sealed[4:]))
		}
	}
}

func TestGuestLinuxsTunnelOnANarrowPath(t *testing.T) {
	labtest.Long(t)
	for _, outer := range []string{outer4, outer6} {
		w := newWAN(t)
		w.keyByHand(outer, "")
		sh(t, w.middle, "ip link set m1 mtu 1300")
		sh(t, w.b, "ip link set r0 mtu 1300")
		r := startRouter(t, w.Router)
		r.awaitTunnel(isCarried)
		warm(t, w.Line)
		answered := func(h *lab.Host, ping string) {
			if _, err := try(h, "for try in 1 2 3 4 5 6 7 8; do ping -c1 -W2 "+ping+" && exit; done; false"); err != nil {
				t.Fatalf("over %s: %v\n%s", outer, err, r.ask("status"))
			}
		}
		answered(w.Left, "-Mdont -s1400 198.18.1.2")
		r.awaitTunnel(func(t telemetry.Tunnel) bool { return t.PathMTU == 1300 })
		// The path has no room for an IPv6 packet of 1280 bytes, so braid cuts that after its encryption.
		long := w.bothWays(200 * time.Millisecond)[0]
		long.Dst, long.Sizes = netip.AddrPortFrom(lab.Right6, 9000), []int{1232, 22}
		intact(t, send(t, long))
		for _, d := range directions(w.Line)[:2] {
			iperf(t, d.from, d.to, d.target, "-t2")
		}
		answered(w.Router, "-Mdont -s1400 -I 198.18.0.1 198.18.1.2")
		w.checkWire()
	}
}

func TestGuestBraidFollowsAPacketThatGotPastIt(t *testing.T) {
	labtest.Long(t)
	w := newWAN(t)
	w.keyByHand(outer4, "")
	check(t, lab.Attach(lab.End{Host: w.middle, Name: "m2"}, lab.End{Host: w.Router, Name: "side"}, 4, 1))
	r := startRouter(t, w.Router)
	r.awaitTunnel(isCarried)
	warm(t, w.Line)
	// For a moment the peer is reached by a link that is none of braid's.
	sh(t, w.Router, "ip route add 198.18.3.2 via 198.18.4.2; ping -c1 -W5 -I 198.18.0.1 198.18.1.2; ip route del 198.18.3.2")
	sh(t, w.Left, "ping -c1 -i0.3 -w15 198.18.1.2")
	r.awaitTunnel(isCarried)
	time.Sleep(2500 * time.Millisecond)
	intact(t, send(t, w.bothWays(300 * time.Millisecond)[0]))
}

func TestGuestAFirewallRuleOnEncryptedPacketsHolds(t *testing.T) {
	labtest.Long(t)
	w := newWAN(t)
	w.keyByHand(outer4, "")
	r := startRouter(t, w.Router)
	r.awaitTunnel(isCarried)
	warm(t, w.Line)
	for _, hook := range []string{"input", "output"} {
		sh(t, w.Router, "nft 'add table inet f; add chain inet f c { type filter hook "+hook+" priority 0; }; add rule inet f c meta l4proto esp drop'")
		r.awaitTunnel(func(t telemetry.Tunnel) bool { return strings.Contains(t.LeftToLinux, `chain "c"`) })
		if out, _ := try(w.Left, "ping -c5 -i0.1 -W1 198.18.1.2"); !strings.Contains(out, " 0 received") {
			t.Errorf("with ESP dropped at %s: %s", hook, out)
		}
		sh(t, w.Router, "nft flush ruleset")
		r.awaitTunnel(isCarried)
		contains(t, sh(t, w.Left, "ping -c5 -i0.1 -W5 198.18.1.2"), " 5 received")
	}
	w.checkWire()
}

func TestGuestAHubOfLinuxsTunnels(t *testing.T) {
	labtest.Long(t)
	const spokes = 500
	w := newWAN(t)
	w.keyByHand(outer4, "")
	r := startRouter(t, w.Router)
	r.awaitTunnel(isCarried)
	warm(t, w.Line)
	var script strings.Builder
	for i := range spokes {
		peer, network := fmt.Sprintf("198.19.%d.%d", 200+i/250, 1+i%250), fmt.Sprintf("198.19.%d.%d/29", i/32, i%32*8)
		for direction, ends := range map[string][2]string{"out": {"198.18.2.2", peer}, "fwd": {peer, "198.18.2.2"}} {
			fmt.Fprintf(&script, "xfrm state add src %s dst %s proto esp spi %d reqid %d mode tunnel replay-window 32 aead rfc4106(gcm(aes)) 0x%040x 128\n", ends[0], ends[1], 1000+i, 2+i, 1+i)
			fmt.Fprintf(&script, "xfrm policy add %s %s dir %s tmpl src %s dst %s proto esp reqid %d mode tunnel\n", map[string]string{"out": "dst", "fwd": "src"}[direction], network, direction, ends[0], ends[1], 2+i)
		}
	}
	began := time.Now()
	results := w.underTraffic(func() {
		sh(t, w.Router, "ip -batch "+writeFile(t, "script", script.String()))
		labtest.Eventually(t, 2*time.Minute, func() error {
			time.Sleep(time.Second)
			if n := len(slices.DeleteFunc(r.status().Tunnels, func(t telemetry.Tunnel) bool { return !isCarried(t) })); n != spokes+1 {
				return fmt.Errorf("braid carries %d tunnels", n)
			}
			return nil
		})
	})
	t.Logf("%d tunnels were added and carried in %v; meanwhile %d of %d packets arrived", spokes, time.Since(began), results[0].Received+results[1].Received, results[0].Sent+results[1].Sent)
	before := kernelForwarded(t, w.Router)
	result := send(t, w.bothWays(time.Second)[0])
	if intact(t, result); kernelForwarded(t, w.Router)-before > int(result.Sent)/10 {
		t.Error("Linux forwards the busy tunnel's traffic")
	}
	w.checkWire()
}
