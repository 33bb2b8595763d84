package conntrack

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/lab/natlab"
	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
	"braid/packet"
)

// isolated runs tests side by side, as they mostly wait.
func isolated(t *testing.T) bool {
	t.Parallel()
	return labtest.Isolate(t)
}

func TestCarriesWithLinuxsTranslation(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, gateway).start(Config{})
	if p := r.Policy(); p != (Policy{Track: true, NAT: true}) {
		t.Errorf("the policy is %+v", p)
	}
	originals := []track.Tuple{
		outbound(false, track.TCP, 1000), outbound(true, track.TCP, 1000), outbound(false, track.UDP, 1000), outbound(true, track.UDP, 1000),
		{Src: natlab.End(0, 3, false, 1000), Dst: natlab.End(1, 2, false, 443), Protocol: track.UDP}, // which needs another port
		{Src: natlab.End(1, 3, false, 1000), Dst: natlab.End(1, 1, false, 8080), Protocol: track.TCP},
	}
	for _, original := range originals {
		for _, tuple := range []track.Tuple{original, r.Connect(original)} {
			r.await("forward", tuple)
			// Linux must take a segment far beyond the last that it saw.
			frame := r.frame(tuple, natlab.ACK, 1<<30)
			got, _ := r.forward(bytes.Clone(frame))
			want, ok := r.Pass(natlab.SideOf(tuple.Src.Addr()), frame, patience)
			if !ok || natlab.TupleOf(got) != natlab.TupleOf(want) || !bytes.Equal(frames.Packet(got).Transport(), frames.Packet(want).Transport()) {
				t.Errorf("%v:\n braid %x\n Linux %x", tuple, got, want)
			}
		}
	}
	r.awaitCounts(func(c Counts) bool { return c.Carried == len(originals) && c.Capacity == DefaultConnections })

	unsolicited := outbound(false, track.UDP, 7).Reverse()
	for range 20 {
		time.Sleep(5 * time.Millisecond)
		if out, verdict := r.forward(r.frame(unsolicited, 0, 0)); out != nil {
			t.Fatalf("unsolicited traffic passed as %v", verdict)
		}
	}

	// A flow with no reply is carried, but its first reply must pass Linux.
	oneWay := outbound(false, track.UDP, 2000)
	r.await("forward", oneWay)
	e, _ := r.entry(oneWay)
	for range 20 {
		time.Sleep(5 * time.Millisecond)
		if r.look(e.tuples[1]) == packet.Forward {
			t.Fatal("a reply that Linux has not seen is carried")
		}
	}
	r.await("forward", e.tuples[1])
}

func TestChangesHoldWithinASecond(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, gateway).start(Config{})
	for i, c := range []struct {
		change func()
		then   string
	}{
		{func() { r.conntrack("-F") }, ""},
		{func() { r.conntrack("-D -s 198.18.0.2") }, ""},
		{func() { r.conntrack("-U -s 198.18.0.2 --mark 9") }, "firewall_may_drop"},
		{func() { r.Nft("insert rule inet gateway forward drop") }, "firewall_may_drop"},
		{func() { r.Nft("insert rule inet gateway forward log") }, "firewall_per_packet_rule"},
		{func() {
			r.Nft("flush chain inet gateway pre; delete chain inet gateway pre; flush chain inet gateway post; delete chain inet gateway post")
		}, "conntrack_special"},
	} {
		r.Nft("flush ruleset\n" + gateway)
		// TCP announces its changes, whereas young UDP has only its lease.
		tcp, udp := outbound(false, track.TCP, 1000+i), outbound(false, track.UDP, 1000+i)
		all := []track.Tuple{tcp, udp, r.carry(tcp), r.carry(udp)}
		c.change()
		r.endsWithinASecond(all...)
		if c.then != "" {
			r.await(c.then, all...)
			r.awaitCounts(func(n Counts) bool { return n.Left[c.then] >= 2 && n.Carried == 0 })
		}
		if why := r.Explain(tcp, r.side(tcp)); c.then == "firewall_per_packet_rule" && !strings.Contains(why, `"inet gateway" logs packets`) {
			t.Errorf("the explanation is %q", why)
		}
	}
}

