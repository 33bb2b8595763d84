package classify_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"braid/internal/lab/frames"
	"braid/internal/stage/classify"
	"braid/packet"
)

const otherwise = math.MaxUint16

// failer is a test of either kind.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func compile(t failer, rules []classify.Rule) *classify.Classifier {
	t.Helper()
	c, err := classify.New(rules, otherwise, ports)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return c
}

// agree checks every implementation against the scan.
func agree(t failer, rules []classify.Rule, batch []*packet.Packet) {
	t.Helper()
	c, want := compile(t, rules), make([]uint16, len(batch))
	for i, p := range batch {
		want[i] = classify.Scan(rules, otherwise, ports, p)
	}
	classify.EachPath(func(path string) {
		got := make([]uint16, len(batch))
		c.Classify(batch, got)
		for i, p := range batch {
			if alone := c.Class(p); got[i] != want[i] || alone != want[i] {
				t.Fatalf("%s: packet %d from port %d has class %d in its batch and %d alone, want %d\n%x", path, i, p.In, got[i], alone, want[i], p.Bytes())
			}
		}
	})
}

func drawDrawer(t *rapid.T) *drawer {
	d := &drawer{
		Rand:     rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)),
		versions: rapid.SampledFrom([][]int{{4}, {6}, {4, 6}}).Draw(t, "versions"),
	}
	for f := range rapid.SampledFrom([]int{2, 5, 7}).Draw(t, "fields") {
		d.named[f] = rapid.SampledFrom([]int{60, 0, 100, 10}).Draw(t, "named")
	}
	return d
}

func (d *drawer) batch(rules []classify.Rule, n int) []*packet.Packet {
	batch := make([]*packet.Packet, n)
	for i := range batch {
		m := &classify.Match{}
		if len(rules) > 0 && d.IntN(10) > 0 {
			// Blocks end in the places where mistakes are likely.
			m = &rules[min(oneOf(d, d.IntN(len(rules)), d.IntN(len(rules)), d.IntN(len(rules))|1023, d.IntN(len(rules))&^1023), len(rules)-1)].Match
		}
		batch[i] = d.packet(m)
	}
	return batch
}

func TestFewRulesAgreeWithTheScan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := drawDrawer(t)
		for range 10 {
			rules := d.rules(rapid.IntRange(0, 70).Draw(t, "rules"))
			agree(t, rules, d.batch(rules, rapid.IntRange(0, 300).Draw(t, "packets")))
		}
	})
}

func TestManyRulesAgreeWithTheScan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := drawDrawer(t)
		if d.narrow = rapid.IntRange(0, 3).Draw(t, "narrow") < 3; d.narrow {
			d.named[0], d.named[1] = 100, 100
		}
		rules := d.rules(rapid.SampledFrom([]int{1025, 1024, 64, 65, 300, 1023, 2048, 3500}).Draw(t, "rules"))
		agree(t, rules, d.batch(rules, 200))
	})
}

func TestRealisticRulesAgreeWithTheScan(t *testing.T) {
	for _, w := range workloads {
		t.Run(w.name, func(t *testing.T) {
			rules, flows := w.make(t, 500)
			var batch []*packet.Packet
			for _, f := range flows {
				batch = append(batch, frames.Packet(f.AppendFrame(nil)))
			}
			agree(t, rules, batch)
		})
	}
}

func TestGoroutinesShareAClassifier(t *testing.T) {
	d := &drawer{Rand: rand.New(rand.NewPCG(2, 0)), versions: []int{4, 6}, named: [7]int{100, 100, 20, 20, 20}, narrow: true}
	rules := d.rules(3000)
	c := compile(t, rules)
	var group sync.WaitGroup
	for range 4 {
		batch, want, got := d.batch(rules, 200), make([]uint16, 200), make([]uint16, 200)
		c.Classify(batch, want)
		group.Go(func() {
			for range 1000 {
				if c.Classify(batch, got); !slices.Equal(got, want) {
					t.Error("the classes have changed")
					return
				}
			}
		})
	}
	group.Wait()
}

func TestLookUpsDoNotAllocate(t *testing.T) {
	d := &drawer{Rand: rand.New(rand.NewPCG(1, 0)), versions: []int{4, 6}, named: [7]int{90, 90, 50, 50, 50, 50, 50}}
	for _, n := range []int{0, 10, 3000} {
		rules := d.rules(n)
		c, batch, classes := compile(t, rules), d.batch(rules, 100), make([]uint16, 100)
		classify.EachPath(func(path string) {
			if allocations := testing.AllocsPerRun(10, func() {
				c.Classify(batch, classes)
				for _, p := range batch {
					c.Class(p)
				}
			}); allocations != 0 {
				t.Errorf("%s, %d rules: %v allocations", path, n, allocations)
			}
		})
	}
}
