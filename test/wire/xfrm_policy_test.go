package wire_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"braid/internal/lab"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
)

// These tests need no ESP: a policy that has no association lets nothing pass.

func randomPolicy(random *rand.Rand) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	src, dst := pick("0.0.0.0/0", "198.18.0.0/24", "198.18.0.2/32", "198.18.0.4/31"), pick("198.19.0.0/16", "198.19.0.0/24", "198.19.0.8/30", "198.19.0.9/32")
	if random.IntN(2) == 0 {
		src, dst = pick("::/0", "2001:db8::/64", "2001:db8::2/128", "2001:db8::4/127"), pick("2001:db8:100::/40", "2001:db8:100::8/126", "2001:db8:100::9/128")
	}
	return fmt.Sprintf("xfrm policy update src %s dst %s %s dir %s priority %d %s %s", src, dst,
		pick("", "", "proto udp", "proto tcp", "proto udp dport 2001", "proto tcp sport 1001", "dev r1"), pick("out", "out", "fwd", "in"), random.IntN(1000),
		pick("", "", "", "", "", "mark 7", "if_id 3"),
		pick("action allow", "action allow", "action block", "tmpl src 198.18.1.1 dst 198.18.1.2 proto esp mode tunnel reqid 5"))
}

func TestSamePoliciesAsLinux(t *testing.T) {
	line := newLine(t, 1)
	sh(t, line.Router, routes)
	warm(t, line)
	left, right := tap(t, line.Left, "a0"), tap(t, line.Right, "b0")
	var all [][]byte
	for n := range 2 * 2 * 2 * 2 * 2 * 3 {
		src, dst := "198.18.0.%d:%d", "198.19.0.%d:%d"
		if n&1 != 0 {
			src, dst = "[2001:db8::%d]:%d", "[2001:db8:100::%d]:%d"
		}
		all = append(all, frames.Spec{
			SrcMAC: lab.MAC("a0"), DstMAC: lab.MAC("r0"), TCP: n&2 != 0,
			Src: fmt.Sprintf(src, 2+n>>2&1*3, 1000+n>>3&1), Dst: fmt.Sprintf(dst, []int{8, 9, 77}[n>>5], 2000+n>>4&1),
		}.Bytes())
	}
	// One router hears of each change as it is made, and Linux alone is asked afterwards.
	const hosts = 12
	observe := func() (passed []string) {
		random := rand.New(rand.NewPCG(*soakSeed, 16))
		for host := range hosts {
			script := "xfrm policy flush\nxfrm policy setdefault fwd " + []string{"accept", "accept", "accept", "block"}[host%4] + "\n"
			for range 1 + random.IntN(14) {
				script += randomPolicy(random) + "\n"
			}
			sh(t, line.Router, "ip -batch "+writeFile(t, "script", script))
			for _, frame := range all {
				left.send(t, frame)
			}
			time.Sleep(30 * time.Millisecond)
			right.mu.Lock()
			for _, frame := range right.frames {
				if p := frames.Packet(frame); p.Version() != 0 && strings.Contains(p.Dst().String(), "198.19.") || strings.Contains(p.Dst().String(), ":100:") {
					passed = append(passed, fmt.Sprintf("%d %x", host, frame))
				}
			}
			right.frames = nil
			right.mu.Unlock()
		}
		slices.Sort(passed)
		return passed
	}
	r := startRouter(t, line.Router)
	braid, m := observe(), r.settle()
	r.stop()
	linux, sent := observe(), m.sum("braid_tx_packets_total")
	t.Logf("of %d frames, %d pass; braid has sent %.0f of those itself", hosts*len(all), len(linux), sent)
	if diff := cmp.Diff(linux, braid); diff != "" || sent < float64(len(linux))/3 || len(linux) > hosts*len(all)*9/10 {
		t.Errorf("-Linux +braid:\n%s", diff)
	}
}

func TestAPolicyHoldsOnceItIsAcknowledged(t *testing.T) {
	line := newLine(t, 1)
	sh(t, line.Router, routes)
	warm(t, line)
	r := startRouter(t, line.Router)
	left, right := tap(t, line.Left, "a0"), tap(t, line.Right, "b0")
	var xfrm *netlink.Handle
	check(t, line.Router.Do(func() (err error) {
		xfrm, err = netlink.NewHandle()
		return err
	}))
	defer xfrm.Close()
	_, everywhere, _ := net.ParseCIDR("0.0.0.0/0")
	_, far, _ := net.ParseCIDR("198.19.0.0/24")
	policy := &netlink.XfrmPolicy{Src: everywhere, Dst: far, Dir: netlink.XFRM_DIR_OUT, Tmpls: []netlink.XfrmPolicyTmpl{
		{Src: net.IPv4(198, 18, 1, 1), Dst: net.IPv4(198, 18, 1, 2), Proto: netlink.XFRM_PROTO_ESP, Mode: netlink.XFRM_MODE_TUNNEL},
	}}
	open, secret := toRouter(4, 0, 1).Bytes(), toRouter(4, 0, 2).Bytes()
	const rounds = 60
	for round := range rounds {
		left.send(t, open)
		r.settle()
		check(t, xfrm.XfrmPolicyAdd(policy))
		if round%2 == 0 {
			check(t, xfrm.XfrmPolicyUpdate(policy))
		}
		left.send(t, secret)
		labtest.Eventually(t, 5*time.Second, func() error {
			if n := r.settle().sum("braid_rx_packets_total"); int(n) < 2*(round+1) {
				return fmt.Errorf("braid has received %v frames", n)
			}
			return nil
		})
		check(t, xfrm.XfrmPolicyDel(policy))
	}
	got := right.received()
	if leaked := slices.IndexFunc(got, func(f []byte) bool { return len(f) == len(secret) }); leaked >= 0 || len(got) < rounds*9/10 {
		t.Errorf("%d frames have passed, and frame %d of them was protected", len(got), leaked)
	}
}
