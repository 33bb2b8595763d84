package config

import (
	"fmt"
	"slices"
	"strings"

	y "braid/internal/config/yamlfile"
	"braid/internal/stage/classify"
)

// Review returns the warnings about a finished config: those from reading it, and
// one for each match, class and tunnel that no packet can reach. It can take a second.
func (c *Config) Review() []y.Warning {
	ports := c.ingresses()
	r := review{Config: c, warnings: slices.Clone(c.Warnings), rules: classify.NewCover(ports), carried: classify.NewCover(ports)}
	r.classes()
	r.tunnels()
	if r.rules.Exhausted() || r.carried.Exhausted() {
		r.warn(y.Position{}, "the rules overlap in too many ways to compare them all, so a class or a tunnel may be shadowed without a warning")
	}
	return r.warnings
}

type review struct {
	*Config
	warnings []y.Warning
	// The owners in rules are classes, and those in carried are tunnels that send.
	rules, carried *classify.Cover
}

func (r *review) warn(at y.Position, format string, args ...any) {
	r.warnings = append(r.warnings, y.Warning{Position: at, Text: fmt.Sprintf(format, args...)})
}

// ingresses returns the ports. If flags are to give them, they may be any.
func (c *Config) ingresses() []string {
	if len(c.Ports) > 0 {
		return c.PortNames()
	}
	names := []string{""} // stands for those that no rule names
	for _, class := range c.Classes {
		for _, m := range class.Matches {
			names = append(names, m.Ports...)
		}
	}
	slices.Sort(names)
	names = slices.Compact(names)
	return names[:min(len(names), MaxPorts+1)]
}

func none(int) bool { return false }

func (r *review) classes() {
	for i := range r.Classes {
		class := &r.Classes[i]
		for j, m := range class.Matches {
			if !r.rules.Possible(m) {
				r.warn(class.matchesAt[j], "no packet has this match of class %q: it asks for ports of a protocol that has none, for two IP versions at once, or for no interface", class.Name)
			}
		}
		matches, own := r.MatchesOf(class), !class.Implied && class.Decrypt == ""
		if own && len(matches) == 0 {
			matches = []classify.Match{{}}
		}
		if own {
			if owners, all := r.rules.Takers(matches, none); all && len(owners) > 0 {
				r.warn(class.At, "class %q is shadowed: %s before it takes all of its packets; move it up, or narrow the earlier match", class.Name, r.classNames(owners))
			}
		}
		if i < len(r.Classes)-1 {
			for _, m := range matches {
				r.rules.Add(m, i)
			}
		}
	}
}

func (r *review) tunnels() {
	chosen := map[string]bool{} // by a class of the user's, whatever the order of the tunnels
	for _, class := range r.Classes {
		chosen[class.Encrypt] = chosen[class.Encrypt] || !class.Implied
	}
	for i := range r.Tunnels {
		t := &r.Tunnels[i]
		selector := []classify.Match{t.Selector()}
		if !r.rules.Possible(selector[0]) {
			r.warn(t.At, "tunnel %s carries nothing: its local_networks and remote_networks are of different IP versions", t.Name)
			continue
		}
		if t.Out == nil {
			continue
		}
		// A class that only forwards cannot take a packet around its tunnel.
		passes := func(class int) bool {
			o := &r.Classes[class]
			return !o.Drop && !o.Bypass && (o.Encrypt == "" || o.Encrypt == t.Name)
		}
		if owners, all := r.carried.Takers(selector, none); all && !chosen[t.Name] {
			names := make([]string, len(owners))
			for j, o := range owners {
				names[j] = r.Tunnels[o].Name
			}
			r.warn(t.At, "tunnel %s is shadowed: %s before it takes all that it would send; move it up, or narrow the earlier networks", t.Name, named("tunnel", names))
		} else if owners, all := r.rules.Takers(selector, passes); all {
			r.warn(t.At, "tunnel %s is shadowed: %s takes all that it would send; narrow that match", t.Name, r.classNames(owners))
		}
		r.carried.Add(selector[0], i)
	}
	for _, class := range r.Classes {
		if len(class.Matches) == 0 || class.Drop || class.Bypass || class.Inspects() || class.Encrypt != "" {
			continue
		}
		if owners, all := r.carried.Takers(class.Matches, none); all && len(owners) > 0 {
			r.warn(class.At, "class %q is shadowed: a tunnel takes all of its packets into its own class; add the stage \"encrypt: %s\" to keep them here", class.Name, r.Tunnels[owners[0]].Name)
		}
	}
}

func (r *review) classNames(classes []int) string {
	names := make([]string, len(classes))
	for i, c := range classes {
		names[i] = fmt.Sprintf("%q", r.Classes[c].Name)
	}
	return named("class", names)
}

// named words the first few of some names, as the subject of a singular verb.
func named(kind string, names []string) string {
	const shown = 3
	switch {
	case len(names) == 1:
		return kind + " " + names[0]
	case len(names) > shown:
		names = append(names[:shown:shown], fmt.Sprintf("%d more", len(names)-shown))
	}
	return fmt.Sprintf("%s %s, with %s,", kind, names[0], strings.Join(names[1:], " and "))
}