func TestEntriesThatSendNoEvents(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, gateway).start(Config{})
	loud, silent := outbound(false, track.TCP, 1000), outbound(false, track.TCP, 1001)
	r.carry(loud)
	r.Sysctl("netfilter/nf_conntrack_events=0")
	r.carry(silent)
	lease := func(t track.Tuple) time.Duration {
		id, direction, _ := r.Table().Find(t)
		return r.Table().Judgement(id, direction).Until - r.Table().Now()
	}
	if lease(loud) < time.Minute || lease(silent) > shortLease {
		t.Errorf("the leases are %v and %v", lease(loud), lease(silent))
	}
	// One packet makes no report, so only its mark can have the lease renewed.
	r.await("forward", silent)
	sent := r.Table().Now()
	labtest.Eventually(t, patience, func() error {
		if r.Table().Now()+lease(silent) < sent+shortLease {
			return errors.New("the lease is not renewed")
		}
		return nil
	})
	r.await("forward", silent)
	r.conntrack("-F")
	r.endsWithinASecond(loud, silent)
}

func TestOutlivesTheTimeoutAndThenExpires(t *testing.T) {
	labtest.Long(t)
	if !isolated(t) {
		return
	}
	const timeout = 3 * time.Second
	r := newRig(t, gateway)
	r.Sysctl("netfilter/nf_conntrack_udp_timeout=3", "netfilter/nf_conntrack_udp_timeout_stream=3", "netfilter/nf_conntrack_tcp_timeout_established=3")
	r.start(Config{})
	tuples := []track.Tuple{outbound(false, track.TCP, 1), outbound(true, track.UDP, 2), outbound(false, track.UDP, 3)}
	r.carry(tuples[0])
	r.carry(tuples[1])
	r.await("forward", tuples...)
	// Linux sees none of these packets, so only the follower keeps the entries.
	var last time.Time
	for began, port := time.Now(), 1000; time.Since(began) < timeout*3/2; {
		last = time.Now()
		for _, tuple := range tuples {
			r.look(tuple)
		}
		// New connections must not keep the follower from the old.
		for range 20 {
			port++
			for range 3 {
				r.forward(r.frame(outbound(true, track.UDP, port), 0, 0))
			}
			time.Sleep(time.Millisecond)
		}
	}
	for _, tuple := range tuples {
		if e, found := r.entry(tuple); !found || !e.is(firewall.StatusAssured) {
			t.Fatalf("%v: found %v, status %#x", tuple, found, e.status)
		}
	}
	for gone := map[track.Tuple]bool{}; len(gone) < len(tuples); time.Sleep(20 * time.Millisecond) {
		for _, tuple := range tuples {
			late := time.Since(last) > timeout+2*time.Second
			_, found := r.entry(tuple)
			if found && late || !found && time.Since(last) < timeout-100*time.Millisecond {
				t.Fatalf("%v: found is %v after %v", tuple, found, time.Since(last))
			}
			if !found {
				gone[tuple] = true
			}
		}
	}
	r.endsWithinASecond(tuples...)
}

func TestLinuxSeesTheClose(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, gateway).start(Config{})
	// The last sequence number lies before the handshake's, as after 3 GB.
	for i, flags := range []byte{natlab.FIN | natlab.ACK, natlab.RST} {
		original := outbound(false, track.TCP, 1000+i)
		reply := r.carry(original)
		labtest.Eventually(t, patience, func() error {
			r.look(original)
			if e, _ := r.entry(original); (e.tcpFlags[0]|e.tcpFlags[1])&tcpHasAck != 0 {
				return errors.New("conntrack still holds an old acknowledgement")
			}
			return nil
		})
		if out, verdict := r.forward(r.frame(original, flags, 3<<30)); out == nil || verdict.String() != "tcp_open_or_close" || r.look(reply) == packet.Forward {
			t.Errorf("flags %#x: %v, delivered %v, and then %v", flags, verdict, out != nil, r.look(reply))
		}
		if e, _ := r.entry(original); e.tcpState == tcpEstablished || e.timeout > closingTimeout {
			t.Errorf("flags %#x: state %d for %v", flags, e.tcpState, e.timeout)
		}
		r.awaitCounts(func(c Counts) bool { return c.Carried == 0 })
	}

	// A FIN that Linux never took closes nothing for long.
	original := outbound(false, track.TCP, 2000)
	r.carry(original)
	r.reader.Begin([]*packet.Packet{frames.Packet(r.frame(original, natlab.FIN|natlab.ACK, 9))})
	r.reader.Find(0, r.side(original))
	r.await("connection_closing", original)
	r.await("forward", original)
}

