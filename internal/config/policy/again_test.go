package policy

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	"braid/dataplane"
	"braid/internal/base/trail"
	"braid/internal/config"
	"braid/internal/config/yamlfile"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/pipeline/chain"
	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
	"braid/internal/stage/forward"
	"braid/internal/stage/inet"
	"braid/packet"
	"braid/workers"
)

const hubConfig = `
tunnels:
  - {name: one, local: 198.18.9.7, remote: 198.18.9.1, mtu: 1000, out: {spi: 256, key_file: k0}, in: {spi: 257, key_file: k1},
     local_networks: [198.18.0.0/24, 198.18.2.0/24, "2001:db8::/64", "2001:db8:2::/64"], remote_networks: [198.18.1.0/24, "2001:db8:1::/64"]}
  - {name: other, local: "2001:db8:9::1", remote: "2001:db8:9::2", mtu: 1280, out: {spi: 258, key_file: k2},
     local_networks: [198.18.0.0/23, "2001:db8::/47"], remote_networks: [198.18.2.0/24, "2001:db8:2::/64"]}
classes:
  - {name: watched, match: {dst_port: 80}, stages: [{inspect: {patterns: [evil], action: drop}}]}
`

// router runs a live policy on one goroutine.
type router struct {
	dataplane.Policy
	cfg     *config.Config
	pool    *dataplane.Pool
	chains  []chain.Chain
	one     [1]*packet.Packet
	waiting []*packet.Packet
	key     packet.Key
}

func newRouter(t testing.TB) *router {
	dir, check := t.TempDir(), labtest.Check
	for i := range 3 {
		check(t, os.WriteFile(fmt.Sprintf("%s/k%d", dir, i), fmt.Appendf(nil, "ab%038x", i), 0o600))
	}
	cfg := config.Default()
	root, err := yamlfile.Parse(filepath.Join(dir, "braid.yaml"), []byte(hubConfig))
	check(t, err)
	check(t, cfg.Read(root))
	check(t, cfg.Finish())
	routes := []forward.StaticRoute{{Prefix: netip.MustParsePrefix("198.18.9.7/32"), Kind: fib.Local}}
	for _, prefix := range []string{"198.18.0.0/15", "2001:db8::/32"} {
		routes = append(routes, forward.StaticRoute{Prefix: netip.MustParsePrefix(prefix), Kind: fib.Unicast, MAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}})
	}
	static, err := forward.NewStatic(routes)
	check(t, err)
	keyring := esp.NewKeyring(dir, false, slog.Default())
	t.Cleanup(func() { _ = keyring.Close(true) })
	r := &router{cfg: &cfg, pool: dataplane.NewPool(make([]byte, 64*4096), 4096), key: packet.NewKey(1)}
	r.Policy, err = Build(r.cfg, Env{Placement: dataplane.Placement{Workers: []int{0}}, Ports: []string{"in"}, Router: static, Keyring: keyring, Live: true})
	check(t, err)
	for _, class := range r.Classes {
		r.chains = append(r.chains, chain.New(class.Stages, 0))
	}
	return r
}

// run takes a frame to its end, and shows each packet that it has become. It returns the number of passes.
func (r *router) run(frame []byte, came trail.Trail, show func(*packet.Packet)) (passes int) {
	p := r.pool.Take(1)[0]
	copy(p.Reset(128, len(frame)), frame)
	p.Verdict, p.Trail = p.Parse(&r.key), came
	admit := r.Readmit
	if came == (trail.Trail{}) {
		admit = r.Classify
	}
	for r.waiting = append(r.waiting[:0], p); len(r.waiting) > 0 && passes < 100; admit, passes = r.Readmit, passes+1 {
		batch := admit(r.waiting, r.pool)
		r.waiting = r.waiting[:0]
		for _, p := range batch {
			r.one[0] = p
			for _, stage := range r.Classes[p.Class].Stages {
				if s, ok := stage.(workers.Before); ok && p.Verdict == packet.Forward {
					s.Before(r.one[:])
				}
			}
			if p.Verdict == packet.Forward {
				r.chains[p.Class].Run(r.one[:])
			}
			if p.Verdict == inet.Again {
				p.Verdict, p.Out, r.waiting = packet.Forward, 0, append(r.waiting, p)
				continue
			}
			r.pool.Put(p)
			show(p)
		}
	}
	return passes
}

// These are the ways in which a packet comes to the gate.
var comings = []trail.Trail{
	{}, {Flags: trail.Captured}, {Flags: trail.Captured | trail.Tunnel}, {Flags: trail.Captured | trail.Encrypted},
	{Flags: trail.Error}, {Flags: trail.Linux}, {SPI: 257},
}

