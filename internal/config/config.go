// Package config is what the user can set, from flags and from a file.
package config

import (
	"slices"

	"braid/internal/base/units"
	"braid/internal/config/yamlfile"
	"braid/internal/stage/classify"
	"braid/internal/stage/forward"
	"braid/reorder"
	"braid/scheduler"
	"braid/workers"
)

const (
	// DefaultListen is where the metrics are served.
	DefaultListen = "127.0.0.1:9477"
	// DefaultQueueLimit is how many packets may wait in the scheduler.
	DefaultQueueLimit = 2048
	// MaxPorts, MaxWorkers and MaxSlots are the pipeline's limits. A slot is a class of the scheduler.
	MaxPorts, MaxWorkers, MaxSlots = 64, 256, 64
	// With the classes that braid adds, a config has fewer than the 32,768 that Packet.Subclass can number.
	maxClasses, maxTunnels = 16_000, 8192
	maxStages              = 32
)

// Config is a whole configuration.
type Config struct {
	Ports []Port
	// VLANs, if not nil, gives the host's VLAN interfaces by name, each written as in eth1.7.
	VLANs  func() map[string]string
	Listen string
	// Control is the path of the control socket, "" for the default, or NoControl.
	Control string
	Host    Host

	Scheduler  string
	Tuning     scheduler.Tuning
	Order      reorder.Mode
	QueueLimit int
	// Workers is 0 if braid is to pick their number, and CPUs likewise empty.
	Workers int
	CPUs    []int
	// AlwaysSpread keeps each role on its own CPU, however little work there is.
	AlwaysSpread bool
	// Emulate is the cost of a packet on a worker of speed 1, in the classes
	// that have none of their own.
	Emulate      units.Cost
	WorkerSpeeds []float64
	// SpeedsAt is where the speeds were given.
	SpeedsAt yamlfile.Position

	Tunnels     []Tunnel
	tunnelIndex map[string]int // by name, after Finish
	// StateDir is where the tunnels' sequence numbers are kept.
	StateDir string
	// Routes are for a replay. RoutesAt is where they were given.
	Routes   []forward.StaticRoute
	RoutesAt yamlfile.Position

	// Classes ends, after Finish, with one that matches every packet.
	Classes []Class
	staged  int // the classes that have stages

	// Warnings are about values that may not say what their author meant.
	Warnings []yamlfile.Warning
}

// Port is an interface to forward between.
type Port struct {
	Name string
	// Rate is the bytes per second to pace the port to, or 0.
	Rate float64
	// A frame counts towards the rate as its length plus FrameOverhead, and as at least
	// MPU. The key overhead is added to the IP packet, so it is a header's length more.
	FrameOverhead, MPU int
}

// Host says how braid attaches to the host.
type Host struct {
	GenericXDP, ForceCopy      bool
	BusyPoll, HugePages, Pprof bool
	// Connections is the most that braid carries for the firewall, or 0 for the default.
	Connections int
	// Bypass has braid forward past the host's firewall, NAT and tc.
	Bypass bool
}

// Class is a traffic class.
type Class struct {
	Claim
	// Matches are alternatives. With none the class takes every packet that is
	// left or, if it has a tunnel, every one of that tunnel.
	Matches []classify.Match
	// Drop and Bypass are the actions other than plain forwarding. Bypass keeps packets out of the tunnels.
	Drop, Bypass bool
	// Decrypt and Encrypt name a tunnel, at the start or the end of the stages.
	Decrypt, Encrypt string
	StageNames       []string
	Stages           []workers.Stage
	// Emulate has one cost for all workers, or one for each.
	Emulate []units.Cost
	// Rates states the bytes per second at which each worker serves the class.
	Rates []float64

	// Implied says that braid has added the class.
	Implied bool

	emulateAt, ratesAt, portsAt, stagesAt, emptyMatchAt yamlfile.Position
	matchesAt                                           []yamlfile.Position
}

// Default returns the finished configuration that an empty command line gives.
func Default() Config {
	return Config{
		Listen: DefaultListen, Scheduler: scheduler.Default, QueueLimit: DefaultQueueLimit, StateDir: defaultStateDir(),
		Classes: []Class{{Claim: Claim{Class: scheduler.Class{Name: "default", Weight: 1}}}},
	}
}

// PortNames returns the ports' names, in order.
func (c *Config) PortNames() []string {
	names := make([]string, len(c.Ports))
	for i, p := range c.Ports {
		names[i] = p.Name
	}
	return names
}

// Emulated returns the cost to burn on each of n workers for a class, or nil.
func (c *Config) Emulated(class *Class, n int) []units.Cost {
	if len(class.Emulate) == 0 && c.Emulate == (units.Cost{}) {
		return nil
	}
	costs := make([]units.Cost, n)
	for w := range costs {
		if costs[w] = c.Emulate; len(class.Emulate) > 0 {
			costs[w] = class.Emulate[w%len(class.Emulate)]
		}
		if len(c.WorkerSpeeds) > 0 {
			costs[w] = costs[w].Scale(1 / c.WorkerSpeeds[w])
		}
	}
	return costs
}

// MatchesOf returns the matches that give a packet this class. The class that takes
// what is left has none, and neither has one that decrypts.
func (c *Config) MatchesOf(class *Class) []classify.Match {
	if len(class.Matches) == 0 && class.Encrypt != "" {
		return []classify.Match{c.Tunnels[c.TunnelIndex(class.Encrypt)].Selector()}
	}
	return class.Matches
}

// Inspects reports whether the class, which has no tunnel, has a stage that tunnels' packets must pass too.
func (class *Class) Inspects() bool {
	return !class.Drop && class.Encrypt+class.Decrypt == "" && (class.Protects() || slices.Contains(class.StageNames, "inspect"))
}

// Protects reports whether no packet may get past the class.
func (class *Class) Protects() bool {
	return class.Drop || class.Encrypt+class.Decrypt != "" || slices.ContainsFunc(class.Stages, func(s workers.Stage) bool {
		filter, ok := s.(workers.Filter)
		return ok && filter.Filters()
	})
}

// FailsClosed reports whether the policy must hold while braid is not running, too.
func (c *Config) FailsClosed() bool {
	return slices.ContainsFunc(c.Classes, func(class Class) bool { return class.Protects() })
}
