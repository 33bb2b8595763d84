package sim

import (
	"math"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"braid/internal/config/yamlfile"
)

func load(text string) (*Scenario, error) {
	root, err := yamlfile.Parse("s.yaml", []byte(text))
	if err != nil {
		return nil, err
	}
	return Load(root)
}

func run(t *testing.T, text string) []Result {
	t.Helper()
	s, err := load(text)
	if err != nil {
		t.Fatal(err)
	}
	results, err := Run(t.Context(), nil, s)
	if err != nil {
		t.Fatal(err)
	}
	return results[0]
}

func within(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s: got %g, want %g", what, got, want)
	}
}

// Pollaczek and Khinchine: at 80% load, a packet waits twice its own time.
func TestAgreesWithQueueingTheory(t *testing.T) {
	r := run(t, "{duration: 3s, schedulers: snm, workers: 1, cost: 10us, traffic: {rate: 80kpps}}")[0]
	within(t, "utilisation", r.Utilisation, 0.8, 0.01)
	within(t, "mean delay", r.MeanDelay, 30e-6, 0.05)
}

func TestEachStageCanBeTheLimit(t *testing.T) {
	for setting, pps := range map[string]float64{"dispatcher: 20us": 50e3, "transmitter: 25us": 40e3, "link: 80Mbit": 10e3, "move_cost: 0": 400e3} {
		r := run(t, "{schedulers: snm, workers: 4, cost: 10us, traffic: {rate: backlogged, size: 1000}, "+setting+"}")[0]
		within(t, setting, r.PPS, pps, 0.01)
	}
}

func TestSameSeedSameResultsAndNoneReordered(t *testing.T) {
	const text = `{duration: 20ms, workers: {count: [3, 256], speeds: [1, 0.5], changes: [{at: 5ms, worker: 1, speed: 0}, {at: 9ms, worker: 1, speed: 2}]},
  cost: 20us+10ns/byte, link: 1Gbit, traffic: {rate: 100kpps, flows: 50, zipf: 1, burst: 8, size: imix}}`
	first := run(t, text)
	if diff := cmp.Diff(first, run(t, text)); diff != "" {
		t.Error(diff)
	}
	for _, r := range first {
		if r.Reordered != 0 || r.Delivered < 500 || r.Offered != first[0].Offered {
			t.Errorf("%s on %d: %+v", r.Scheduler, r.Workers, r.Traffic)
		}
	}
}

func TestGiniAndFairnessSeeAGreedyFlow(t *testing.T) {
	results := run(t, "{schedulers: [snm, cbcs], workers: 1, cost: 10us, traffic: [{rate: 270kpps}, {rate: 90kpps}]}")
	within(t, "Gini index of shares 3 to 1", results[0].Gini, 0.25, 0.05)
	if fifo, fair := results[0], results[1]; fifo.RelativeFairness < 0.4 || fair.RelativeFairness > 30e-6 || fair.Gini > 0.001 {
		t.Errorf("relative fairness %v and %v, Gini index %v", fifo.RelativeFairness, fair.RelativeFairness, fair.Gini)
	}
}

func TestBadScenarios(t *testing.T) {
	for text, want := range map[string]string{
		"workers: 2":                                         "no traffic",
		"traffic: {}\nworkers: 257":                          ":2: workers:",
		"traffic:\n - rate: fast":                            `:2: rate: "fast" is not a rate`,
		"traffic:\n - class: b":                              `:2: unknown class "b"`,
		"traffic: {size: 1500-40}":                           "runs backwards",
		"traffic: {backlog: 9999}":                           "above the queue_limit",
		"traffic: {}\nwarm_up: 2s":                           ":2: warm_up",
		"traffic: {}\nworkers:\n  changes:\n    - worker: 4": ":4: there is no worker 4",
		"traffic: {}\nclasses:\n - {name: a, cost: [1us, 1us]}\n - {name: b, cost: [1us, 1us, 1us]}": ":4: the rate matrix is ragged",
		"traffic: {}\nclasses:\n - {name: a, rates: 1Mbit, floor: 2Mbit}":                            ":3: the floors are infeasible",
	} {
		if _, err := load(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
