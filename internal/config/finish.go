package config

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"

	"braid/internal/base/suggest"
	"braid/internal/base/units"
	"braid/internal/config/yamlfile"
	"braid/internal/stage/classify"
)

// Finish checks the settings against each other, and derives those left open.
// Call it once, after the file and the flags.
func (c *Config) Finish() error {
	if err := c.finishTunnels(); err != nil {
		return err
	}
	if err := c.finishClasses(); err != nil {
		return err
	}
	if err := c.countWorkers(); err != nil {
		return err
	}
	claims := make([]*Claim, len(c.Classes))
	for i := range c.Classes {
		claims[i] = &c.Classes[i].Claim
	}
	if err := Settle(claims); err != nil {
		return err
	}
	slots, err := c.Slots(MaxSlots)
	if err != nil {
		return err
	}
	return c.checkFloors(slots)
}

func (c *Config) finishClasses() error {
	var classes []Class
	var rest *Class // takes what is left
	for i, class := range c.Classes {
		if err := c.checkEmptyMatch(&class, i == len(c.Classes)-1); err != nil {
			return err
		}
		if rest != nil {
			return class.At.Errorf("no packet reaches class %q, since class %q before it has no match; give that one a match, or put it last", class.Name, rest.Name)
		}
		if err := errors.Join(c.checkPorts(&class), c.checkTunnelOf(&class)); err != nil {
			return err
		}
		if len(class.Matches) == 0 && class.Encrypt+class.Decrypt == "" {
			rest = &class
		} else {
			classes = append(classes, class)
		}
	}
	// A class that braid adds takes the first one's rates, or no stated rate would count.
	implied := func(name string, at yamlfile.Position) (class Class) {
		if class.Name, class.At, class.Implied = name, at, true; len(c.Classes) > 0 {
			class.Rates, class.At = c.Classes[0].Rates, cmp.Or(at, c.Classes[len(c.Classes)-1].At)
		}
		return class
	}
	encrypted, decrypted := map[string]bool{}, map[string]bool{}
	for _, class := range classes {
		encrypted[class.Encrypt], decrypted[class.Decrypt] = encrypted[class.Encrypt] || len(class.Matches) == 0, true
	}
	classes = slices.Grow(classes, 2*len(c.Tunnels)+1)
	for _, t := range c.Tunnels {
		out, in := implied(t.Name+"-out", t.At), implied(t.Name+"-in", t.At)
		if out.Encrypt = t.Name; t.Out != nil && !encrypted[t.Name] {
			classes = append(classes, out)
		}
		if in.Decrypt = t.Name; t.In != nil && !decrypted[t.Name] {
			classes = append(classes, in)
		}
	}
	if rest == nil {
		name := "default"
		if slices.ContainsFunc(classes, func(o Class) bool { return o.Name == name }) {
			name = "unmatched"
		}
		rest = new(implied(name, yamlfile.Position{}))
	}
	classes = append(classes, *rest)
	c.Classes = classes
	return nil
}

// checkEmptyMatch refuses a match with nothing in it, which takes every packet, unless
// that does no more than leaving it out would.
func (c *Config) checkEmptyMatch(class *Class, last bool) error {
	at := class.emptyMatchAt
	switch {
	case at.Line == 0:
		return nil
	case len(class.Matches) == 0 && class.Encrypt+class.Decrypt != "", last && !class.Protects() && !class.Bypass:
		c.Warnings = append(c.Warnings, yamlfile.Warning{Position: at, Text: "the match is empty, so it narrows nothing; fill it in, or remove it"})
		return nil
	}
	return at.Errorf("the match of class %q is empty, so the class would take every packet; fill the match in, or remove it to take all that earlier classes leave", class.Name)
}

func (c *Config) checkPorts(class *Class) error {
	for i := range class.Matches {
		if err := NamePorts(&class.Matches[i], c.PortNames(), c.VLANs); err != nil {
			return class.portsAt.Wrap(err)
		}
	}
	return nil
}

// NamePorts spells a match's ports as the classifier knows them, or refuses one that is
// neither among the ports nor a VLAN on one. vlans is as in Config.
func NamePorts(m *classify.Match, ports []string, vlans func() map[string]string) error {
	for i, name := range m.Ports {
		if len(ports) == 0 || slices.Contains(ports, name) {
			continue
		}
		if vlans != nil {
			name = cmp.Or(vlans()[name], name)
		}
		// Linux tells eth0 from ETH0, so an exact match comes first.
		like := slices.IndexFunc(ports, func(port string) bool { return strings.EqualFold(port, name) })
		switch parent, _, isVLAN := classify.SplitVLAN(name); {
		case isVLAN && slices.Contains(ports, parent):
			m.Ports[i] = name
		case like >= 0:
			m.Ports[i] = ports[like]
		default:
			return fmt.Errorf("%w (a VLAN on a port can be written as %s.7)", suggest.Unknown("port", m.Ports[i], ports), ports[0])
		}
	}
	return nil
}

// countWorkers checks that all lists with an entry for each worker agree.
func (c *Config) countWorkers() error {
	agree := func(at yamlfile.Position, what string, n int) error {
		if c.Workers = cmp.Or(c.Workers, n); n != 0 && n != c.Workers {
			return at.Errorf("%d %s for %d workers; give one for each worker", n, what, c.Workers)
		} else if n > MaxWorkers {
			return at.Errorf("%d %s are more than the %d workers that braid can have", n, what, MaxWorkers)
		}
		return nil
	}
	if err := agree(c.SpeedsAt, "worker speeds", len(c.WorkerSpeeds)); err != nil {
		return err
	}
	stated := slices.ContainsFunc(c.Classes, func(class Class) bool { return len(class.Rates) > 0 })
	for _, class := range c.Classes {
		if stated && len(class.Rates) == 0 {
			return class.At.Errorf("the rate matrix is ragged: class %q has no rates and others have; give rates to all classes or to none", class.Name)
		}
		if stated && c.Workers != 0 && len(class.Rates) != c.Workers {
			return class.ratesAt.Errorf("the rate matrix is ragged: class %q has %d rates for %d workers; give one for each worker", class.Name, len(class.Rates), c.Workers)
		}
		if err := agree(class.ratesAt, "rates", len(class.Rates)); err != nil {
			return err
		}
		if len(class.Emulate) > 1 {
			if err := agree(class.emulateAt, "costs", len(class.Emulate)); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkFloors goes by the stated rates, or else by the best that the emulated
// costs allow: full-sized packets, on every CPU that might be a worker.
func (c *Config) checkFloors(slots [][]int) error {
	const fullSize, boundless = 1514, 1e15
	workers := cmp.Or(c.Workers, len(c.CPUs), min(runtime.NumCPU(), MaxWorkers))
	var rates [][]float64
	var floors, links float64
	for _, p := range c.Ports {
		links += cmp.Or(p.Rate, boundless)
	}
	var claims []*Claim
	for _, slot := range slots {
		class := &c.Classes[slot[0]]
		claims = append(claims, &class.Claim)
		if floors += class.Floor; len(c.Ports) > 0 && floors > links {
			return class.At.Errorf("the floors are infeasible: they add up to %s, and the ports' rates to %s; lower the floors",
				units.SI(8*floors, "bit/s"), units.SI(8*links, "bit/s"))
		}
		row := class.Rates
		if len(row) == 0 {
			row = slices.Repeat([]float64{boundless}, workers)
			for w, cost := range c.Emulated(class, workers) {
				row[w] = min(fullSize*1e9/cost.Of(fullSize), boundless)
			}
		}
		rates = append(rates, row)
	}
	return CheckFloors(claims, rates)
}
