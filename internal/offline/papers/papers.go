// Package papers reruns the experiments of the five papers in the simulator,
// and tests what each paper claims.
package papers

import (
	"context"
	"embed"
	"fmt"
	"math"
	"slices"
	"strings"

	"braid/internal/base/suggest"
	"braid/internal/config/yamlfile"
	"braid/internal/offline/report"
	"braid/internal/offline/sim"
)

//go:embed scenarios
var files embed.FS

// Paper is a paper and its experiments.
type Paper struct {
	Name, Citation string
	// experiments returns the scenarios to run, and what to make of their results.
	experiments func() ([]*sim.Scenario, func(*Outcome, [][]sim.Result))
}

var all = []Paper{
	{"orr", "Yao, Guo and Bhuyan: Ordered Round-Robin", orr},
	{"hrw", "Kencl and Le Boudec: Adaptive Load Sharing for Network Processors", hrw},
	{"cbcs", "Sabrina, Kanhere and Jha: A Novel Low Complexity Scheduler for Joint Resource Allocation", cbcs},
	{"lp-m", "Mohanty and Bhuyan: Fair Scheduling over Multiple Servers with Flow-Dependent Server Rate", lpm},
	{"pte", "Ok and Moon: A Sequence-Preserving Packet Scheduler for Multi-Core Network Processors", pte},
	{"auto", "braid's own scheduler, on each paper's ground", auto},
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

// Outcome is what a paper's experiments showed.
type Outcome struct {
	Paper
	Claims []Claim
	Charts []report.Chart
}

// Run runs the papers' experiments.
func Run(ctx context.Context, progress sim.Progress, papers []Paper) ([]Outcome, error) {
	outcomes := make([]Outcome, len(papers))
	for i, p := range papers {
		scenarios, judge := p.experiments()
		results, err := sim.Run(ctx, func(done float64) {
			if progress != nil {
				progress((float64(i) + done) / float64(len(papers)))
			}
		}, scenarios...)
		if err != nil {
			return nil, err
		}
		outcomes[i].Paper = p
		judge(&outcomes[i], results)
	}
	return outcomes, nil
}

// Claim is a statement of a paper, beside what was measured.
type Claim struct {
	Source string `json:"source"`
	Name   string `json:"name"`
	// Paper is the paper's value or, where it gives none, the bound that its words imply.
	Paper     float64 `json:"paper"`
	Measured  float64 `json:"measured"`
	Tolerance string  `json:"tolerance"`
	Holds     bool    `json:"holds"`
	// Reason says why a claim does not hold.
	Reason string `json:"reason,omitempty"`
}

func (o *Outcome) claim(name string, paper, measured float64, tolerance string, holds bool) *Claim {
	if math.IsNaN(measured) || math.IsInf(measured, 0) {
		measured, holds = -1, false
	}
	o.Claims = append(o.Claims, Claim{Source: o.Name, Name: name, Paper: paper, Measured: measured, Tolerance: tolerance, Holds: holds})
	return &o.Claims[len(o.Claims)-1]
}

func (o *Outcome) near(name string, paper, measured, within float64) *Claim {
	return o.claim(name, paper, measured, fmt.Sprintf("± %g", within), math.Abs(measured-paper) <= within)
}

func (o *Outcome) below(name string, bound, measured float64) *Claim {
	return o.claim(name, bound, measured, "below", measured < bound)
}

func (o *Outcome) above(name string, bound, measured float64) {
	o.claim(name, bound, measured, "above", measured > bound)
}

// ifNot gives the reason that was found for a claim that does not hold.
func (c *Claim) ifNot(reason string) {
	if !c.Holds {
		c.Reason = reason
	}
}

// Table has a row for each claim.
func Table(claims []Claim) report.Table {
	table := report.Table{{"claim", "paper", "tolerance", "measured", "holds"}}
	for _, c := range claims {
		holds := "NO"
		if c.Holds {
			holds = "yes"
		}
		table = append(table, []string{c.Name, fmt.Sprintf("%.5g", c.Paper), c.Tolerance, fmt.Sprintf("%.5g", c.Measured), holds})
	}
	return table
}

// Section returns the outcome as a part of a report.
func (o *Outcome) Section() report.Section {
	s := report.Section{Title: o.Citation, Tables: []report.Table{Table(o.Claims)}, Charts: o.Charts}
	for _, c := range o.Claims {
		if text := "Why not: " + c.Reason; c.Reason != "" && !slices.Contains(s.Text, text) {
			s.Text = append(s.Text, text)
		}
	}
	return s
}

// of returns the result of a scheduler on a number of workers, or with 0 on any.
func of(results []sim.Result, scheduler string, workers int) sim.Result {
	return results[slices.IndexFunc(results, func(r sim.Result) bool {
		return r.Scheduler == scheduler && (workers == 0 || r.Workers == workers)
	})]
}

// bySource plots a figure for each source, with a bar for each scheduler.
func bySource(results []sim.Result, title, unit string, value func(sim.SourceResult) float64) report.Chart {
	chart := report.Chart{Title: title, Y: unit}
	for i, r := range results {
		for _, s := range r.Sources {
			if chart.Add(r.Scheduler, 0, value(s)); i == 0 {
				chart.Groups = append(chart.Groups, s.Name)
			}
		}
	}
	return chart
}
