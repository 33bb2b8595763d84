package bench

import (
	"context"
	"errors"
	"fmt"

	"braid/internal/base/thread"
	"braid/internal/config"
	"braid/internal/lab/memlab"
)

// peerRow measures one row. The load has two CPUs, and work that needs only one
// runs on the second.
type peerRow func(context.Context, load) ([]Result, error)

var peerRows = []peerRow{
	seal1400,
	open1400,
	seal64,
	classify1k,
	handOver,
}

// Peers runs the suite that sets parts of braid against other programs that do
// the same work. It leaves out, with a note, the rows whose peer is not installed.
func Peers(ctx context.Context, note func(string), report func(Result)) error {
	cpus := thread.Allowed()
	if len(cpus) < 2 {
		return errors.New("the peers suite needs two CPUs, and this process may use only one")
	}
	lab, err := memlab.New()
	if err != nil {
		return err
	}
	base := load{lab: lab, cfg: config.Default(), pattern: memlab.Pattern(1000, 64)}
	base.cfg.CPUs = cpus[len(cpus)-2:]
	noted := map[missingPeer]bool{}
	for _, row := range peerRows {
		results, err := row(ctx, base)
		if missing, ok := errors.AsType[missingPeer](err); ok {
			if !noted[missing] {
				note(missing.Error())
			}
			noted[missing] = true
		} else if err != nil {
			return err
		}
		for _, r := range results {
			report(r)
		}
	}
	return nil
}

// missingPeer is the error of a row whose peer is not installed.
type missingPeer struct{ name, packages string }

func (m missingPeer) Error() string {
	return fmt.Sprintf("%s is left out; Debian has it in %s", m.name, m.packages)
}

// pinned returns a side that calls run on one CPU.
func pinned(cpu int, run func() (float64, error)) side {
	return func(ctx context.Context) (pps float64, err error) {
		done := make(chan struct{})
		go func() {
			defer close(done)
			if err = thread.Pin(cpu); err == nil {
				pps, err = run()
			}
		}()
		<-done
		return pps, errors.Join(err, ctx.Err())
	}
}