func TestLostEventsAndAStall(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, gateway).start(Config{EventBuffer: 1})
	var tuples []track.Tuple
	for port := range 40 {
		tuples = append(tuples, outbound(false, track.TCP, 1000+port))
		r.carry(tuples[port])
	}
	r.stall.Lock()
	r.await("conntrack_stalled", tuples[0])
	r.conntrack("-F")
	r.stall.Unlock()
	r.awaitCounts(func(c Counts) bool { return c.Overruns > 0 && c.Carried == 0 })
	r.carry(outbound(false, track.TCP, 2000))
	r.endsWithinASecond(tuples...)
}

func TestAFloodAndAFullTable(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, gateway).start(Config{Connections: 2, EventBuffer: 16 << 10, Idle: 2 * time.Second})
	kept, idle, late := outbound(false, track.TCP, 1), outbound(false, track.TCP, 2), outbound(false, track.TCP, 3)
	r.carry(kept)
	time.Sleep(2 * sweepPeriod)
	before := r.Counts()
	for port := range 1000 {
		r.look(kept)
		r.forward(r.frame(outbound(true, track.UDP, 1000+port), 0, 0))
		r.forward(r.frame(outbound(true, track.TCP, 1000+port), natlab.SYN, 0))
		short := outbound(true, track.TCP, 3000+port)
		r.Connect(short)
		r.forward(r.frame(short, natlab.FIN|natlab.ACK, 9))
	}
	r.conntrack("-D -f ipv6")
	time.Sleep(2 * sweepPeriod)
	if c := r.Counts(); c.Events != before.Events || c.Overruns != 0 || c.Reports > before.Reports+8 {
		t.Errorf("the flood reached the follower: %+v, then %+v", before, c)
	}

	r.await("forward", kept)
	r.carry(idle)
	r.Connect(late)
	r.await("connection_table_full", late)
	labtest.Eventually(t, patience, func() error {
		r.look(kept)
		for range 64 {
			if r.look(late) == packet.Forward {
				return nil
			}
		}
		return errors.New("the flow is not carried")
	})
	if _, _, found := r.Table().Find(idle); found {
		t.Error("the idle connection kept its place")
	}
	r.awaitCounts(func(c Counts) bool { return c.Refused > 0 && c.Carried == 2 })
}

func TestRulesComeAndGo(t *testing.T) {
	labtest.Tools(t, "iptables-legacy")
	if !isolated(t) {
		return
	}
	r := newRig(t, "").start(Config{})
	if r.Policy().Track {
		t.Error("tracking is on with no rules")
	}
	r.Nft("table inet t { chain f { type filter hook forward priority 0; udp sport 2 drop; fib daddr type local drop; }; }")
	r.awaitPolicy(func(p Policy) bool { return p == Policy{Track: true} })
	open := outbound(false, track.UDP, 1)
	r.await("forward", open, open.Reverse(), outbound(true, track.TCP, 1))
	r.await("firewall_may_drop", outbound(false, track.UDP, 2))
	r.await("connection_not_routed", track.Tuple{Src: open.Src, Dst: natlab.End(1, 1, false, 1), Protocol: track.UDP})
	for _, change := range []func(){r.RoutesChanged, r.Invalidate} {
		if change(); r.look(open) == packet.Forward {
			t.Error("a flow is carried on an old judgement")
		}
		r.await("forward", open)
	}

	r.Gateway.Run("", "iptables-legacy", "-A", "FORWARD", "-j", "DROP")
	r.endsWithinASecond(open)
	r.awaitPolicy(func(p Policy) bool { return p.Track && strings.Contains(p.Unreadable, "iptables-legacy chain FORWARD") })
	r.await("firewall_unreadable", open)
	r.Gateway.Run("", "iptables-legacy", "-F")
	r.await("forward", open)

	r.Nft(gateway)
	r.awaitPolicy(func(p Policy) bool { return p.NAT })
	r.carry(outbound(false, track.UDP, 1))
	r.Nft("flush ruleset")
	r.awaitPolicy(func(p Policy) bool { return p == Policy{} })
}

