package classify_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"time"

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

// receive returns a function that parses the flows' next frames into one batch,
// which is therefore in the cache, as it is in the pipeline.
func receive(flows []rulegen.Flow) func() []*packet.Packet {
	var frames []byte
	for _, f := range flows {
		frames = f.AppendFrame(frames)
	}
	size, rest, batch := len(frames)/len(flows), frames, make([]*packet.Packet, 64)
	for i := range batch {
		batch[i] = new(packet.Packet)
		batch[i].Init(i, make([]byte, size))
	}
	return func() []*packet.Packet {
		for _, p := range batch {
			if len(rest) == 0 {
				rest = frames
			}
			rest = rest[copy(p.Reset(0, size), rest):]
			p.Parse(&packet.Key{})
		}
		return batch
	}
}

// BenchmarkLookUp gives the time for a packet, without that of receiving it.
func BenchmarkLookUp(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			rules, flows := w.make(b, 100_000)
			c, next, classes := compile(b, rules), receive(flows), make([]uint16, 64)
			run := func(name string, work func([]*packet.Packet)) {
				b.Run(name, func(b *testing.B) {
					var spent time.Duration
					packets := 0
					for start := time.Now(); packets < b.N; packets += len(classes) {
						batch := next()
						before, began := time.Since(start), time.Since(start)
						work(batch)
						spent += time.Since(start) - began - (began - before)
					}
					b.ReportMetric(float64(spent)/float64(packets), "ns/op")
				})
			}
			classify.EachPath(func(path string) {
				run(path+"/batch", func(batch []*packet.Packet) { c.Classify(batch, classes) })
				run(path+"/alone", func(batch []*packet.Packet) {
					for _, p := range batch {
						c.Class(p)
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
