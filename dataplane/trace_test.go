package dataplane_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"braid/dataplane"
	"braid/internal/lab/memlab"
	"braid/packet"
	"braid/telemetry"
)

func TestATraceWaitsForOneThatIsEnding(t *testing.T) {
	r := newRig(memlab.Pattern(1, 64), 0, 1, 1)
	r.start(t)
	defer func() { _ = r.stop() }()
	all := dataplane.TraceOptions{Match: func(*packet.Packet, string) bool { return true }}
	running, first := make(chan struct{}), make(chan error)
	go func() {
		first <- r.Trace(context.Background(), all, func(telemetry.Trace) bool {
			close(running)
			time.Sleep(100 * time.Millisecond)
			return false
		})
	}()
	<-running
	second := r.Trace(t.Context(), all, func(telemetry.Trace) bool { return false })
	if err := errors.Join(<-first, second); err != nil {
		t.Fatal(err)
	}
}
