package firewall_test

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/lab/natlab"
	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
)

const translations = `table inet nat {
	chain pre { type nat hook prerouting priority dstnat
		th sport 1001 ct mark set 5
		meta l4proto { tcp, udp } th dport 8080 dnat ip to 198.18.0.2:80
		meta l4proto { tcp, udp } th dport 8080 dnat ip6 to [2001:db8::2]:80
	}
	chain post { type nat hook postrouting priority srcnat
		th dport 443 masquerade
		iifname r0 oifname r0 masquerade
	}
}
`

// boundaries look at packets around the points where Linux changes them.
var boundaries = []string{
	"prerouting priority -201; ct state invalid", "prerouting priority -200; ct state invalid", "prerouting priority -199; ct state invalid",
	"prerouting priority -101; ip daddr 198.18.1.1", "prerouting priority -100; ip daddr 198.18.1.1", "prerouting priority -99; ip daddr 198.18.1.1",
	"postrouting priority 99; ip saddr 198.18.1.1", "postrouting priority 100; ip saddr 198.18.1.1", "postrouting priority 101; ip saddr 198.18.1.1",
}

// plainVariant returns a plain packet with random values in what braid does not know.
func plainVariant(g *natlab.Gateway, r *rand.Rand, t track.Tuple) []byte {
	ttl, class := []uint8{2, 64, 65, 255}[r.IntN(4)], []uint8{0, 0xb8, 2}[r.IntN(3)]
	return g.Frame(t, natlab.ACK|[]byte{0, natlab.PSH, 0x40, 0xc8}[r.IntN(4)], func(s *frames.Spec) {
		s.Payload = make([]byte, []int{0, 90, 1200}[r.IntN(3)])
		s.V4 = func(ip *layers.IPv4) { ip.TTL, ip.TOS, ip.Flags = ttl, class, layers.IPv4Flag(r.IntN(2)*2) }
		s.V6 = func(ip *layers.IPv6) { ip.HopLimit, ip.TrafficClass = ttl, class }
	})
}

// Linux must forward every plain packet of a flow that is judged Accepted, and
// none of one that is judged Dropped. BRAID_RULESETS sets the number of seeds.
func TestJudgementsAgreeWithLinux(t *testing.T) {
	labtest.Tools(t, "iptables-nft-restore")
	if !labtest.Isolate(t) {
		return
	}
	g := natlab.New(t)
	g.Nft(translations)
	g.Sysctl("netfilter/nf_conntrack_tcp_be_liberal=1", "netfilter/nf_conntrack_udp_timeout=3600", "netfilter/nf_conntrack_udp_timeout_stream=3600",
		"netfilter/nf_conntrack_tcp_timeout_max_retrans=3600", "netfilter/nf_conntrack_tcp_timeout_unacknowledged=3600")
	var flows []firewall.Flow
	for i := range 4 {
		v6, protocol := i&1 == 1, []uint8{track.TCP, track.UDP}[i/2]
		for _, original := range []track.Tuple{
			outbound(v6, protocol, 1000, 53), outbound(v6, protocol, 1001, 443),
			{Src: natlab.End(1, 3, v6, 1000), Dst: natlab.End(1, 1, v6, 8080), Protocol: protocol},
			{Src: natlab.End(0, 3, v6, 1001), Dst: natlab.End(1, 1, v6, 8080), Protocol: protocol},
		} {
			for _, f := range directions(g, original, g.Connect(original)) {
				if original.Src.Port() == 1001 {
					f.Conntrack.Mark = 5
				}
				flows = append(flows, f)
			}
		}
	}
	seeds, err := strconv.Atoi(os.Getenv("BRAID_RULESETS"))
	if err != nil {
		seeds = 40
	}
	outcomes, refused := map[firewall.Outcome]int{}, 0
	for seed := -len(boundaries); seed < seeds; seed++ {
		a := author{rand.New(rand.NewPCG(uint64(seed), 0))}
		script, load := "flush ruleset\n"+translations, exec.Command("nft", "-f", "-")
		switch {
		case seed < 0:
			script += "table inet t { chain c { type filter hook " + boundaries[^seed] + " drop; }; }\n"
		case seed%3 == 0:
			g.Nft(script)
			script, load = a.iptables(seed%2 == 0), exec.Command([]string{"ip6tables", "iptables"}[seed%2]+"-nft-restore")
		default:
			script += a.nft()
		}
		load.Stdin = strings.NewReader(script)
		if out, err := load.CombinedOutput(); err != nil {
			if refused++; seed < 0 || refused > 5+seeds/4 {
				t.Fatalf("too many of the random rulesets do not load; the last:\n%s", out)
			}
			continue
		}
		r := read(t)
		for _, f := range flows {
			j := r.Judge(&f, g)
			if outcomes[j.Outcome]++; j.Outcome > firewall.Dropped {
				continue
			}
			accepted, wait := j.Outcome == firewall.Accepted, time.Duration(0)
			if accepted {
				wait = 2 * time.Second
			}
			for range 6 {
				frame := plainVariant(g, a.Rand, f.Arrives)
				if out, ok := g.Pass(natlab.SideOf(f.Arrives.Src.Addr()), frame, wait); ok != accepted || ok && natlab.TupleOf(out) != f.Leaves {
					t.Fatalf("seed %d: %v, leaving as %v: %v; but forwarded is %v for\n%.70x\n%s", seed, f.Arrives, f.Leaves, j, ok, frame, script)
				}
			}
		}
	}
	t.Logf("outcomes %v; %d of %d rulesets did not load", outcomes, refused, seeds)
	if len(outcomes) < 4 || outcomes[firewall.Accepted] < seeds*len(flows)/4 {
		t.Error("the rulesets are too dull, or the judge too wary")
	}
}
