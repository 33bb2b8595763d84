// Package papers reruns the experiments of the five papers in the simulator,
// and tests what each paper claims.
package papers

import (
	"embed"
	"slices"
	"strings"

	"braid/internal/base/suggest"
	"braid/internal/config/yamlfile"
	"braid/internal/offline/sim"
)

//go:embed scenarios
var files embed.FS

// Paper is a paper and its experiments.
type Paper struct {
	Name, Citation string
	// experiments returns the scenarios to run with a seed.
	experiments func(seed int) ([]*sim.Scenario, judge)
	open        []parameter
}

// A judge makes claims of the scenarios' results.
type judge func(*Outcome, [][]sim.Result)

// A parameter is a setting that a paper leaves open. scale multiplies it, and
// reports whether the scenario has it.
type parameter struct {
	name  string
	scale func(s *sim.Scenario, factor float64) bool
}

// multiply scales a setting, rounding down, and reports whether that changed it.
func multiply[T ~int | ~int64 | ~float64](setting *T, factor float64) bool {
	old := *setting
	*setting = T(float64(old) * factor)
	return *setting != old
}

var all = []Paper{
	{"orr", "Yao, Guo and Bhuyan: Ordered Round-Robin", orr, orrOpen},
	{"hrw", "Kencl and Le Boudec: Adaptive Load Sharing for Network Processors", hrw, hrwOpen},
	{"cbcs", "Sabrina, Kanhere and Jha: A Novel Low Complexity Scheduler for Joint Resource Allocation", cbcs, cbcsOpen},
	{"lp-m", "Mohanty and Bhuyan: Fair Scheduling over Multiple Servers with Flow-Dependent Server Rate", lpm, lpmOpen},
	{"pte", "Ok and Moon: A Sequence-Preserving Packet Scheduler for Multi-Core Network Processors", pte, pteOpen},
	{"auto", "braid's own scheduler, on each paper's ground", auto, nil},
}

// Names returns the papers' short names.
func Names() (names []string) {
	for _, p := range all {
		names = append(names, p.Name)
	}
	return names
}

// Find returns the paper with a name, or for "all" every one.
func Find(name string) ([]Paper, error) {
	if strings.EqualFold(name, "all") {
		return all, nil
	}
	if i := slices.Index(Names(), strings.ToLower(name)); i >= 0 {
		return all[i : i+1], nil
	}
	return nil, suggest.Unknown("paper", name, append(Names(), "all"))
}

// Scenario returns a fresh copy of an embedded scenario.
func Scenario(name string) *sim.Scenario {
	path := "scenarios/" + name + ".yaml"
	data, err := files.ReadFile(path)
	if err != nil {
		panic(err)
	}
	root, err := yamlfile.Parse(path, data)
	if err != nil {
		panic(err)
	}
	s, err := sim.Load(root)
	if err != nil {
		panic(err)
	}
	return s
}

// of returns the result of a scheduler on a number of workers, or with 0 on any.
func of(results []sim.Result, scheduler string, workers int) sim.Result {
	return results[slices.IndexFunc(results, func(r sim.Result) bool {
		return r.Scheduler == scheduler && (workers == 0 || r.Workers == workers)
	})]
}
