package classify_test

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"braid/internal/base/span"
	"braid/internal/stage/classify"
)

// hosts returns about n addresses, each a span of its own.
func (d *drawer) hosts(version, n int) span.Addresses {
	spans := make(span.Addresses, n)
	for i := range spans {
		var b [16]byte
		for j := range b {
			b[j] = byte(d.Uint32())
		}
		addr, _ := netip.AddrFromSlice(b[:map[int]int{4: 4, 6: 16}[version]])
		spans[i].From, spans[i].To = addr, addr
	}
	return span.Union(spans)
}

func TestABlockListFitsBesideOtherRules(t *testing.T) {
	for _, version := range []int{4, 6} {
		d := &drawer{Rand: rand.New(rand.NewPCG(3, 0)), versions: []int{version}, named: [7]int{100, 100, 20, 20, 20}, narrow: true}
		rules := d.rules(2000)
		rules[1500].Match = classify.Match{Src: d.hosts(version, 500_000)}
		rules[1500].Dst = map[int]span.Addresses{4: span.IPv4, 6: span.IPv6}[version]
		agree(t, rules, append(d.batch(rules[1500:1501], 500), d.batch(rules, 100)...))
	}
}

func TestAHubsWorthOfArbitraryRulesFits(t *testing.T) {
	d := &drawer{Rand: rand.New(rand.NewPCG(4, 0)), versions: []int{4, 6}, named: [7]int{90, 90, 90, 90, 90, 90, 90}}
	rules := d.rules(10_000 + 4096)
	agree(t, rules, d.batch(rules, 300))
}

func TestTheLastRuleThatFitsIsFound(t *testing.T) {
	const most = 32768
	d := &drawer{Rand: rand.New(rand.NewPCG(5, 0))}
	var rules []classify.Rule
	for i, host := range d.hosts(4, most+100)[:most+1] {
		rules = append(rules, classify.Rule{Match: classify.Match{Src: span.IPv4, Dst: span.Addresses{host}}, Class: uint16(i)})
	}
	agree(t, rules[:most], d.batch(rules[most-3:], 100))
	if _, err := classify.New(rules, otherwise, ports); err == nil || !strings.Contains(err.Error(), "32768 is the most") {
		t.Errorf("one rule more: %v", err)
	}
}

func TestRulesThatBlowUpAreRefusedWithinTheBudget(t *testing.T) {
	d := &drawer{Rand: rand.New(rand.NewPCG(6, 0))}
	shared := d.hosts(4, 10_000)
	for name, addresses := range map[string]func() span.Addresses{
		"too many ranges": func() span.Addresses { return shared },
		"too many sets": func() span.Addresses {
			// Long ranges overlap those of the other rules in ever new ways.
			ends := d.hosts(4, 600)
			for i := range len(ends) / 2 {
				ends[i] = span.Span[netip.Addr]{From: ends[2*i].From, To: ends[2*i+1].From}
			}
			return ends[:len(ends)/2]
		},
	} {
		rules := make([]classify.Rule, 2000)
		for i := range rules {
			rules[i].Src = addresses()
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := classify.New(rules, otherwise, ports)
		runtime.ReadMemStats(&after)
		if err == nil || !strings.Contains(err.Error(), "more than 256 MB; merge") {
			t.Errorf("%s: %v", name, err)
		}
		if spent := (after.TotalAlloc - before.TotalAlloc) >> 20; spent > 256 {
			t.Errorf("%s: New allocated %d MB", name, spent)
		}
	}
}
