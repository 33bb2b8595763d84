package wire_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"braid/internal/base/thread"
	"braid/internal/lab"
	"braid/internal/lab/labtest"
	"braid/internal/lab/traffic"
)

var soakRate = flag.Float64("rate", 60_000, "the packets a second that the gateway's soak sends")

// soakRules replaces the whole ruleset. With closed, it drops toggledPort's connections too, old and new.
func soakRules(closed bool) string {
	toggled := ""
	if closed {
		toggled = fmt.Sprintf("udp dport %d drop", toggledPort)
	}
	return fmt.Sprintf(`flush ruleset
table inet gateway {
	chain forward {
		type filter hook forward priority filter; policy drop;
		%s
		ct state established,related accept
		udp dport %d drop
		iifname r0 oifname r1 accept
	}
	chain postrouting {
		type nat hook postrouting priority srcnat;
		ip daddr %v accept
		oifname r1 masquerade
	}
}`, toggled, closedPort, soakBranch)
}

func TestGatewaySoak(t *testing.T) {
	fast(t)
	labtest.Tools(t, "nft", "conntrack")
	line, cpu := newLine(t, 1), thread.Allowed()[0]
	warm(t, line)
	// The route is lost with the uplink or its address, and a network manager would add it again.
	route := fmt.Sprintf("ip route replace %v via %v", soakBranch, lab.Right4)
	sh(t, line.Router, route)
	check(t, line.Router.Nft(soakRules(false)))
	s := startSoak(t, line, faultConfig+fmt.Sprintf(`state_dir: state
tunnels:
  - name: branch
    local: %v
    remote: %v
    local_networks: [198.18.0.0/24]
    remote_networks: [%v]
    out: {spi: %d, key_file: %s}
    in: {spi: %d, key_file: %s}
`, soakPublic, lab.Right4, soakBranch, soakSPI, writeFile(t, "out", siteKeys[0]), soakSPI+1, writeFile(t, "in", siteKeys[1])))
	// Packets come in by r1 too, so it goes down as r0 does in "ingress flap".
	s.faults = slices.Clone(s.faults)
	s.faults[0].cause = inRouter(fmt.Sprintf("taskset -c %d ip link set r1 down", cpu), "ip link set r1 up")

	w, done := newSoakWorld(t, line), make(chan struct{})
	go func() {
		defer close(done)
		if err := thread.Pin(cpu); err != nil {
			t.Error(err)
			return
		}
		w.run(t.Context(), *soakRate, *soakFor)
	}()
	t.Cleanup(func() { <-done }) // before the endpoints close
	closed, toggleAt := false, 500*time.Millisecond
	s.stir(func() {
		sh(t, line.Router, route)
		switch now := time.Since(w.start); {
		case now > toggleAt:
			w.closedAt.Store(0)
			closed, toggleAt = !closed, now+3*time.Second
			check(t, line.Router.Nft(soakRules(closed)))
			if closed {
				w.closedAt.Store(int64(time.Since(w.start)))
			}
			s.note("rule comes or goes", fmt.Sprint(closed))
		case s.random.IntN(8) == 0:
			sh(t, line.Router, "conntrack -F")
			s.note("conntrack flushed", "")
		case s.random.IntN(2) == 0:
			check(t, line.Router.Nft(soakRules(closed)))
			s.note("ruleset reloaded", "")
		}
	})
	<-done

	var all traffic.Result
	for kind, f := range w.flows {
		out, answers := f.out.Result(f.source.Sent), f.answers.Result(0)
		t.Logf("%+v: sent %d, received %d, answers received %d; reordered %d and %d", kind, out.Sent, out.Received, answers.Received, out.Reordered, answers.Reordered)
		if kind.port != closedPort && (out.Received == 0 || answers.Received == 0) || kind.port == openPort && out.Received < out.Sent/3 {
			t.Errorf("%+v: too few got through", kind)
		}
		all.Sent += out.Sent
		for _, r := range []traffic.Result{out, answers} {
			all.Received, all.Reordered, all.Duplicated = all.Received+r.Received, all.Reordered+r.Reordered, all.Duplicated+r.Duplicated
			all.Late = append(all.Late, r.Late...)
		}
	}
	t.Logf("%d unasked packets were sent; the last packet to pass a new rule was sent %v after it", w.unasked.Sent, w.closing)
	if len(w.wrongs) > 0 || w.unasked.Sent == 0 {
		t.Errorf("%v, such as %q", w.wrongs, w.first)
	}
	// What Linux sends into the tunnel counts as sent by braid too, so Linux's own count decides.
	byLinux := float64(kernelForwarded(t, line.Router)) / float64(all.Received)
	if t.Logf("Linux forwarded as many as %.1f%% of the packets received", 100*byLinux); byLinux > 0.1 {
		t.Error("braid carried too few")
	}
	s.judge(all)
}
