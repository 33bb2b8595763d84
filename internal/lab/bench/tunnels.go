package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	mathrand "math/rand/v2"
	"net/netip"
	"os"

	"braid/internal/base/span"
	"braid/internal/config"
	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
)

// spokes is where the tunnels' remote networks are: 198.19.0.0/17.
const spokes = 198<<24 | 19<<16

// withKeyring runs f with a keyring whose state is thrown away.
func (l load) withKeyring(f func() ([]Result, error)) ([]Result, error) {
	dir, err := os.MkdirTemp("", "braid-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	l.lab.Keyring = esp.NewKeyring(dir, false, slog.Default())
	defer l.lab.Keyring.Close(false)
	return f()
}

// withTunnels gives the load 1400-byte packets, and n tunnels with AES-256-GCM. Each
// has a peer and a key of its own, and a remote network of the given length.
func (l *load) withTunnels(n, length int) error {
	l.pattern.Sizes, l.cfg.Classes, l.cfg.Tunnels = []int{1400}, nil, nil
	for i := range uint32(n) {
		key := make([]byte, 36)
		_, _ = rand.Read(key) // never fails
		l.cfg.Tunnels = append(l.cfg.Tunnels, config.Tunnel{Tunnel: esp.Tunnel{
			Name: fmt.Sprint("bench-", i), Local: netip.MustParseAddr("198.18.1.1"), Remote: fib.Addr4(spokes + 0xff01 - i),
			LocalNets:  span.Prefixes(netip.MustParsePrefix("198.18.0.0/24")),
			RemoteNets: span.Prefixes(netip.PrefixFrom(fib.Addr4(spokes+i<<(32-length)), length)),
			Out:        &esp.SA{SPI: 0x100 + i, Key: esp.NewKey(key)}, ESN: true,
		}})
	}
	return l.cfg.Finish()
}

func esp1400(ctx context.Context, l load) ([]Result, error) {
	if err := l.withTunnels(1, 24); err != nil {
		return nil, err
	}
	return l.withKeyring(func() ([]Result, error) {
		return compare(ctx, Result{Name: "esp-1400", What: "one SA, AES-256-GCM, 1400 bytes", Baseline: "inline"}, l.pipeline, l.inline)
	})
}

// manyTunnels sends the same packets into one tunnel and into a thousand.
func manyTunnels(ctx context.Context, one load) ([]Result, error) {
	const tunnels, length = 1000, 27
	one.pattern.Destinations = make([]uint32, 1<<16)
	for i, random := 0, mathrand.New(mathrand.NewPCG(1, 0)); i < len(one.pattern.Destinations); i++ {
		one.pattern.Destinations[i] = spokes + random.Uint32N(tunnels<<(32-length))
	}
	many := one
	if err := errors.Join(one.withTunnels(1, 17), many.withTunnels(tunnels, length)); err != nil {
		return nil, err
	}
	return one.withKeyring(func() ([]Result, error) {
		r := Result{Name: "tunnels-1k", What: "1400 bytes, each to a random one of 1,000 tunnels", Baseline: "tunnels-1", Target: 0.7}
		return compare(ctx, r, many.pipeline, one.pipeline)
	})
}
