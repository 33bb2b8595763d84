package config

import (
	"cmp"
	"errors"
	"math"
	"strings"

	"braid/internal/base/plan"
	"braid/internal/base/units"
	"braid/internal/config/yamlfile"
	"braid/scheduler"
)

// leftOver is the least that the classes without a reservation get together.
const leftOver = 0.01

// Claim is a class's name and share, as configs and scenarios both write them.
type Claim struct {
	scheduler.Class
	At          yamlfile.Position
	reservation float64
}

// Fields returns the keys of a claim.
func (c *Claim) Fields() yamlfile.Fields {
	return yamlfile.Fields{
		"name":        yamlfile.Name(&c.Name),
		"weight":      yamlfile.Value(&c.Weight, yamlfile.NumberIn(0.001, 1e6)),
		"reservation": yamlfile.Value(&c.reservation, yamlfile.NumberIn(0.0001, 1)),
		"floor":       yamlfile.Value(&c.Floor, units.ParseRate),
		"target":      yamlfile.Value(&c.Target, units.ParseRate),
	}
}

// Settle checks the claims against each other, and gives each a weight.
func Settle(claims []*Claim) error {
	reserved, smallest, plain := 0.0, math.Inf(1), 0.0
	names := make(map[string]bool, len(claims))
	for i, c := range claims {
		names[c.Name] = true
		byRate := c.Floor+c.Target > 0
		reserved += c.reservation
		switch {
		case c.Name == "":
			return c.At.Errorf("this class has no name; add \"name:\"")
		case len(names) <= i:
			return c.At.Errorf("there are two classes named %q; rename one", c.Name)
		case c.Weight > 0 && (byRate || c.reservation > 0) || byRate && c.reservation > 0:
			return c.At.Errorf("class %q has more than one of weight, reservation, and floor with target; keep one", c.Name)
		case reserved > 1+1e-9:
			return c.At.Errorf("the reservations add up to %.4g with class %q, which is above 1; lower them", reserved, c.Name)
		case byRate:
			c.Target = cmp.Or(c.Target, c.Floor)
			smallest = min(smallest, c.Target)
		case c.reservation == 0:
			c.Weight = cmp.Or(c.Weight, 1)
			plain += c.Weight
		}
		if reserved > 0 && !math.IsInf(smallest, 1) {
			return c.At.Errorf("some classes have reservations and others floors or targets; use one kind")
		}
	}
	for _, c := range claims {
		switch {
		case c.Target > 0:
			c.Weight = c.Target / smallest
		case c.reservation > 0:
			c.Weight = c.reservation
		case reserved > 0:
			c.Weight *= max(1-reserved, leftOver) / plain
		}
	}
	return nil
}

// CheckFloors refuses floors that workers with these rates, in bytes per
// second by class and worker, cannot serve.
func CheckFloors(claims []*Claim, rates [][]float64) error {
	var last *Claim
	var floors []float64
	for _, c := range claims {
		if floors = append(floors, c.Floor); c.Floor > 0 {
			last = c
		}
	}
	if last == nil {
		return nil
	}
	if _, err := plan.SolveLP(rates, floors, floors); errors.As(err, new(plan.InfeasibleError)) {
		return last.At.Wrap(err)
	}
	return nil
}

// TuningFields returns the keys under "tuning".
func TuningFields(t *scheduler.Tuning) yamlfile.Reader {
	perByte := func(text string) (float64, error) {
		cost, err := units.ParseCost(text)
		if err == nil && cost.Fixed != 0 {
			err = errors.New("give a cost per byte only, like 1us/byte")
		}
		return cost.PerByte, err
	}
	return func(n *yamlfile.Node) error {
		err := yamlfile.Fields{
			"granularity":   yamlfile.Value(&t.Granularity, yamlfile.IntIn(1, 1000)),
			"dispatch_cost": yamlfile.Value(&t.DispatchCost, perByte),
			"transmit_cost": yamlfile.Value(&t.TransmitCost, perByte),
			"hrw_interval":  yamlfile.Value(&t.Interval, units.ParseDuration),
			"hrw_hash":      yamlfile.Value(&t.Fibonacci, yamlfile.OneOf("hash", map[string]bool{"fibonacci": true, "mixer": false})),
			"admit_upper":   yamlfile.Value(&t.AdmitUpper, units.ParseDuration),
			"admit_lower":   yamlfile.Value(&t.AdmitLower, units.ParseDuration),
		}.Read(n)
		if err == nil && t.AdmitLower > t.AdmitUpper {
			return errors.New("admit_lower needs an admit_upper that is at least as large")
		}
		return err
	}
}

// ParseScheduler returns a known scheduler's name, in lower case.
func ParseScheduler(name string) (string, error) {
	_, err := scheduler.Find(name)
	return strings.ToLower(name), err
}
