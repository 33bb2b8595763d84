package wire_test

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
	"braid/internal/lab/traffic"
	"braid/scheduler"
)

func writeFile(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestEverySchedulerOnUnequalWorkers(t *testing.T) {
	line := newLine(t, 1)
	for _, name := range scheduler.Names() {
		t.Run(name, func(t *testing.T) {
			r := startRouter(t, line.Router, "--scheduler", name, "--worker-speeds", "1,0.5,2", "--emulate", "20us+40ns/byte")
			s := stream(line, 400*time.Millisecond)
			s.Flows, s.Rate, s.Linger = 16, 4000, 150*time.Millisecond
			result := send(t, s)
			intact(t, result)
			if sent := r.settle().sum("braid_tx_packets_total"); sent < 0.9*float64(result.Sent) {
				t.Errorf("braid sent only %v packets", sent)
			}
		})
	}
}

// together sends one stream for each rate, to ports from 9000 up.
func together(t *testing.T, line *lab.Line, vary func(int, *lab.Stream), rates ...float64) []traffic.Result {
	warm(t, line)
	results := make([]traffic.Result, len(rates))
	var wg sync.WaitGroup
	for i, rate := range rates {
		s := stream(line, 2*time.Second)
		s.Dst, s.Rate, s.WarmUp, s.Linger = netip.AddrPortFrom(lab.Right4, uint16(9000+i)), rate, time.Second, 10*time.Millisecond
		if vary != nil {
			vary(i, &s)
		}
		wg.Go(func() {
			var err error
			if results[i], err = s.Run(t.Context()); err != nil || results[i].Reordered != 0 {
				t.Errorf("%v: %+v", err, results[i])
			}
		})
	}
	wg.Wait()
	return results
}

// undisturbed takes a measurement that fails up to three times. A shared host can halve
// its speed for seconds, and full queues then drop whatever the scheduler does. Not
// every hypervisor reports that as stolen time; if one does so each time, the test skips.
func undisturbed(t *testing.T, measure func() error) {
	t.Helper()
	stolen := func() float64 {
		fs, err := procfs.NewDefaultFS()
		check(t, err)
		stat, err := fs.Stat()
		check(t, err)
		return stat.CPUTotal.Steal
	}
	var failure error
	for try := range 3 {
		before, start := stolen(), time.Now()
		err := measure()
		if err == nil {
			if try > 0 {
				labtest.Flaky(t, try+1)
			}
			return
		}
		share := (stolen() - before) / time.Since(start).Seconds()
		if t.Logf("with %.0f%% of a CPU stolen: %v", 100*share, err); share < 0.05 {
			failure = err
		}
	}
	check(t, failure)
	t.Skip("the hypervisor disturbed every try")
}

func TestClassesShareByWeightInOverload(t *testing.T) {
	fast(t)
	const classes = `
classes:
  - {name: gold, weight: 5, match: {dst_port: 9000}, emulate: [200us, 600us, 400us]}
  - {name: silver, weight: 3, match: {dst_port: 9001}, emulate: [600us, 200us, 400us]}
  - {name: bronze, weight: 2, emulate: 400us}
queue_limit: 512
`
	for _, c := range []struct{ scheduler, limit, ports string }{
		{"porr", "CPU", ""}, {"lp-m", "CPU", ""},
		{"porr", "link", "ports: [r0, {name: r1, rate: 6Mbit}]"}, {"lp-m", "link", "ports: [r0, {name: r1, rate: 6Mbit}]"},
	} {
		undisturbed(t, func() (err error) {
			line := newLine(t, 1)
			r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", classes+c.ports), "--scheduler", c.scheduler)
			results, total := together(t, line, nil, 5000, 5000, 5000), 0.0
			bytes := func(r traffic.Result) float64 { return r.ByteRate + traffic.HeaderLen*r.Rate }
			for _, result := range results {
				total += bytes(result)
			}
			for i, want := range []float64{0.5, 0.3, 0.2} {
				share := bytes(results[i]) / total
				t.Logf("%s, %s full: class %d has %.3f of %.2f Mbit/s", c.scheduler, c.limit, i, share, total*8e-6)
				if math.Abs(share/want-1) > 0.05 || results[i].Loss == 0 {
					err = errors.Join(err, fmt.Errorf("%s, %s full: class %d has a share of %.3f with loss %.2f, and its weight is %v", c.scheduler, c.limit, i, share, results[i].Loss, want))
				}
			}
			if c.limit == "link" && total*8 > 6e6*1.03 {
				err = errors.Join(err, fmt.Errorf("%s: %.0f bit/s left a port of 6 Mbit/s", c.scheduler, total*8))
			}
			r.stop()
			return err
		})
	}
}

func TestCheapFlowKeepsItsShareUnderCBCS(t *testing.T) {
	fast(t)
	config := writeFile(t, "braid.yaml", `
workers: 1
queue_limit: 256
classes:
  - {name: costly, match: {dst_port: 9000}, emulate: 2ms}
  - {name: cheap, emulate: 20us}`)
	undisturbed(t, func() error {
		loss := map[string]float64{}
		for _, name := range []string{"cbcs", "snm"} {
			line := newLine(t, 1)
			r := startRouter(t, line.Router, "--config", config, "--scheduler", name)
			results := together(t, line, func(_ int, s *lab.Stream) { s.Flows = 1 }, 2000, 8000)
			t.Logf("%s: the costly flow gets %.0f of 2000 pps, and the cheap one %.0f of 8000", name, results[0].Rate, results[1].Rate)
			loss[name] = results[1].Loss
			r.stop()
		}
		if loss["cbcs"] > 0.02 || loss["snm"] < 0.3 {
			return fmt.Errorf("the cheap flow's loss: %v", loss)
		}
		return nil
	})
}

// One flow is most of a worker's capacity, and half of 400 small ones join it there.
func TestHRWMovesFlowsOffAnOverloadedWorker(t *testing.T) {
	fast(t)
	undisturbed(t, func() error {
		busiest := map[string]float64{}
		for _, name := range []string{"hrw", "hrw-static"} {
			line := newLine(t, 1)
			r := startRouter(t, line.Router, "--scheduler", name, "--workers", "2", "--emulate", "250us")
			together(t, line, func(i int, s *lab.Stream) { s.Flows = 1 + 399*i }, 2600, 2400)
			m := r.settle()
			first := m.sum("braid_worker_packets_total", `"0"`) / m.sum("braid_worker_packets_total")
			busiest[name] = max(first, 1-first)
			t.Log(name+":", fmt.Sprintf("the busier worker has %.2f of the packets; %v dropped", busiest[name], m.sum("braid_dropped_packets_total")))
			r.stop()
		}
		if busiest["hrw"] > busiest["hrw-static"]-0.03 {
			return fmt.Errorf("the busier worker's share: %v", busiest)
		}
		return nil
	})
}

func TestAPingIsQuickInOverloadUnderAuto(t *testing.T) {
	fast(t)
	undisturbed(t, func() error {
		median := map[string]time.Duration{}
		for _, name := range []string{"auto", "flowhash"} {
			line := newLine(t, 1)
			warm(t, line)
			// The worker can do 10,000 packets a second.
			r := startRouter(t, line.Router, "--scheduler", name, "--workers", "1", "--emulate", "100us")
			flood := stream(line, 4*time.Second)
			flood.Flows, flood.Rate, flood.Linger = 16, 20_000, 0
			var delays []time.Duration
			during(t, flood, func() {
				for _, m := range regexp.MustCompile(`time=([\d.]+) ms`).FindAllStringSubmatch(sh(t, line.Left, "sleep 1; ping -i0.01 -w3 198.18.1.2 || true"), -1) {
					d, err := time.ParseDuration(m[1] + "ms")
					check(t, err)
					delays = append(delays, d)
				}
			})
			if slices.Sort(delays); len(delays) < 10 {
				return fmt.Errorf("%s: %d pings came back", name, len(delays))
			}
			median[name] = delays[len(delays)/2]
			t.Logf("%s: %d pings, median %v, p99 %v", name, len(delays), median[name], delays[len(delays)*99/100])
			r.stop()
		}
		// The p99 would also measure what else the machine is doing.
		if median["auto"] > median["flowhash"]/10 {
			return fmt.Errorf("the medians: %v", median)
		}
		return nil
	})
}
