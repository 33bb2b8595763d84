package firewall_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"braid/internal/lab/labtest"
	"braid/internal/lab/natlab"
	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
)

func read(t *testing.T) *firewall.Ruleset {
	r, err := firewall.Read()
	labtest.Check(t, err)
	return r
}

// directions returns the two flows of an established connection.
func directions(g *natlab.Gateway, original, reply track.Tuple) (flows []firewall.Flow) {
	c := firewall.Conntrack{State: firewall.Established, Status: firewall.StatusConfirmed | firewall.StatusSeenReply}
	if original.Src != reply.Dst {
		c.Status |= firewall.StatusSNAT
	}
	if original.Dst != reply.Src {
		c.Status |= firewall.StatusDNAT
	}
	for i, pair := range [][2]track.Tuple{{original, reply}, {reply, original}} {
		c.Reply = i == 1
		flows = append(flows, firewall.Flow{
			Arrives: pair[0], Leaves: pair[1].Reverse(), Conntrack: c,
			In: g.Devices[natlab.SideOf(pair[0].Src.Addr())], Out: g.Devices[natlab.SideOf(pair[1].Src.Addr())],
		})
	}
	return flows
}

func outbound(v6 bool, protocol uint8, from, to int) track.Tuple {
	return track.Tuple{Src: natlab.End(0, 2, v6, from), Dst: natlab.End(1, 2, v6, to), Protocol: protocol}
}

func TestRealRulesetsCarryEstablishedFlows(t *testing.T) {
	labtest.Tools(t, "iptables-nft-restore")
	if !labtest.Isolate(t) {
		return
	}
	g := natlab.New(t)
	for i, files := range [][]string{{"gateway.nft"}, {"firewalld.nft"}, {"ufw.iptables", "ufw.ip6tables"}, {"docker.iptables"}} {
		g.Nft("flush ruleset")
		for _, file := range files {
			text, err := os.ReadFile("testdata/" + file)
			labtest.Check(t, err)
			if _, tool, _ := strings.Cut(file, "."); tool == "nft" {
				g.Nft(string(text))
			} else {
				g.Run(string(text), tool+"-nft-restore")
			}
		}
		r, port := read(t), 1000+i
		if !r.Transit() || !r.NAT(4) || !r.Conntrack(4) || r.SetsMarks() || len(r.PerPacketRules()) > 0 {
			t.Errorf("%s: transit %v, NAT %v, conntrack %v, marks %v, rules %v", files, r.Transit(), r.NAT(4), r.Conntrack(4), r.SetsMarks(), r.PerPacketRules())
		}
		forwarded := track.Tuple{Src: natlab.End(1, 3, false, port), Dst: natlab.End(1, 1, false, 8080), Protocol: track.TCP}
		var flows []firewall.Flow
		for _, original := range []track.Tuple{
			forwarded, outbound(false, track.TCP, port, 443), outbound(true, track.TCP, port, 443),
			outbound(false, track.UDP, port, 443), outbound(true, track.UDP, port, 443),
		} {
			flows = append(flows, directions(g, original, g.Connect(original))...)
		}
		began := time.Now()
		for range 100 {
			for _, f := range flows {
				if j := r.Judge(&f, g); j.Outcome != firewall.Accepted {
					t.Fatalf("%s: %v: %v", files, f.Arrives, j)
				}
			}
		}
		t.Logf("%s: %v a judgement", files, time.Since(began)/time.Duration(100*len(flows)))
		stray := outbound(false, track.UDP, 7, 7)
		unsolicited := directions(g, stray.Reverse(), stray)[0]
		unsolicited.Conntrack = firewall.Conntrack{State: firewall.New, Status: firewall.StatusConfirmed}
		if r.Judge(&unsolicited, g).Outcome == firewall.Accepted {
			t.Errorf("%s accepts unsolicited traffic", files)
		}
	}
}

