package wire_test

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"braid/internal/base/thread"
	"braid/internal/base/units"
	"braid/internal/lab"
	"braid/internal/lab/traffic"
	"braid/scheduler"
)

// scripts/soak runs these tests at their full length.
var (
	soakFor     = flag.Duration("soak", 10*time.Second, "the length of the soak")
	soakSeed    = flag.Uint64("seed", 1, "the seed of the soak's faults, and the first of the random differential tests")
	soakPackets = flag.Uint64("packets", 100_000, "the fewest packets that the soak must deliver")
	overloadFor = flag.Duration("overload", 6*time.Second, "the length of the overload")
)

// flat checks that memory in the last quarter of the samples is no more than in
// the second, give or take a tenth and what the first minute may still add.
func flat(t *testing.T, bytes []float64, length time.Duration) {
	t.Helper()
	n := len(bytes)
	early, late := slices.Max(bytes[n/4:n/2+1]), slices.Max(bytes[3*n/4:])
	t.Logf("memory: at most %.0f MB in the second quarter, and %.0f MB in the last", early/1e6, late/1e6)
	if length < time.Minute {
		early += 40e6
	}
	if early == 0 || late > 1.1*early {
		t.Error("memory grows")
	}
}

type soakEvent struct {
	at           time.Duration
	name, detail string
}

func (e soakEvent) String() string {
	return fmt.Sprintf("(%.2fs %s %s)", e.at.Seconds(), e.name, e.detail)
}

// soak is a router that faults and reloads happen to.
type soak struct {
	router
	t    *testing.T
	line *lab.Line
	// config is the file, and fixed the part of it that no reload changes.
	config, fixed string
	faults        []linkFault
	random        *rand.Rand
	start         time.Time
	history       []soakEvent
	memory        []float64
}

func startSoak(t *testing.T, line *lab.Line, fixed string) *soak {
	config := writeFile(t, "braid.yaml", fixed)
	return &soak{
		router: startRouter(t, line.Router, "--config", config, "--workers", "3"),
		t:      t, line: line, config: config, fixed: fixed, faults: routerFaults, random: rand.New(rand.NewPCG(*soakSeed, 0)),
	}
}

// note records an event that has just ended.
func (s *soak) note(name, detail string) {
	s.history = append(s.history, soakEvent{time.Since(s.start), name, detail})
}

// stir causes random events for the length of the soak, and calls then after each.
func (s *soak) stir(then func()) {
	random := s.random
	for s.start = time.Now(); time.Since(s.start) < *soakFor-2*time.Second; time.Sleep(time.Duration(random.IntN(1500)) * time.Millisecond) {
		switch n := random.IntN(10); {
		case n < 3:
			f := s.faults[random.IntN(len(s.faults))]
			f.cause(s.t, s.line, 1)
			s.note(f.name, "")
		case n < 4:
			what := []string{"panic", "50ms"}[random.IntN(2)]
			provoke(s.t, s.line, what)
			s.note("stage: "+what, "")
		default:
			text := fmt.Sprintf("scheduler: %s\norder: %s\nports: [r0, %s]", scheduler.Names()[random.IntN(len(scheduler.Names()))],
				[]string{"flow", "strict", "round"}[random.IntN(3)], []string{"r1", "{name: r1, rate: 1Gbit}"}[random.IntN(2)])
			check(s.t, os.WriteFile(s.config, []byte(s.fixed+text), 0o600))
			s.ask("reload")
			s.note("reload", strings.ReplaceAll(text, "\n", ", "))
		}
		then()
		s.memory = append(s.memory, s.metrics().sum("process_resident_memory_bytes"))
	}
}

