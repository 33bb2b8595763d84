package cli

import (
	"fmt"
	"net/netip"

	"braid/internal/config"
	"braid/internal/config/policy"
	"braid/internal/stage/esp"
)

// summary is what "braid check" says of a config.
type summary struct {
	Valid      bool            `json:"valid"`
	Scheduler  string          `json:"scheduler"`
	Order      string          `json:"order"`
	FailClosed bool            `json:"fail_closed"`
	Ports      []portSummary   `json:"ports"`
	Classes    []classSummary  `json:"classes"`
	Tunnels    []tunnelSummary `json:"tunnels"`
	Routes     []routeSummary  `json:"routes"`
	Notes      []string        `json:"notes"`
	Warnings   []string        `json:"warnings"`
}

type portSummary struct {
	Name string  `json:"name"`
	Rate float64 `json:"rate_bytes_per_second"`
}

type classSummary struct {
	Name   string  `json:"name"`
	Share  float64 `json:"share"`
	Floor  float64 `json:"floor_bytes_per_second"`
	Target float64 `json:"target_bytes_per_second"`
	// Match has the alternatives. Takes says in words what a class without any gets.
	Match  []map[string]string `json:"match"`
	Takes  string              `json:"takes,omitempty"`
	Action string              `json:"action"`
	Stages []string            `json:"stages"`
}

type tunnelSummary struct {
	Name       string     `json:"name"`
	Local      netip.Addr `json:"local"`
	Remote     netip.Addr `json:"remote"`
	LocalNets  []string   `json:"local_networks"`
	RemoteNets []string   `json:"remote_networks"`
	Out        *saSummary `json:"out"`
	In         *saSummary `json:"in"`
	ESN        bool       `json:"esn"`
	Window     int        `json:"replay_window"`
	MTU        int        `json:"mtu,omitempty"`
}

type saSummary struct {
	SPI    uint32 `json:"spi"`
	Cipher string `json:"cipher"`
}

type routeSummary struct {
	Prefix netip.Prefix `json:"prefix"`
	Type   string       `json:"type"`
}

func summarise(cfg *config.Config) summary {
	s := summary{
		Valid: true, Scheduler: cfg.Scheduler, Order: cfg.Order.String(), FailClosed: cfg.FailsClosed(),
		Ports: []portSummary{}, Tunnels: []tunnelSummary{}, Routes: []routeSummary{}, Notes: []string{}, Warnings: texts(cfg.Review()),
	}
	for _, p := range cfg.Ports {
		s.Ports = append(s.Ports, portSummary{p.Name, p.Rate})
	}
	// A class that drops never waits, so it takes no share from the others.
	weights := 0.0
	for _, c := range cfg.Classes {
		if !c.Drop {
			weights += c.Weight
		}
	}
	for i := range cfg.Classes {
		s.Classes = append(s.Classes, summariseClass(cfg, &cfg.Classes[i], weights))
	}
	for _, t := range cfg.Tunnels {
		s.Tunnels = append(s.Tunnels, tunnelSummary{
			t.Name, t.Local, t.Remote, config.DescribeAddresses(t.LocalNets), config.DescribeAddresses(t.RemoteNets),
			summariseSA(t.Out), summariseSA(t.In), t.ESN, t.Window, t.MTU,
		})
	}
	for _, r := range cfg.Routes {
		s.Routes = append(s.Routes, routeSummary{r.Prefix, r.Kind.String()})
	}
	if last := cfg.Classes[len(cfg.Classes)-1]; last.Drop && len(cfg.Tunnels) > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("The last class, %q, drops what is left, but it does not see tunnel traffic: all that goes\n"+
			"between a tunnel's networks passes. To drop some of that, give a dropping class a match.", last.Name))
	}
	return s
}

func summariseClass(cfg *config.Config, class *config.Class, weights float64) classSummary {
	c := classSummary{Name: class.Name, Floor: class.Floor, Target: class.Target, Match: []map[string]string{}, Action: "drop", Stages: []string{}}
	if !class.Drop {
		c.Share, c.Action, c.Stages = class.Weight/weights, "forward", policy.StageNames(cfg, class)
	}
	if class.Bypass {
		c.Action = "bypass"
	}
	for _, m := range cfg.MatchesOf(class) {
		c.Match = append(c.Match, config.Describe(m))
	}
	if class.Decrypt != "" {
		c.Takes = "the ESP packets of tunnel " + class.Decrypt
	} else if len(c.Match) == 0 {
		c.Takes = "every packet that is left"
	}
	return c
}

func summariseSA(sa *esp.SA) *saSummary {
	if sa == nil {
		return nil
	}
	return &saSummary{sa.SPI, fmt.Sprintf("AES-%d-GCM", sa.Key.Bits())}
}
