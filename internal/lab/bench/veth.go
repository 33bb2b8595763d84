package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/prometheus/procfs"

	"braid/internal/base/thread"
	"braid/internal/base/units"
	"braid/internal/lab"
	"braid/internal/lab/traffic"
)

const (
	vethRounds, vethFlows = 5, 64
	// latencyRate is well within what all contenders can forward.
	latencyRate = 50_000
	searchSteps = 6
)

var frameSizes = []struct {
	name  string
	sizes []int
}{{"64", []int{64}}, {"imix", units.IMIX}, {"1500", []int{1500}}}

// vethRun is what one contender did with one size.
type vethRun struct {
	Result
	rates, offered []float64
}

// Veth runs the suite on real XDP, in which braid, Linux and DPDK each forward
// between a generator and a sink. trial is how long each measurement lasts.
func Veth(ctx context.Context, trial time.Duration, note func(string), report func(Result)) error {
	all := contenders(note)
	runs := make([][]vethRun, len(all))
	for round := range vethRounds {
		note(fmt.Sprintf("round %d of %d", round+1, vethRounds))
		for i, c := range all {
			if round == 0 {
				runs[i] = make([]vethRun, len(frameSizes))
			}
			if err := c.measure(ctx, trial, runs[i], round == vethRounds-1); err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
		}
	}
	for s, size := range frameSizes {
		for i, c := range all {
			run := runs[i][s]
			run.Name, run.What, run.PPS = c.name+"-"+size.name, c.what, median(run.rates)
			run.GeneratorLimited = run.PPS > 0.98*median(run.offered)
			if i == 0 {
				// Against DPDK if it is there, and otherwise against Linux.
				var ratios []float64
				rival := runs[len(all)-1][s]
				for round, rate := range run.rates {
					ratios = append(ratios, rate/max(rival.rates[round], 1))
				}
				if run.Baseline, run.BaselinePPS, run.Ratio = all[len(all)-1].name, median(rival.rates), median(ratios); len(all) > 2 {
					run.Target = 0.97
				}
			}
			report(run.Result)
		}
	}
	return nil
}

// measure takes the delivered rate for each size, and with whole all else.
func (c contender) measure(ctx context.Context, trial time.Duration, runs []vethRun, whole bool) (err error) {
	line, err := lab.NewLine(1)
	if err != nil {
		return err
	}
	defer line.Close()
	cpus := thread.Allowed()
	blast := lab.Blast{WarmUp: trial / 5, Duration: trial, CPU: cpus[0]}
	// Linux learns the sink's address first, since the sink's host would answer late.
	if _, err := (lab.Stream{From: line.Left, To: line.Right, Dst: lab.Across(1).Dst, Sizes: []int{traffic.StampLen}, Rate: 100, Duration: 20 * time.Millisecond}).Run(ctx); err != nil {
		return err
	}
	stop, err := c.start(ctx, line, cpus[len(cpus)-1])
	if err != nil {
		return err
	}
	defer stop()
	if blast.From, err = line.Left.Endpoint("a0"); err != nil {
		return err
	}
	defer blast.From.Close()
	if blast.To, err = line.Right.Endpoint("b0"); err != nil {
		return err
	}
	defer blast.To.Close()
	for s, size := range frameSizes {
		blast.Pattern = lab.Across(vethFlows, size.sizes...)
		run := &runs[s]
		if run.Reordered == nil {
			run.Reordered = new(uint64)
		}
		send := func(rate float64) traffic.Result {
			blast.Rate = rate
			result, runErr := blast.Run(ctx)
			err, *run.Reordered = errors.Join(err, runErr), *run.Reordered+result.Reordered
			return result
		}
		flood := send(0)
		run.rates, run.offered = append(run.rates, flood.Rate), append(run.offered, float64(flood.Sent)/(blast.WarmUp+trial).Seconds())
		if err != nil || flood.Received == 0 {
			return cmp.Or(err, errors.New("no packet reached the sink"))
		}
		if whole {
			run.details(send, blast.WarmUp+trial)
		}
	}
	return err
}

func (run *vethRun) details(send func(rate float64) traffic.Result, length time.Duration) {
	// RFC 2544's search, with shorter trials than its 60 seconds.
	for high, step := 1.05*slices.Max(run.rates), 0; step < searchSteps; step++ {
		rate := (run.NoLossPPS + high) / 2
		if r := send(rate); r.Received == r.Sent && float64(r.Sent) > 0.99*rate*length.Seconds() {
			run.NoLossPPS = rate
		} else {
			high = rate
		}
	}
	run.CPUNanoseconds = cpuPerPacket(func() traffic.Result { return send(0.8 * median(run.rates)) })
	r := send(latencyRate)
	run.P50, run.P99, run.P999 = r.P50.Seconds(), r.P99.Seconds(), r.P999.Seconds()
}

// cpuPerPacket returns the nanoseconds that the whole machine works for each packet delivered.
func cpuPerPacket(send func() traffic.Result) float64 {
	idle, start := idleSeconds(), time.Now()
	r := send()
	busy := time.Since(start).Seconds()*float64(runtime.NumCPU()) - (idleSeconds() - idle)
	return max(busy, 0) * 1e9 / float64(max(r.Received, 1))
}

// idleSeconds adds up the time in which the process's CPUs did no work for this
// machine. Linux measures that exactly, where it only samples the busy time.
func idleSeconds() (sum float64) {
	fs, _ := procfs.NewDefaultFS()
	stat, _ := fs.Stat()
	for _, cpu := range thread.Allowed() {
		sum += stat.CPU[int64(cpu)].Idle + stat.CPU[int64(cpu)].Iowait + stat.CPU[int64(cpu)].Steal
	}
	return sum
}