// judge checks what came through, and the router's accounts and memory.
func (s *soak) judge(result traffic.Result) {
	t, m, events := s.t, s.settle(), map[string]int{}
	for _, e := range s.history {
		events[e.name]++
	}
	t.Logf("%v: %v\nsent %d, received %d, reordered %d, duplicated %d; braid sent %.0f\n%s",
		*soakFor, events, result.Sent, result.Received, result.Reordered, result.Duplicated, m.sum("braid_tx_packets_total"), s.ask("status"))
	if result.Received < *soakPackets || result.Reordered+result.Duplicated != 0 || m.sum("braid_tx_packets_total") < 0.9*float64(result.Received) {
		t.Error("too few packets came through braid, or not in order and once")
	}
	if n := m.sum("braid_xdp_packets_total", "no_socket"); n > 0 {
		t.Errorf("%v packets were left to Linux, where they could overtake", n)
	}
	for _, at := range result.Late {
		n, _ := slices.BinarySearchFunc(s.history, at, func(e soakEvent, at time.Duration) int { return cmp.Compare(e.at, at) })
		t.Logf("out of order at %v, among %v", at, s.history[max(n-3, 0):min(n+1, len(s.history))])
	}
	flat(t, s.memory, *soakFor)
}

func TestSoak(t *testing.T) {
	fast(t)
	line := newLine(t, 1)
	warm(t, line)
	s := startSoak(t, line, faultConfig)
	blast := lab.Blast{Pattern: lab.Across(64, units.IMIX...), Rate: 130_000, Duration: *soakFor, CPU: thread.Allowed()[0]}
	var err error
	blast.From, err = line.Left.Endpoint("a0")
	check(t, err)
	defer blast.From.Close()
	blast.To, err = line.Right.Endpoint("b0")
	check(t, err)
	defer blast.To.Close()
	results := make(chan traffic.Result, 1)
	go func() {
		result, _ := blast.Run(t.Context()) // a failure shows as no packets
		results <- result
	}()
	s.stir(func() {})
	s.judge(<-results)
}

func TestTwofoldOverload(t *testing.T) {
	fast(t)
	d, cpus := newDiamond(t, nil), thread.Allowed()
	r := startRouter(t, d.routers[0], "--cpus", fmt.Sprint(cpus[len(cpus)-1]), "--emulate", "50us")
	d.startBGP(t, 0, 3)
	d.awaitPaths(t, 1)
	session := func() string {
		return sh(t, d.peers[0], "birdc -s "+d.sockets[0]+" show protocols | grep Established | cut -c1-42")
	}
	before := session()
	measure := func(rate float64, length time.Duration, meanwhile func()) float64 {
		s := d.stream(length)
		s.Rate, s.Sizes, s.WarmUp = rate, []int{100}, 500*time.Millisecond
		result := during(t, s, meanwhile)
		if result.Reordered != 0 {
			t.Errorf("%+v", result)
		}
		return result.Rate
	}
	// The worker could do 20,000 packets a second if it did nothing else.
	var peak float64
	for _, rate := range []float64{17_000, 19_000, 21_000} {
		peak = max(peak, measure(rate, time.Second, func() {}))
	}
	var memory []float64
	delivered := measure(2*peak, *overloadFor, func() {
		for start := time.Now(); time.Since(start) < *overloadFor; {
			if out := sh(t, d.peers[0], "ping -q -c10 -i0.05 -W2 198.18.0.1"); !strings.Contains(out, " 0% packet loss") {
				t.Error(out)
			}
			memory = append(memory, r.metrics().sum("process_resident_memory_bytes"))
		}
	})
	t.Logf("the peak is %.0f pps; offered twice that for %v, braid delivered %.0f", peak, *overloadFor, delivered)
	// Over seconds, the rate says more of the machine than of braid.
	if *overloadFor >= time.Minute && delivered < 0.9*peak || delivered < peak/4 {
		t.Error("the rate collapsed")
	}
	if after := session(); before == "" || after != before {
		t.Errorf("the BGP session was %q, and is %q", before, after)
	}
	flat(t, memory, *overloadFor)
	r.settle()
}