func between(v6 bool, from, to, port, size int, hops uint8) []byte {
	format := "198.18.%d.2:%d"
	if v6 {
		format = "[2001:db8:%d::2]:%d"
	}
	return frames.Spec{
		Src: fmt.Sprintf(format, from, 1), Dst: fmt.Sprintf(format, to, port), Payload: make([]byte, size),
		V4: func(ip *layers.IPv4) { ip.TTL = hops }, V6: func(ip *layers.IPv6) { ip.HopLimit = hops },
	}.Bytes()
}

// errorAbout returns an ICMP error from outside the tunnels' networks.
func errorAbout(frame []byte) []byte {
	p := frames.Packet(frame)
	new(inet.Reporter).Report(p, inet.NoHost, 0, frames.Packet(between(p.Version() == 6, 7, 0, 1, 0, 1)).Src())
	return p.Bytes()
}

func FuzzReadmit(f *testing.F) {
	for way := range uint8(len(comings)) {
		for _, v6 := range []bool{false, true} {
			for _, frame := range [][]byte{
				between(v6, 0, 1, 9, 1200, 64), between(v6, 1, 2, 80, 1232, 64), between(v6, 1, 0, 80, 10, 1), between(v6, 1, 2, 9, 10, 1),
				between(v6, 7, 1, 9, 10, 64), errorAbout(between(v6, 1, 0, 9, 10, 64)),
			} {
				f.Add(frame, way)
			}
		}
	}
	r := newRouter(f)
	f.Fuzz(func(t *testing.T, frame []byte, way uint8) {
		came := comings[int(way)%len(comings)]
		frame = slices.Clone(frame[:min(len(frame), 3000)])
		if p := frames.Packet(frame); p.Version() == 4 && p.Verdict == packet.Forward {
			inet.Resum(frame[p.Len()-len(p.Network()):])
		}
		if p := frames.Packet(frame); came.SPI != 0 && (p.Verdict != packet.Forward || !r.cfg.Tunnels[0].Receives(p)) {
			return // it cannot have come out of that tunnel
		}
		passes := r.run(frame, came, func(p *packet.Packet) {
			// The BPF program captures only ESP as encrypted.
			if p.Verdict != packet.Forward || came.Has(trail.Encrypted) {
				return
			}
			sent := frames.Packet(p.Bytes())
			if sent.Verdict != packet.Forward || !sent.Validate() {
				t.Fatalf("%x left", p.Bytes())
			}
			// The tunnel answers a sender in its local networks, in the name of the destination.
			if quoted, _, isError := inet.QuoteOf(sent); isError && p.Trail.Has(trail.Error) && quoted == sent.Dst() {
				return
			}
			protocol, _ := sent.Protocol()
			if slices.ContainsFunc(r.cfg.Tunnels, func(t config.Tunnel) bool { return t.Sends(sent) }) || came.Has(trail.Tunnel) && protocol != inet.ESP {
				t.Fatalf("%x left in the clear", p.Bytes())
			}
		})
		if passes > 4 || r.pool.Free() != r.pool.Size() {
			t.Fatalf("after %d passes, %d frames are missing", passes, r.pool.Size()-r.pool.Free())
		}
	})
}

func TestASecondPassAllocatesNothing(t *testing.T) {
	r := newRouter(t)
	for name, c := range map[string]struct {
		frame           []byte
		came            trail.Trail
		passes, packets int
	}{
		"inspected":           {between(false, 0, 1, 80, 10, 64), trail.Trail{}, 3, 1},
		"from spoke to spoke": {between(true, 1, 2, 80, 10, 64), trail.Trail{SPI: 257}, 3, 1},
		"captured and cut":    {between(false, 0, 1, 9, 1200, 64), trail.Trail{Flags: trail.Captured}, 2, 2},
		"cut when encrypted":  {between(true, 0, 2, 9, 1232, 64), trail.Trail{}, 2, 2},
		"Linux's error":       {errorAbout(between(true, 1, 0, 9, 10, 64)), trail.Trail{Flags: trail.Captured}, 2, 1},
		"out of hops":         {between(false, 1, 0, 9, 10, 1), trail.Trail{SPI: 257}, 3, 1},
	} {
		var passes, encrypted int
		count := func(p *packet.Packet) {
			if protocol, _ := p.Protocol(); p.Verdict == packet.Forward && protocol == inet.ESP {
				encrypted++
			}
		}
		if n := testing.AllocsPerRun(20, func() { encrypted = 0; passes = r.run(c.frame, c.came, count) }); n != 0 || passes != c.passes || encrypted != c.packets {
			t.Errorf("%s: %v allocations, %d passes, %d encrypted packets", name, n, passes, encrypted)
		}
	}
}
