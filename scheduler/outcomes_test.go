package scheduler_test

import (
	"math"
	"testing"

	"braid/internal/config/yamlfile"
	"braid/internal/lab/labtest"
	"braid/internal/offline/sim"
)

// These tests run a scheduler in the simulator, and look at what its users would see.

func outcomes(t *testing.T, scenario string) []sim.Result {
	t.Helper()
	root, err := yamlfile.Parse("scenario.yaml", []byte("{drop_cost: 0, move_cost: 0, "+scenario+"}"))
	labtest.Check(t, err)
	s, err := sim.Load(root)
	labtest.Check(t, err)
	results, err := sim.Run(t.Context(), nil, s)
	labtest.Check(t, err)
	return results[0]
}

func about(t *testing.T, what string, got, want, part float64) {
	t.Helper()
	if !(math.Abs(got-want) <= part*want) {
		t.Errorf("%s: got %.4g, want %.4g", what, got, want)
	}
}

func TestMeasuredCostsAreFollowed(t *testing.T) {
	// With the first speeds' shares, the slowed worker would hold the rate to 100,000.
	for _, r := range outcomes(t, `schedulers: [porr, srr-orr, hrw-static, hrw, snm, pte], duration: 100ms, warm_up: 60ms, cost: 5us,
  workers: {count: 2, changes: [{at: 10ms, worker: 1, speed: 0.25}]}, traffic: {flows: 1000, size: 500}`) {
		about(t, r.Scheduler, r.PPS, 250e3, 0.1)
	}
}

func TestWeightsShareTheBytes(t *testing.T) {
	for _, r := range outcomes(t, `schedulers: [porr, srr-orr, lp-m, drr-m, srr-m], duration: 50ms, workers: 2, cost: 5us,
  classes: [{name: a, weight: 3}, {name: b, weight: 1}], traffic: [{class: a, size: 1200}, {class: b, size: 300}]`) {
		about(t, r.Scheduler, r.Sources[0].Throughput/r.Sources[1].Throughput, 3, 0.03)
	}
}

func TestFlowsOfAClassShareTheBytes(t *testing.T) {
	for _, r := range outcomes(t, "schedulers: [lp-m, drr-m, srr-m], duration: 30ms, cost: 5us, traffic: [{size: 1200}, {size: 300}]") {
		about(t, r.Scheduler, r.Sources[0].Throughput/r.Sources[1].Throughput, 1, 0.03)
	}
}

func TestWeightsShareTheTime(t *testing.T) {
	for _, r := range outcomes(t, `schedulers: [cbcs, drr-split], duration: 50ms, workers: 2,
  classes: [{name: a, weight: 3, cost: 20us}, {name: b, weight: 1, cost: 4us}], traffic: [{class: a}, {class: b}]`) {
		about(t, r.Scheduler, r.Sources[0].CPU/r.Sources[1].CPU, 3, 0.03)
	}
}

func TestCBCSChargesTheLinkForWhatLeaves(t *testing.T) {
	r := outcomes(t, "schedulers: cbcs, duration: 200ms, cost: 10us, link: 400Mbit, traffic: [{size: 100}, {size: 500, resize: 3}]")[0]
	about(t, "ratio of CPU plus link times", (r.Sources[0].CPU+r.Sources[0].Link)/(r.Sources[1].CPU+r.Sources[1].Link), 1, 0.03)
}

func TestDRRSplitSharesTheLinkByWeight(t *testing.T) {
	r := outcomes(t, `schedulers: drr-split, duration: 100ms, cost: 5us, link: {rate: 100Mbit, queue: 64},
  classes: [{name: a, weight: 3}, {name: b, weight: 1}], traffic: [{class: a, size: 300}, {class: b, size: 1200}]`)[0]
	about(t, "ratio of link times", r.Sources[0].Link/r.Sources[1].Link, 3, 0.05)
}

func TestLPMGivesFloorsFirst(t *testing.T) {
	// Two workers have 200 MB/s. What the floors leave is shared equally.
	for _, costs := range []string{"stated", "measured"} {
		r := outcomes(t, `schedulers: lp-m, duration: 100ms, warm_up: 30ms, workers: 2, cost: 10ns/byte, costs: `+costs+`,
  classes: [{name: a, floor: 140 MB/s, target: 150 MB/s}, {name: b, floor: 20 MB/s, target: 150 MB/s}],
  traffic: [{class: a, size: 1000}, {class: b, size: 1000}]`)[0]
		about(t, costs+": a", r.Sources[0].Throughput, 160e6, 0.03)
		about(t, costs+": b", r.Sources[1].Throughput, 40e6, 0.1)
	}
}