func TestANewEgressPassesLinuxFirst(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, gateway).start(Config{})
	original := outbound(false, track.TCP, 1)
	reply := r.carry(original)
	r.intoIPsec.Store(true)
	r.Invalidate()
	r.await("forward", reply)
	if verdict := r.look(original); verdict == packet.Forward {
		t.Error("the flow took a new way that no packet has shown to Linux")
	}
	r.await("forward", original)
	if f, _ := r.reader.Find(0, r.side(original)); f != nil && !f.Egress().IPsec {
		t.Errorf("the egress is %+v", f.Egress())
	}
}

func TestHelpersStayWithLinux(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, gateway+`
		table inet helpers {
			ct helper ftp { type "ftp" protocol tcp; }
			chain pre { type filter hook prerouting priority 0; ct state new ct helper set "ftp"; }
		}`).start(Config{})
	original := outbound(false, track.TCP, 1)
	r.await("conntrack_special", original, r.Connect(original))
}

func TestOuterPacketsOfAnSA(t *testing.T) {
	if !isolated(t) {
		return
	}
	r := newRig(t, `table inet t {
		chain in { type filter hook input priority 0; policy drop; ct state established accept; ip saddr 198.18.1.2 meta l4proto esp accept; }
		chain out { type filter hook output priority 0; ip daddr 198.18.1.4 log; }
	}`).start(Config{})
	sa := func(peer int, protocol uint8, port int, inbound bool) SA {
		tuple := track.Tuple{Src: natlab.End(1, 1, false, port), Dst: natlab.End(1, peer, false, port), Protocol: protocol}
		if inbound {
			tuple = tuple.Reverse()
		}
		return SA{Tuple: tuple, Inbound: inbound, Device: r.Devices[1].Index, Used: true}
	}
	check := func(sa SA, want string, unseen bool) {
		t.Helper()
		if j := r.JudgeSA(sa); !strings.Contains(j.Why, want) || want == "" && j.Why != "" || j.Unseen != unseen {
			t.Errorf("%v: %+v, want %q", sa.Tuple, j, want)
		}
	}
	check(sa(2, unix.IPPROTO_ESP, 0, true), "", true)
	check(sa(3, unix.IPPROTO_ESP, 0, true), "drops", true)
	check(sa(3, unix.IPPROTO_ESP, 0, false), "", true)
	check(sa(4, unix.IPPROTO_ESP, 0, false), "logs", true)
	check(sa(3, track.UDP, 4500, true), "drops", true)

	// Once the host has spoken first, the peer's packets are replies.
	for protocol, kind := range map[int]int{track.UDP: unix.SOCK_DGRAM, unix.IPPROTO_ESP: unix.SOCK_RAW} {
		fd, err := unix.Socket(unix.AF_INET, kind, protocol)
		labtest.Check(t, err)
		port := 0
		if protocol == track.UDP {
			port = 4500
		}
		labtest.Check(t, unix.Bind(fd, &unix.SockaddrInet4{Port: port}))
		labtest.Check(t, unix.Sendto(fd, make([]byte, 32), 0, &unix.SockaddrInet4{Port: port, Addr: netip.MustParseAddr("198.18.1.3").As4()}))
		labtest.Check(t, unix.Close(fd))
		r.conntrack("-U -d 198.18.1.3 -t 9")
		inbound := sa(3, uint8(protocol), port, true)
		check(inbound, "", false)
		if e, _ := r.entry(inbound.Tuple); e.timeout < 20*time.Second {
			t.Errorf("%v was left with %v", inbound.Tuple, e.timeout)
		}
	}
}

func TestNeedsOnlyNetAdmin(t *testing.T) {
	const marker = "BRAID_TEST_NET_ADMIN"
	original := outbound(false, track.TCP, 1)
	if os.Getenv(marker) != "" {
		g := &natlab.Gateway{Devices: [2]*firewall.Device{{Index: 1, Name: "r0"}, {Index: 2, Name: "r1"}}}
		r := (&rig{Gateway: g, t: t}).start(Config{})
		labtest.Eventually(t, patience, func() error {
			if r.look(original) != packet.Forward {
				return errors.New("the flow is not carried")
			}
			return nil
		})
		return
	}
	if !isolated(t) {
		return
	}
	newRig(t, gateway).Connect(original)
	cmd := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$")
	cmd.Env, cmd.Dir = append(os.Environ(), marker+"=1"), "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}, AmbientCaps: []uintptr{unix.CAP_NET_ADMIN}}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
