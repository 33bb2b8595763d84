package classify_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"

	"braid/internal/base/span"
	"braid/internal/lab/labtest"
	"braid/internal/lab/rulegen"
	"braid/internal/stage/classify"
	"braid/packet"
)

// workload is rules, and flows of which half or more match.
type workload struct {
	name string
	make func(tb testing.TB, flows int) ([]classify.Rule, []rulegen.Flow)
}

var workloads = []workload{
	firewall(4, 1), firewall(4, 10), firewall(4, 100), firewall(4, 1000), firewall(4, 2000), firewall(4, 10000), firewall(6, 1000), firewall(6, 10000),
	hub(4, 2), hub(4, 2000), hub(4, 8192), hub(6, 2000), hub(6, 8192),
}

func firewall(version, n int) workload {
	return workload{fmt.Sprintf("rules%d-%d", version, n), func(tb testing.TB, count int) (rules []classify.Rule, _ []rulegen.Flow) {
		generate := rulegen.Rules
		if version == 6 {
			generate = rulegen.Rules6
		}
		matches := generate(n, 7)
		for i, m := range matches {
			rules = append(rules, classify.Rule{Match: m, Class: uint16(i), Protective: true})
		}
		flows, err := rulegen.Flows(matches, count, 0.5, 7)
		labtest.Check(tb, err)
		return rules, flows
	}}
}

// hub has a rule for each direction between one network and each of n/2 spokes.
func hub(version, n int) workload {
	return workload{fmt.Sprintf("hub%d-%d", version, n), func(_ testing.TB, count int) (rules []classify.Rule, flows []rulegen.Flow) {
		random := rand.New(rand.NewPCG(7, 0))
		network := func(i int) span.Addresses {
			if version == 6 {
				return span.Prefixes(netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 0, byte(i >> 8), byte(i)}), 64))
			}
			return span.Prefixes(netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i)}), 24))
		}
		for _, i := range random.Perm(1 << 15)[:n/2] {
			center, spoke := network(0), network(i+1)
			rules = append(rules,
				classify.Rule{Match: classify.Match{Src: center, Dst: spoke}, Class: uint16(len(rules))},
				classify.Rule{Match: classify.Match{Src: spoke, Dst: center}, Class: uint16(len(rules) + 1)})
		}
		for range count {
			r := &rules[random.IntN(n)]
			flows = append(flows, rulegen.Flow{Src: r.Src[0].From.Next(), Dst: r.Dst[0].To.Prev(), Protocol: 17})
		}
		return rules, flows
	}}
}

// packetsOf lays the packets out one after the other, so that the CPU fetches them ahead.
func packetsOf(flows []rulegen.Flow) []*packet.Packet {
	packets, batch, memory := make([]packet.Packet, len(flows)), make([]*packet.Packet, len(flows)), make([]byte, 0, len(flows)*rulegen.FrameLen6)
	for i, f := range flows {
		frame := f.AppendFrame(memory[len(memory):])
		memory, batch[i] = memory[:len(memory)+len(frame)], &packets[i]
		batch[i].Init(0, frame)
		batch[i].Reset(0, len(frame))
		batch[i].Parse(&packet.Key{})
	}
	return batch
}

func BenchmarkLookUp(b *testing.B) {
	const count, size = 1 << 16, 64
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			rules, flows := w.make(b, count)
			c, packets := compile(b, rules), packetsOf(flows)
			classify.EachPath(func(path string) {
				b.Run(path+"/batch", func(b *testing.B) {
					var classes [size]uint16
					for i := 0; i < b.N; i += size {
						c.Classify(packets[i%count:][:size], classes[:])
					}
				})
				b.Run(path+"/alone", func(b *testing.B) {
					for i := range b.N {
						c.Class(packets[i%count])
					}
				})
			})
		})
	}
}

func BenchmarkNew(b *testing.B) {
	live := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			rules, _ := w.make(b, 0)
			before := live()
			var c *classify.Classifier
			for b.Loop() {
				c = compile(b, rules)
			}
			b.ReportMetric((live()-before)/1024, "KB-kept")
			runtime.KeepAlive(c)
			runtime.KeepAlive(rules)
		})
	}
}
