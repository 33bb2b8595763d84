package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"braid/internal/base/suggest"
	y "braid/internal/config/yamlfile"
	"braid/internal/stage/classify"
	"braid/internal/stage/esp"
)

// Tunnel is an ESP tunnel.
type Tunnel struct {
	esp.Tunnel
	At y.Position
}

// Selector returns the packets that the tunnel sends.
func (t *Tunnel) Selector() classify.Match {
	return classify.Match{Src: t.LocalNets, Dst: t.RemoteNets}
}

// TunnelIndex returns the place of a tunnel that a finished config has.
func (c *Config) TunnelIndex(name string) int { return c.tunnelIndex[name] }

func defaultStateDir() string {
	home, err := os.UserHomeDir()
	if os.Geteuid() == 0 || err != nil {
		return cmp.Or(os.Getenv("STATE_DIRECTORY"), "/var/lib/braid")
	}
	return cmp.Or(os.Getenv("STATE_DIRECTORY"), filepath.Join(cmp.Or(os.Getenv("XDG_STATE_HOME"), filepath.Join(home, ".local/state")), "braid"))
}

func parseEndpoint(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil || !addr.IsGlobalUnicast() || addr.Zone() != "" || addr.Is4In6() {
		return addr, fmt.Errorf("%q is not a unicast address that can be routed to", text)
	}
	return addr, nil
}

func readSA(to **esp.SA) y.Reader {
	return func(n *y.Node) error {
		var spi int
		var key *esp.Key
		err := y.Fields{
			"spi": y.Value(&spi, y.IntIn(256, math.MaxUint32)),
			"key_file": func(n *y.Node) (err error) {
				var path string
				if err = y.Path(&path)(n); err == nil {
					key = new(esp.Key)
					*key, err = esp.ReadKey(path)
				}
				return err
			},
		}.Read(n)
		if err != nil || spi == 0 || key == nil {
			return cmp.Or(err, errors.New("give an spi and a key_file"))
		}
		*to = &esp.SA{SPI: uint32(spi), Key: *key}
		return nil
	}
}

func (c *Config) readTunnel(n *y.Node) error {
	if len(c.Tunnels) == maxTunnels {
		return fmt.Errorf("a config can have up to %d tunnels; spread them over several routers", maxTunnels)
	}
	t := Tunnel{At: n.Position, Tunnel: esp.Tunnel{Window: 4096}}
	if err := (y.Fields{
		"name":            y.Name(&t.Name),
		"local":           y.Value(&t.Local, parseEndpoint),
		"remote":          y.Value(&t.Remote, parseEndpoint),
		"local_networks":  readAddresses(&t.LocalNets, true),
		"remote_networks": readAddresses(&t.RemoteNets, true),
		"out":             readSA(&t.Out),
		"in":              readSA(&t.In),
		"esn":             y.Bool(&t.ESN),
		"replay_window":   y.Value(&t.Window, y.IntIn(32, esp.MaxWindow)),
		"mtu":             y.Value(&t.MTU, y.IntIn(576, 65535)),
	}).Read(n); err != nil {
		return err
	}
	switch {
	case t.Name == "" || !t.Local.IsValid() || !t.Remote.IsValid() || t.LocalNets == nil || t.RemoteNets == nil || t.Out == nil && t.In == nil:
		return n.Errorf("a tunnel needs name, local, remote, local_networks, remote_networks, and out or in")
	case t.Local == t.Remote:
		return n.Errorf("tunnel %s: local and remote are both %s; give this router's address as local, and the peer's as remote", t.Name, t.Local)
	case t.Local.Is4() != t.Remote.Is4():
		return n.Errorf("tunnel %s: local and remote are of different IP versions", t.Name)
	}
	c.Tunnels = append(c.Tunnels, t)
	return nil
}

// finishTunnels checks the tunnels against each other.
func (c *Config) finishTunnels() error {
	c.tunnelIndex = make(map[string]int, len(c.Tunnels))
	byKey, bySPI := map[string]string{}, map[uint32]string{}
	for i, t := range c.Tunnels {
		if c.tunnelIndex[t.Name] = i; len(c.tunnelIndex) <= i {
			return t.At.Errorf("there are two tunnels named %q; rename one", t.Name)
		}
		for _, sa := range []*esp.SA{t.Out, t.In} {
			switch {
			case sa == nil:
			case byKey[sa.Key.ID()] == t.Name:
				return t.At.Errorf("tunnel %s has one key for both directions, which would repeat nonces; make another", t.Name)
			case byKey[sa.Key.ID()] != "":
				return t.At.Errorf("tunnels %s and %s share a key, which would repeat nonces; make another", byKey[sa.Key.ID()], t.Name)
			default:
				byKey[sa.Key.ID()] = t.Name
			}
		}
		if t.In == nil {
			continue
		}
		if other := bySPI[t.In.SPI]; other != "" {
			return t.At.Errorf("tunnels %s and %s have the same inbound spi; change one", other, t.Name)
		}
		bySPI[t.In.SPI] = t.Name
	}
	return nil
}

func (c *Config) checkTunnelOf(class *Class) error {
	name := class.Encrypt + class.Decrypt
	switch {
	case class.Drop && (name != "" || len(class.Stages) > 0):
		return class.stagesAt.Errorf("class %q drops its packets, so its stages would never run; remove one or the other", class.Name)
	case class.Bypass && name != "":
		return class.stagesAt.Errorf("class %q bypasses the tunnels, and has a stage of tunnel %s; remove one or the other", class.Name, name)
	case class.Bypass && len(class.Matches) == 0:
		return class.At.Errorf("class %q bypasses the tunnels, so it needs a match that says for which packets", class.Name)
	case name == "":
		return nil
	case class.Decrypt != "" && len(class.Matches) > 0:
		return class.stagesAt.Errorf("class %q gets the ESP packets of tunnel %s; remove its match", class.Name, name)
	}
	i, known := c.tunnelIndex[name]
	switch {
	case !known:
		return class.stagesAt.Wrap(suggest.Unknown("tunnel", name, slices.Sorted(maps.Keys(c.tunnelIndex))))
	case class.Encrypt != "" && c.Tunnels[i].Out == nil || class.Decrypt != "" && c.Tunnels[i].In == nil:
		return class.stagesAt.Errorf("tunnel %s has no key for that direction; add its out or in", name)
	}
	return nil
}
