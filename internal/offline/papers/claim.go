package papers

import (
	"fmt"
	"math"
	"slices"
)

// Claim is a statement of a paper, beside what was measured.
type Claim struct {
	Source string `json:"source"`
	Name   string `json:"name"`
	// Paper is the paper's value or, where it gives none, the bound that its words imply.
	Paper     float64 `json:"paper"`
	Tolerance string  `json:"tolerance"`
	Finding
	// Reason says why a claim does not hold.
	Reason string `json:"reason,omitempty"`
	// Variants has the findings at other values of the open parameters that move it.
	Variants []Variant `json:"variants,omitempty"`
}

// Finding is what some seeds showed of a claim.
type Finding struct {
	Spread
	Seeds     int `json:"seeds"`
	SeedsHeld int `json:"seeds_held"`
	// Holds says that the claim held for nine seeds in ten.
	Holds bool `json:"holds"`
}

// Spread is the median and the range of a figure over the seeds.
type Spread struct {
	Measured float64 `json:"measured"`
	Least    float64 `json:"least"`
	Most     float64 `json:"most"`
}

// Variant is a finding with one parameter, which the paper leaves open, multiplied by Factor.
type Variant struct {
	Parameter string  `json:"parameter"`
	Factor    float64 `json:"factor"`
	Finding
}

func spreadOf(values []float64) Spread {
	slices.Sort(values)
	n := len(values)
	return Spread{Measured: (values[(n-1)/2] + values[n/2]) / 2, Least: values[0], Most: values[n-1]}
}

// findingOf sums up the i-th claim of outcomes that have one seed each.
func findingOf(outcomes []Outcome, i int) Finding {
	f, values := Finding{Seeds: len(outcomes)}, []float64(nil)
	for _, o := range outcomes {
		if values = append(values, o.Claims[i].Measured); o.Claims[i].Holds {
			f.SeedsHeld++
		}
	}
	f.Spread, f.Holds = spreadOf(values), 10*f.SeedsHeld >= 9*f.Seeds
	return f
}

func (o *Outcome) claim(name string, paper, measured float64, tolerance string, holds bool) *Claim {
	if math.IsNaN(measured) || math.IsInf(measured, 0) {
		measured, holds = -1, false
	}
	c := Claim{Source: o.Name, Name: name, Paper: paper, Tolerance: tolerance}
	c.Measured, c.Holds = measured, holds
	o.Claims = append(o.Claims, c)
	return &o.Claims[len(o.Claims)-1]
}

func (o *Outcome) near(name string, paper, measured, within float64) *Claim {
	return o.claim(name, paper, measured, fmt.Sprintf("± %g", within), math.Abs(measured-paper) <= within)
}

func (o *Outcome) below(name string, bound, measured float64) *Claim {
	return o.claim(name, bound, measured, "below", measured < bound)
}

func (o *Outcome) above(name string, bound, measured float64) *Claim {
	return o.claim(name, bound, measured, "above", measured > bound)
}

// ifNot gives the cause that was found when the claim was seen to fail. It has no
// part in whether the claim holds.
func (c *Claim) ifNot(reason string) { c.Reason = reason }
