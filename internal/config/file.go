package config

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"

	"braid/internal/base/suggest"
	"braid/internal/base/units"
	y "braid/internal/config/yamlfile"
	"braid/internal/stage/fib"
	"braid/internal/stage/forward"
	_ "braid/internal/stage/inspect" // registers itself
	"braid/internal/stage/track"
	"braid/reorder"
	"braid/workers"
)

// Read sets what the file has, and leaves the rest.
func (c *Config) Read(root *y.Node) error {
	c.Classes = nil
	if root.IsEmpty() {
		root.Warnf("the file has no settings, so every one has its default")
	}
	defer func() { c.Warnings = root.Warnings() }()
	return y.Fields{
		"ports":              y.Each(c.readPorts),
		"listen":             y.Value(&c.Listen, ParseListen),
		"control":            c.readControl,
		"pprof":              y.Bool(&c.Host.Pprof),
		"generic_xdp":        y.Bool(&c.Host.GenericXDP),
		"force_copy":         y.Bool(&c.Host.ForceCopy),
		"busy_poll":          y.Bool(&c.Host.BusyPoll),
		"huge_pages":         y.Bool(&c.Host.HugePages),
		"bypass_host_policy": y.Bool(&c.Host.Bypass),
		"connections":        y.Value(&c.Host.Connections, y.IntIn(1, track.MaxConnections)),
		"scheduler":          y.Value(&c.Scheduler, ParseScheduler),
		"tuning":             TuningFields(&c.Tuning),
		"order":              y.Value(&c.Order, reorder.ParseMode),
		"queue_limit":        y.Value(&c.QueueLimit, y.IntIn(64, 1<<16)),
		"workers":            y.Value(&c.Workers, ParseWorkers),
		"cpus":               c.readCPUs,
		"always_spread":      y.Bool(&c.AlwaysSpread),
		"emulate":            y.Value(&c.Emulate, ParseEmulated),
		"worker_speeds":      y.At(&c.SpeedsAt, y.List(&c.WorkerSpeeds, ParseSpeed)),
		"tunnels":            y.Each(c.readTunnel),
		"state_dir":          y.Path(&c.StateDir),
		"routes":             y.At(&c.RoutesAt, y.Each(c.readRoutes)),
		"classes":            y.Each(c.readClass),
	}.Read(root)
}

// ParseWorkers reads a number of workers.
var ParseWorkers = y.IntIn(1, MaxWorkers)

// ParseSpeed reads a worker's speed.
var ParseSpeed = y.NumberIn(0.001, 1000)

// ParseEmulated reads a cost to burn, which must let a worker come up for air.
func ParseEmulated(text string) (units.Cost, error) {
	cost, err := units.ParseCost(text)
	if err == nil && cost.Of(1500) > 1e9 {
		err = fmt.Errorf("%q is more than a second for a packet; give less", text)
	}
	return cost, err
}

// ParseListen reads an address to serve on, or "" for none.
func ParseListen(text string) (string, error) {
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = net.LookupPort("tcp", port)
	}
	if text != "" && err != nil {
		return "", fmt.Errorf("%q is not an address; write it like %s", text, DefaultListen)
	}
	return text, nil
}

// NoControl, as the control socket's path, asks for no socket.
const NoControl = "none"

func (c *Config) readControl(n *y.Node) error {
	if err := y.Text(&c.Control)(n); err != nil || c.Control == NoControl {
		return err
	}
	return y.Path(&c.Control)(n)
}

func (c *Config) readCPUs(n *y.Node) error {
	var parts []string
	err := y.List(&parts, func(part string) (string, error) { return part, nil })(n)
	if err == nil {
		c.CPUs, err = units.ParseCPUs(strings.Join(parts, ","))
	}
	return err
}

func (c *Config) readPorts(n *y.Node) error {
	const ethernetHeader = 14
	var names []string
	var port Port
	overhead := ethernetHeader
	read := readPortNames(&names)
	if n.IsMapping() {
		read = y.Fields{
			"name":     read,
			"rate":     y.Value(&port.Rate, ParsePositiveRate),
			"overhead": y.Value(&overhead, y.IntIn(-64, 256)),
			"mpu":      y.Value(&port.MPU, y.IntIn(0, 256)),
		}.Read
	}
	switch err := read(n); {
	case err != nil:
		return err
	case len(names) == 0:
		return errors.New("this port has no name; add \"name:\"")
	case len(names) > 1 && n.IsMapping():
		return errors.New("this names several ports; give each its own name and rate")
	case port.Rate == 0 && (overhead != ethernetHeader || port.MPU != 0):
		return errors.New("overhead and mpu say how packets count towards a rate, and this port has none; add \"rate:\"")
	}
	for _, name := range names {
		port.Name, port.FrameOverhead = name, overhead-ethernetHeader
		if err := c.AddPort(port); err != nil {
			return err
		}
	}
	return nil
}

// AddPort refuses a port that the config has already, or has no room for.
func (c *Config) AddPort(p Port) error {
	switch {
	case slices.Contains(c.PortNames(), p.Name):
		return fmt.Errorf("port %s is given twice; give each port once", p.Name)
	case len(c.Ports) == MaxPorts:
		return fmt.Errorf("%s is one more than the %d ports that braid can have; leave the others to Linux", p.Name, MaxPorts)
	}
	c.Ports = append(c.Ports, p)
	return nil
}