func TestRulesAreNamed(t *testing.T) {
	if !labtest.Isolate(t) {
		return
	}
	g := natlab.New(t)
	tuple := outbound(false, track.TCP, 1000, 443)
	for _, c := range []struct {
		rule, want string
		listed     bool
		change     func(*firewall.Flow)
	}{
		{rule: "counter name n tcp flags syn limit rate 1/second", want: "accepted"},
		{rule: "meta mark set ct mark", want: "accepted", listed: true},
		{rule: "meta mark set ct mark", want: "marks packets", listed: true, change: func(f *firewall.Flow) { f.Conntrack.Mark = 1 }},
		{rule: "tcp dport 443 drop", want: `in chain "c" of table "inet t" drops the packets`},
		{rule: "tcp dport 80 log", want: "accepted", listed: true},
		{rule: "log", want: "logs packets", listed: true},
		{rule: "limit rate 1000/second", want: "limits the rate", listed: true},
		{rule: "quota name q", want: "quota", listed: true},
		{rule: "ip dscp set ef", want: "rewrites packets", listed: true},
		{rule: "notrack", want: "exempts", listed: true},
		{rule: "numgen inc mod 2 0 accept", want: "numbers packets", listed: true},
		{rule: "ct bytes > 1000 accept", want: "counters", listed: true},
		{rule: "ip ttl 1 drop", want: "may drop packets, depending on a field of the IP header", listed: true},
		{rule: "update @seen { ip saddr }", want: "updates a set", listed: true},
		{rule: "ct state new add @seen { ip saddr }; ip saddr @seen drop", want: "@seen, which packets add to", listed: true},
		{rule: "ip saddr @seen drop", want: "accepted"},
		{rule: "ip saddr != @guests drop", want: "an element of the set @guests that expires", listed: true},
		{rule: "ip daddr @guests drop", want: "accepted", listed: true},
		{rule: "ip saddr @metered accept", want: "a limit or a quota in the set @metered", listed: true},
		{rule: "meta ipsec missing drop", want: "drops"},
		{rule: "meta ipsec missing drop", want: "accepted", change: func(f *firewall.Flow) { f.FromIPsec = true }},
		{rule: "rt ipsec missing drop", want: "drops"},
		{rule: "rt ipsec missing drop", want: "accepted", change: func(f *firewall.Flow) { f.ToIPsec = true }},
		{rule: `iifname "blue" meta sdifname "r0" drop`, want: "drops", change: func(f *firewall.Flow) {
			f.In = &firewall.Device{Name: "r0", VRF: &firewall.Device{Name: "blue"}}
		}},
		{rule: "}; chain i { type filter hook ingress device r0 priority 0; policy drop", want: `the policy of chain "i"`, change: func(f *firewall.Flow) {
			f.In = &firewall.Device{Name: "r0.5", Kind: "vlan", Lower: g.Devices[:1]}
		}},
		{rule: "drop }; flags dormant; chain unused {", want: "accepted"},
	} {
		g.Nft(`flush ruleset; table inet t {
			counter n {}; quota q { 1 mbytes }
			set seen { type ipv4_addr; flags dynamic; }
			set guests { type ipv4_addr; flags timeout; elements = { 198.18.0.2 timeout 1h }; }
			set metered { type ipv4_addr; limit rate 1/second; elements = { 198.18.0.2 limit rate 1/second }; }
			chain c { type filter hook forward priority 0; ` + strings.Replace(c.rule, "drop }", "drop; }", 1) + "\n}\n}")
		r, f := read(t), directions(g, tuple, tuple.Reverse())[0]
		if c.change != nil {
			c.change(&f)
		}
		if got := r.Judge(&f, g).String(); !strings.Contains(got, c.want) {
			t.Errorf("%s: %q, want %q", c.rule, got, c.want)
		}
		if list := r.PerPacketRules(); len(list) > 0 != c.listed {
			t.Errorf("%s: the per-packet rules are %v", c.rule, list)
		}
	}

	// Each chain doubles the work, up to the bound.
	script := "flush ruleset; table ip t { chain c12 { counter; }\n"
	for i := 11; i >= 0; i-- {
		script += fmt.Sprintf("chain c%d { jump c%d; jump c%[2]d; %s }\n", i, i+1, strings.Repeat("tcp dport 1 accept; ", 10))
	}
	g.Nft(script + "chain f { type filter hook forward priority 0; jump c0; }; }")
	if j := read(t).Judge(&directions(g, tuple, tuple.Reverse())[0], g); !strings.Contains(j.Why, "more rules than braid follows") {
		t.Errorf("a maze of jumps is %v", j)
	}
}

func TestWhatTouchesTransit(t *testing.T) {
	if !labtest.Isolate(t) {
		return
	}
	g := natlab.New(t)
	watch, err := firewall.NewWatch()
	labtest.Check(t, err)
	defer watch.Close()
	for body, want := range map[string]string{
		"type filter hook forward priority 0;":                            "",
		"type filter hook forward priority 0; policy drop;":               "transit",
		"type filter hook input priority 0; ct state new drop;":           "conntrack4 conntrack6",
		"type filter hook prerouting priority 0; meta mark set 1;":        "transit marks",
		"type nat hook postrouting priority 100; snat ip to 198.18.1.1;":  "transit nat conntrack4",
		"type filter hook forward priority 0; ct event set new,assured; ": "transit conntrack4 conntrack6 events",
	} {
		g.Nft("flush ruleset; table inet t { chain c { " + body + " }; }")
		if !watch.Changed() || watch.Changed() {
			t.Error("the watch must tell of a change once")
		}
		r := read(t)
		var got []string
		for i, is := range []bool{r.Transit(), r.NAT(4), r.Conntrack(4), r.Conntrack(6), r.SetsMarks(), r.ChoosesEvents()} {
			if is {
				got = append(got, []string{"transit", "nat", "conntrack4", "conntrack6", "marks", "events"}[i])
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: %v, want %s", body, got, want)
		}
	}
}
