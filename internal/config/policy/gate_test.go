package policy

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"braid/dataplane"
	"braid/internal/base/span"
	"braid/internal/config"
	"braid/internal/lab/frames"
	"braid/internal/stage/classify"
	"braid/internal/stage/esp"
	"braid/internal/stage/forward"
	"braid/packet"
)

func drawNets(t *rapid.T) span.Addresses {
	addr := netip.AddrFrom4([4]byte{198, 18, rapid.ByteRange(0, 15).Draw(t, "network"), 0})
	return span.Prefixes(netip.PrefixFrom(addr, rapid.SampledFrom([]int{21, 23, 24, 24, 24}).Draw(t, "length")))
}

// drawConfig has up to 60 tunnels and 80 classes, so that many of them share slots.
func drawConfig(t *rapid.T) *config.Config {
	cfg := config.Default()
	cfg.Classes = nil
	for i := range rapid.SampledFrom([]int{0, 1, 3, 60}).Draw(t, "tunnels") {
		tunnel := esp.Tunnel{
			Name: fmt.Sprint("t", i), Local: netip.MustParseAddr("198.19.0.1"), Remote: netip.MustParseAddr("198.19.0.2"), LocalNets: drawNets(t), RemoteNets: drawNets(t),
			In: &esp.SA{SPI: uint32(256 + i), Key: esp.NewKey(bytes.Repeat([]byte{byte(i)}, 20))},
		}
		if rapid.IntRange(0, 4).Draw(t, "sends") > 0 {
			tunnel.Out = &esp.SA{SPI: 256, Key: esp.NewKey(bytes.Repeat([]byte{byte(i)}, 36))}
		}
		cfg.Tunnels = append(cfg.Tunnels, config.Tunnel{Tunnel: tunnel})
	}
	for i := range rapid.SampledFrom([]int{0, 2, 8, 80}).Draw(t, "classes") {
		class := config.Class{Matches: []classify.Match{{Src: drawNets(t), Dst: drawNets(t)}}}
		class.Name = fmt.Sprint("c", i)
		switch kind := rapid.IntRange(0, 3).Draw(t, "kind"); {
		case kind == 0:
			class.Drop = true
		case kind == 1 && i < min(len(cfg.Tunnels), 20) && cfg.Tunnels[i].Out != nil:
			if class.Encrypt = cfg.Tunnels[i].Name; rapid.Bool().Draw(t, "whole") {
				class.Matches = nil
			}
		}
		cfg.Classes = append(cfg.Classes, class)
	}
	rest := config.Class{Drop: rapid.Bool().Draw(t, "drop the rest")}
	rest.Name = "rest"
	cfg.Classes = append(cfg.Classes, rest)
	if err := cfg.Finish(); err != nil {
		t.Fatal(err)
	}
	return &cfg
}

// scan is the policy as the manual words it: try each class, and then each tunnel.
func scan(cfg *config.Config, p *packet.Packet) (class string, passes bool) {
	c := &cfg.Classes[len(cfg.Classes)-1]
	for i := range slices.Backward(cfg.Classes) {
		if slices.ContainsFunc(cfg.MatchesOf(&cfg.Classes[i]), func(m classify.Match) bool { return m.Src.Has(p.Src()) && m.Dst.Has(p.Dst()) }) {
			c = &cfg.Classes[i]
		}
	}
	if c.Drop || c.Encrypt != "" && cfg.Tunnels[cfg.TunnelIndex(c.Encrypt)].Sends(p) {
		return c.Name, !c.Drop
	}
	for _, t := range cfg.Tunnels {
		if t.Sends(p) && t.Out != nil {
			i := slices.IndexFunc(cfg.Classes, func(o config.Class) bool { return o.Encrypt == t.Name && len(o.Matches) == 0 })
			return cfg.Classes[i].Name, true
		} else if t.Sends(p) || t.Receives(p) {
			return c.Name, false
		}
	}
	return c.Name, c.Encrypt == ""
}

func TestTheGateAgreesWithAScan(t *testing.T) {
	router, err := forward.NewStatic(nil)
	if err != nil {
		t.Fatal(err)
	}
	keyring := esp.NewKeyring(t.TempDir(), false, slog.Default())
	defer keyring.Close(true)
	var all [][]byte
	for i := range 256 {
		all = append(all, frames.Spec{Src: fmt.Sprintf("198.18.%d.1:1", i/16), Dst: fmt.Sprintf("198.18.%d.2:2", i%16)}.Bytes())
	}
	rapid.Check(t, func(t *rapid.T) {
		cfg := drawConfig(t)
		policy, err := Build(cfg, Env{Placement: dataplane.Placement{Workers: []int{0}}, Ports: []string{"in"}, Router: router, Keyring: keyring, Bridge: true})
		if err != nil {
			t.Fatal(err)
		}
		subclasses := []string{""}
		for _, class := range policy.Classes {
			subclasses = append(subclasses, class.Subclasses...)
		}
		var batch []*packet.Packet
		for _, frame := range all {
			batch = append(batch, frames.Packet(frame))
		}
		for _, p := range policy.Classify(batch, nil) {
			got := subclasses[p.Subclass]
			if got == "" {
				got = policy.Classes[p.Class].Name
			}
			if want, passes := scan(cfg, p); got != want || passes != (p.Verdict == packet.Forward) {
				t.Fatalf("%v to %v: class %s and %v, where a scan gives %s and %v", p.Src(), p.Dst(), got, p.Verdict, want, passes)
			}
		}
	})
}