// ParsePositiveRate reads a rate that is not zero, in bytes per second.
func ParsePositiveRate(text string) (float64, error) {
	rate, err := units.ParseRate(text)
	if err == nil && rate == 0 {
		err = errors.New("a rate of 0 would pass nothing; give a higher one")
	}
	return rate, err
}

func (c *Config) readClass(n *y.Node) error {
	if len(c.Classes) == maxClasses {
		return fmt.Errorf("a config can have up to %d classes; give one class a list of matches in place of several", maxClasses)
	}
	class := Class{Claim: Claim{At: n.Position}}
	var action string
	fields := class.Fields()
	maps.Copy(fields, y.Fields{
		"match":   class.readMatches,
		"action":  y.Value(&action, y.OneOf("action", map[string]string{"drop": "drop", "forward": "forward", "bypass": "bypass"})),
		"stages":  y.At(&class.stagesAt, y.Each(class.readStage)),
		"emulate": y.At(&class.emulateAt, y.List(&class.Emulate, ParseEmulated)),
		"rates":   y.At(&class.ratesAt, y.List(&class.Rates, ParsePositiveRate)),
	})
	err := fields.Read(n)
	class.Drop, class.Bypass = action == "drop", action == "bypass"
	// Building a stage can take long, so too many classes with stages are refused early.
	if c.staged += min(len(class.Stages), 1); c.staged > MaxSlots && err == nil {
		err = fmt.Errorf("more than %d classes have stages; merge some", MaxSlots)
	}
	c.Classes = append(c.Classes, class)
	return err
}

// readStage reads a name, or a mapping from one name to its options.
func (class *Class) readStage(n *y.Node) error {
	if class.Encrypt != "" {
		return errors.New("nothing can follow encrypt; put it last")
	}
	if len(class.Stages) == maxStages {
		return fmt.Errorf("a class can have up to %d stages; merge some", maxStages)
	}
	var name string
	if keys := n.Keys(); len(keys) == 1 {
		name = keys[0]
	} else if err := y.Text(&name)(n); err != nil {
		return errors.New(`write a stage as its name, or as "name: {options}"`)
	}
	options, factory := workers.Options{}, workers.Find(name)
	read := func(n *y.Node) error {
		fields := y.Fields{}
		for _, key := range n.Keys() {
			fields[key] = func(n *y.Node) (err error) {
				values := []string{}
				err = y.Verbatim(&values)(n)
				options[key] = values
				return err
			}
		}
		return fields.Read(n)
	}
	switch name = strings.ToLower(name); {
	case (name == "encrypt" || name == "decrypt") && !n.IsMapping():
		return fmt.Errorf(`name the tunnel, as in "%s: site-b"`, name)
	case name == "encrypt" && class.Decrypt == "":
		return y.Fields{name: y.Name(&class.Encrypt)}.Read(n)
	case name == "decrypt" && class.Decrypt == "" && len(class.Stages) == 0:
		return y.Fields{name: y.Name(&class.Decrypt)}.Read(n)
	case name == "encrypt" || name == "decrypt":
		return errors.New("a class can have decrypt as its first stage or encrypt as its last, and not both")
	case factory == nil:
		return suggest.Unknown("stage", name, append(workers.Names(), "decrypt", "encrypt"))
	case n.IsMapping():
		if err := (y.Fields{name: read}).Read(n); err != nil {
			return err
		}
	}
	stage, err := factory(options)
	if err != nil {
		return n.Errorf("%s: %w", name, err)
	}
	class.Stages, class.StageNames = append(class.Stages, stage), append(class.StageNames, name)
	return nil
}

func (c *Config) readRoutes(n *y.Node) error {
	if n.IsMapping() {
		return c.readRoute(n)
	}
	return y.Parts(c.readRoute)(n)
}

func (c *Config) readRoute(n *y.Node) error {
	route := forward.StaticRoute{Kind: fib.Unicast}
	read := y.Value(&route.Prefix, func(text string) (netip.Prefix, error) { return parsePrefixOrHost(text, false) })
	if n.IsMapping() {
		read = y.Fields{
			"prefix": read,
			"type":   y.Value(&route.Kind, y.OneOf("type", map[string]fib.Kind{"unicast": fib.Unicast, "blackhole": fib.Blackhole, "unreachable": fib.Unreachable})),
			"mac":    y.Value(&route.MAC, net.ParseMAC),
			"mtu":    y.Value(&route.MTU, y.IntIn(576, 65535)),
		}.Read
	}
	switch err := read(n); {
	case err != nil:
		return err
	case !route.Prefix.IsValid() || len(route.MAC) > 6:
		return errors.New("a route needs a prefix, and its mac must have six bytes")
	}
	if len(c.Routes) == fib.MaxRoutes-1 {
		return fmt.Errorf("a config can have up to %d routes; merge some", len(c.Routes))
	}
	c.Routes = append(c.Routes, route)
	return nil
}