// Each worker is four times as good at one of the classes.
const specialists = `schedulers: lp-m, duration: 100ms, warm_up: 50ms, workers: 2,
  classes: [{name: a, cost: [10us, 40us]}, {name: b, cost: [40us, 10us]}], `

func TestLPMLearnsWhichWorkerIsGoodAtWhat(t *testing.T) {
	about(t, "rate", outcomes(t, specialists+"traffic: [{class: a, size: 1000}, {class: b, size: 1000}]")[0].PPS, 200e3, 0.03)
}

func TestLPMLendsAnIdleWorker(t *testing.T) {
	about(t, "utilisation", outcomes(t, specialists+"costs: stated, traffic: [{class: a, size: 1000}, {class: b, size: 1000, rate: 10kpps}]")[0].Utilisation, 1, 0.01)
}

func TestHRWAdaptsOnBothSidesOfFullLoad(t *testing.T) {
	const scenario = "schedulers: [hrw, hrw-static], duration: 150ms, warm_up: 100ms, workers: 4, cost: 10us, queue_limit: 512, traffic: "
	for _, c := range []struct {
		traffic string
		want    float64
	}{
		{"[{rate: 80kpps}, {rate: 250kpps, flows: 4000}]", 330e3},
		{"[{rate: 95kpps}, {rate: 330kpps, flows: 4000}]", 400e3},
	} {
		results := outcomes(t, scenario+c.traffic)
		if about(t, c.traffic, results[0].PPS, c.want, 0.025); results[1].PPS > 0.9*c.want {
			t.Errorf("%s: hrw-static has %.0f pps", c.traffic, results[1].PPS)
		}
	}
}

func TestHRWLeavesAnEvenLoadAlone(t *testing.T) {
	if r := outcomes(t, "schedulers: hrw, duration: 50ms, workers: 4, cost: 10us, traffic: {rate: 280kpps, flows: 500}")[0]; r.Remapped != 0 {
		t.Errorf("%.2f%% of the flows moved", 100*r.Remapped)
	}
}

// The paper's tables have no bound, so the router's horizon must not change the schedule.
func TestPTEKeepsOrderAndItsWorkersBusyAtAnyHorizon(t *testing.T) {
	for _, horizon := range []string{"0", "200us"} {
		r := outcomes(t, `schedulers: pte, order: "off", costs: stated, duration: 30ms, cost: 60ns/byte,
  traffic: {flows: 1000, same_flow: 0.5, size: 50-1500}, workers: {count: 20, horizon: `+horizon+"}")[0]
		if about(t, "utilisation at "+horizon, r.Utilisation, 0.84, 0.03); r.Reordered != 0 {
			t.Errorf("%d packets reordered at %s", r.Reordered, horizon)
		}
	}
}

func TestPTEDoesNotWaitForAStuckWorker(t *testing.T) {
	r := outcomes(t, `schedulers: pte, order: "off", costs: stated, duration: 20ms, warm_up: 5ms, cost: 50us, traffic: {flows: 1000},
  workers: {count: 4, changes: [{at: 2ms, speed: 0.001}]}`)[0]
	about(t, "rate", r.PPS, 60e3, 0.02)
}

func TestPTELearnsEachFlowsCost(t *testing.T) {
	results := outcomes(t, `schedulers: [pte, snm], order: "off", duration: 50ms, workers: 4,
  traffic: [{rate: 20kpps, cost: 40ns/byte, size: 50-1500}, {rate: 20kpps, cost: 4ns/byte, size: 50-1500}]`)
	if own, other := results[0].Sources[0].ReorderedRatio, results[1].Sources[0].ReorderedRatio; own > 0.75*other {
		t.Errorf("%.1f%% of the costly flow reordered, and %.1f%% under snm", 100*own, 100*other)
	}
}

func TestLPMKeepsTheSharesWhenItsRatesAreWrong(t *testing.T) {
	r := outcomes(t, `schedulers: lp-m, costs: stated, duration: 50ms, workers: {count: 2, changes: [{worker: 1, speed: 0.5}]},
  classes: [{name: a, cost: [10us, 40us]}, {name: b, cost: [40us, 10us]}], traffic: [{class: a, size: 1000}, {class: b, size: 1000}]`)[0]
	about(t, "ratio of throughputs", r.Sources[0].Throughput/r.Sources[1].Throughput, 1, 0.02)
}
