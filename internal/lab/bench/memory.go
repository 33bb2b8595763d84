package bench

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/netip"
	"os"

	"braid/internal/base/span"
	"braid/internal/base/thread"
	"braid/internal/config"
	"braid/internal/lab/memlab"
	"braid/internal/stage/esp"
	"braid/scheduler"
)

const rounds = 7

// Memory runs the suite that leaves the kernel out, and reports each row as it
// is done.
func Memory(ctx context.Context, report func(Result)) error {
	rows := []func(context.Context, load) ([]Result, error){forward64, elephant, esp1400, manyFlows}
	for _, name := range scheduler.Names() {
		rows = append(rows, func(ctx context.Context, l load) ([]Result, error) { return roles(ctx, l, name) })
	}
	lab, err := memlab.New()
	if err != nil {
		return err
	}
	cpus := thread.Allowed()
	base := load{lab: lab, cfg: config.Default(), pattern: memlab.Pattern(1000, 64)}
	base.cfg.CPUs = cpus[max(len(cpus)-2, 0):]
	// The large table comes last, so that the other rows' memory is their own.
	for _, row := range append(rows, manyRoutes) {
		results, err := row(ctx, base)
		if err != nil {
			return err
		}
		for _, r := range results {
			report(r)
		}
	}
	return nil
}

func forward64(ctx context.Context, l load) ([]Result, error) {
	return compare(ctx, Result{Name: "forward-64", What: "64 bytes, 1,000 flows", Baseline: "inline", Target: 0.5}, l.pipeline, l.inline)
}

func elephant(ctx context.Context, l load) ([]Result, error) {
	l.pattern.Flows, l.cfg.Emulate.Fixed, l.reordered = 1, 5000, new(uint64)
	// Of the ways to place a lone flow, the best: its worker has a core to itself.
	hashed := l
	hashed.cfg.Scheduler, hashed.cfg.Workers = "flowhash", 1
	r := Result{Name: "elephant-5us", What: "one flow, 5 µs a packet", Baseline: "flowhash", Target: 1.8, Reordered: l.reordered}
	return compare(ctx, r, l.pipeline, hashed.pipeline)
}

func esp1400(ctx context.Context, l load) ([]Result, error) {
	dir, err := os.MkdirTemp("", "braid-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	l.lab.Keyring = esp.NewKeyring(dir, false, slog.Default())
	defer l.lab.Keyring.Close(false) // the state is thrown away
	key := make([]byte, 36)
	_, _ = rand.Read(key) // never fails
	l.pattern.Sizes, l.cfg.Classes = []int{1400}, nil
	l.cfg.Tunnels = []config.Tunnel{{Tunnel: esp.Tunnel{
		Name: "bench", Local: netip.MustParseAddr("198.18.1.1"), Remote: netip.MustParseAddr("198.19.255.1"),
		LocalNets: span.Prefixes(netip.MustParsePrefix("198.18.0.0/24")), RemoteNets: span.Prefixes(netip.MustParsePrefix("198.19.0.0/24")),
		Out: &esp.SA{SPI: 0x100, Key: esp.NewKey(key)}, ESN: true,
	}}}
	if err := l.cfg.Finish(); err != nil {
		return nil, err
	}
	return compare(ctx, Result{Name: "esp-1400", What: "one SA, AES-256-GCM, 1400 bytes", Baseline: "inline", Target: 1.6}, l.pipeline, l.inline)
}

func manyFlows(ctx context.Context, few load) ([]Result, error) {
	many := few
	many.pattern.Flows, many.resident, few.resident = 1_000_000, new(float64), new(float64)
	results, err := compare(ctx, Result{Name: "flows-1m", What: "a million flows", Baseline: "flows-1k", Target: 0.7}, many.pipeline, few.pipeline)
	if err == nil {
		results[0].Memory, results[0].BaselineMemory = *many.resident, *few.resident
	}
	return results, err
}

// roles measures the two serial roles, which have one core between them here,
// and two workers on another.
func roles(ctx context.Context, l load, name string) ([]Result, error) {
	l.cfg.Scheduler = name
	var dispatcher, transmitter []float64
	for range 3 {
		s, err := l.serial(ctx)
		if err != nil {
			return nil, err
		}
		packets := float64(max(s.Ports[1].TxPackets, 1))
		dispatcher, transmitter = append(dispatcher, s.DispatcherBusy*1e9/packets), append(transmitter, s.TransmitterBusy*1e9/packets)
	}
	row := func(role, what string, ns float64) Result {
		return Result{Name: fmt.Sprintf("%s/%s", role, name), What: what, PPS: 1e9 / ns, Nanoseconds: ns}
	}
	return []Result{
		row("dispatcher", "generate, parse and schedule", median(dispatcher)),
		row("transmitter", "restore order, send and recycle", median(transmitter)),
	}, nil
}
