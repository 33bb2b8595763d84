// Package replay runs the pipeline from one capture to another. It needs no
// privileges and loses nothing, since the reader waits for the workers.
package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"

	"braid/dataplane"
	"braid/internal/base/mem"
	"braid/internal/config"
	"braid/internal/config/policy"
	"braid/internal/offline/capture"
	"braid/internal/stage/esp"
	"braid/internal/stage/forward"
	"braid/internal/stage/inet"
	"braid/packet"
	"braid/telemetry"
)

// Result counts a replay's packets: read + fragments = written + dropped.
type Result struct {
	Read      uint64            `json:"read"`
	Written   uint64            `json:"written"`
	Dropped   map[string]uint64 `json:"dropped"`
	Reordered uint64            `json:"reordered"`
	Fragments uint64            `json:"fragments_created"`
	Classes   []telemetry.Class `json:"classes"`
	// Warning says where the input was cut off, if it was.
	Warning string `json:"warning,omitempty"`
}

// Run replays the file in to the file out. Either may be "-", and out may be "".
func Run(ctx context.Context, cfg *config.Config, placement dataplane.Placement, in, out string, log *slog.Logger) (_ Result, err error) {
	input := os.Stdin
	if in != "-" {
		if input, err = os.Open(in); err != nil {
			return Result{}, err
		}
		defer input.Close()
	}
	var o *output
	if out != "" {
		if o, err = createOutput(out, input); err != nil {
			return Result{}, err
		}
		defer o.discard()
	}
	// A read from a pipe cannot be interrupted, so on a signal it is left behind.
	var result Result
	exited := make(chan error, 1)
	go func() {
		var err error
		result, err = run(cfg, placement, input, o, log)
		exited <- err
	}()
	select {
	case <-ctx.Done():
		return Result{}, ctx.Err()
	case err = <-exited:
	}
	if err != nil || o == nil {
		return result, err
	}
	for _, step := range o.finish {
		if err := step(); err != nil {
			return result, fmt.Errorf("write %s: %w", out, err)
		}
	}
	return result, nil
}

func run(cfg *config.Config, placement dataplane.Placement, input *os.File, o *output, log *slog.Logger) (result Result, err error) {
	reader, err := capture.NewReader(input)
	if err != nil {
		return result, fmt.Errorf("%s: %w", input.Name(), err)
	}
	ended := make(chan error, 1)
	p := newPort(reader, ended)
	if p.relabel = len(cfg.Tunnels) > 0; o != nil {
		p.writer = capture.NewWriter(o, reader, p.relabel)
	}
	keyring := esp.NewKeyring(cfg.StateDir, false, log)
	defer func() { err = errors.Join(err, keyring.Close(true)) }()
	pipeline, err := build(cfg, placement, p, keyring)
	if err != nil {
		return result, err
	}
	running, stop := context.WithCancelCause(context.Background())
	go func() { stop(<-ended) }()
	if err := pipeline.Run(running); err != nil {
		return result, err
	}
	if report, ok := pipeline.TakePanic(); ok {
		log.Error("a stage panicked, and its packets were dropped", "panic", report)
	}
	if o != nil {
		if err := p.writer.Flush(); err != nil {
			return result, fmt.Errorf("write the output: %w", err)
		}
	}
	s := pipeline.Snapshot()
	maps.DeleteFunc(s.Dropped, func(_ string, n uint64) bool { return n == 0 })
	result = Result{Read: p.read, Written: s.Ports[0].TxPackets, Dropped: s.Dropped, Reordered: p.reordered, Fragments: s.Fragments, Classes: s.Classes}
	if cause := context.Cause(running); errors.As(cause, new(capture.CutError)) {
		result.Warning = fmt.Sprintf("%s: %v; the %d whole packets before it were replayed", input.Name(), cause, p.read)
	} else if !errors.Is(cause, io.EOF) {
		return result, fmt.Errorf("%s: %w", input.Name(), cause)
	}
	return result, nil
}

func build(cfg *config.Config, placement dataplane.Placement, p *port, keyring *esp.Keyring) (*dataplane.Pipeline, error) {
	router, err := forward.NewStatic(cfg.Routes)
	if err != nil {
		return nil, err
	}
	// The capture stands for what arrives on the first port.
	env := policy.Env{Placement: placement, Ports: append(cfg.PortNames(), "")[:1], Router: router, Bridge: len(cfg.Routes) == 0, Keyring: keyring}
	pol, err := policy.Build(cfg, env)
	if err != nil {
		return nil, err
	}
	pol.QueueLimit, pol.Rates = 2*frames, nil
	// Only the pages that packets reach take up memory.
	memory, err := mem.Map(frames*frameSize, false)
	if err != nil {
		return nil, err
	}
	return dataplane.New(dataplane.Config{
		Ports: []dataplane.Port{p}, Pool: dataplane.NewPool(memory, frameSize), Placement: placement, Key: packet.NewKey(1), Lossless: true, Again: inet.Again,
	}, pol)
}
