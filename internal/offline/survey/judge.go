package survey

import (
	"context"
	"fmt"
	"slices"

	"braid/internal/config/yamlfile"
	"braid/internal/offline/sim"
)

// Verdict is how auto did on one scenario.
type Verdict struct {
	Seed    int     `json:"seed"`
	Load    float64 `json:"load"`
	Workers int     `json:"workers"`
	Classes int     `json:"classes"`
	Holds   bool    `json:"holds"`
	Checks  []Check `json:"checks"`
	// Matched is the check "cheap" again, against a cbcs whose weights give the cheap
	// flows' class the share that it is due. It is nil where there is one class, or
	// no such check. HoldsMatched is Holds with it in the place of the first.
	Matched      *Check `json:"matched,omitempty"`
	HoldsMatched bool   `json:"holds_matched"`
}

// Check is one criterion on one scenario.
type Check struct {
	// Name is "delay", in seconds, or "throughput" or "cheap", in packets per second.
	Name  string  `json:"name"`
	Auto  float64 `json:"auto"`
	Rival string  `json:"rival"`
	Best  float64 `json:"rival_value"`
	Holds bool    `json:"holds"`
	// Note says what else bears on a loss.
	Note string `json:"note,omitempty"`
}

// Judge runs every scheduler on the scenarios of count seeds, from first on.
func Judge(ctx context.Context, progress sim.Progress, first, count int) ([]Verdict, error) {
	var verdicts []Verdict
	for i := range count {
		c := Generate(first + i)
		s, err := c.load()
		if err != nil {
			return nil, err
		}
		results, err := sim.Run(ctx, nil, s)
		if err != nil {
			return nil, err
		}
		var matched *sim.Result
		if c.Load >= 1 && c.cheap >= 0 && len(s.Classes) > 1 {
			r, err := c.matchedCBCS(ctx, *s)
			if err != nil {
				return nil, err
			}
			matched = &r
		}
		if verdicts = append(verdicts, c.judge(s, results[0], matched)); progress != nil {
			progress(float64(i+1) / float64(count))
		}
	}
	return verdicts, nil
}

func (c Case) load() (*sim.Scenario, error) {
	root, err := yamlfile.Parse(fmt.Sprint("seed ", c.Seed), []byte(c.YAML))
	if err != nil {
		return nil, err
	}
	return sim.Load(root)
}

func (c Case) judge(s *sim.Scenario, results []sim.Result, matched *sim.Result) Verdict {
	find := func(name string) int {
		return slices.IndexFunc(results, func(r sim.Result) bool { return r.Scheduler == name })
	}
	at := find("auto")
	own, rivals := results[at], slices.Delete(slices.Clone(results), at, at+1)
	v := Verdict{Seed: c.Seed, Load: c.Load, Workers: own.Workers, Classes: len(s.Classes)}
	if c.Load < 1 {
		v.Checks = []Check{delay(own, rivals)}
	} else if v.Checks = []Check{throughput(s, own, rivals)}; c.cheap >= 0 {
		v.Checks = append(v.Checks, cheap(s, c.cheap, own, results[find("cbcs")]))
	}
	v.Holds = !slices.ContainsFunc(v.Checks, func(c Check) bool { return !c.Holds })
	if v.HoldsMatched = v.Holds; matched != nil {
		again := cheap(s, c.cheap, own, *matched)
		again.Note = ""
		v.Matched, v.HoldsMatched = &again, v.Checks[0].Holds && again.Holds
	}
	return v
}

// lossless also rules out a scheduler that leaves packets in its queues, where
// their delay is never measured.
func lossless(r sim.Result) bool {
	return r.Dropped == 0 && float64(r.Delivered) >= 0.99*float64(r.Offered)
}

// delay holds if auto is lossless, and its p99 is at most 1.5 times the best
// lossless rival's plus 2 µs. It also holds if no rival is lossless.
func delay(own sim.Result, rivals []sim.Result) Check {
	c := Check{Name: "delay", Auto: own.P99}
	for _, r := range rivals {
		if lossless(r) && (c.Rival == "" || r.P99 < c.Best) {
			c.Rival, c.Best = r.Scheduler, r.P99
		}
	}
	if c.Holds = c.Rival == "" || lossless(own) && c.Auto <= 1.5*c.Best+2e-6; !c.Holds && !lossless(own) {
		c.Note = "auto is not lossless"
	}
	return c
}

// throughput holds if auto delivers 0.95 of the packets of every rival that is as fair.
func throughput(s *sim.Scenario, own sim.Result, rivals []sim.Result) Check {
	c := Check{Name: "throughput", Auto: own.PPS}
	for _, r := range rivals {
		if r.PPS > c.Best && asFair(s, r, own) {
			c.Rival, c.Best = r.Scheduler, r.PPS
		}
	}
	c.Holds = c.Auto >= 0.95*c.Best
	return c
}

// asFair reports whether r is as fair as own, both to flows and to classes.
func asFair(s *sim.Scenario, r, own sim.Result) bool {
	for class := range s.Classes {
		if classShare(s, r, class) < 0.95*min(classShare(s, own, class), 1/float64(len(s.Classes))) {
			return false
		}
	}
	return r.Gini <= own.Gini+0.01
}

// cheap holds if the cheapest source delivers 0.9 of what it does under cbcs.
func cheap(s *sim.Scenario, source int, own, cbcs sim.Result) Check {
	c := Check{Name: "cheap", Auto: own.Sources[source].PPS, Rival: cbcs.Scheduler, Best: cbcs.Sources[source].PPS}
	c.Holds = c.Auto >= 0.9*c.Best
	class := s.Traffic[source].Class
	if share := classShare(s, own, class); !c.Holds && share >= 0.95/float64(len(s.Classes)) && share < 0.95*classShare(s, cbcs, class) {
		c.Note = "cbcs gives their class more than its weight"
	}
	return c
}

// classShare returns a class's part of the CPU time that was used.
func classShare(s *sim.Scenario, r sim.Result, class int) float64 {
	var part, all float64
	for i, source := range r.Sources {
		if all += source.CPU; s.Traffic[i].Class == class {
			part += source.CPU
		}
	}
	return part / all
}
