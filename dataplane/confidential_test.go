package dataplane_test

import (
	"net/netip"
	"testing"

	"braid/dataplane"
	"braid/internal/lab/traffic"
	"braid/packet"
	"braid/telemetry"
	"braid/workers"
)

func TestAStageCanKeepOnePacketOutOfTraces(t *testing.T) {
	pattern := traffic.Pattern{Flows: 1, Sizes: []int{100, 200}, Src: netip.MustParseAddr("198.18.0.2"), Dst: netip.MustParseAddrPort("198.18.1.2:9")}
	r := newRig(pattern, 1<<40, 1, 1, workers.Func(func(batch []*packet.Packet) {
		for _, p := range batch {
			if p.Len() > 150 {
				p.Confidential = true
			}
		}
	}))
	r.start(t)
	seen := map[bool]int{}
	err := r.Trace(t.Context(), dataplane.TraceOptions{Frames: true, Match: func(*packet.Packet, string) bool { return true }}, func(trace telemetry.Trace) bool {
		if trace.Fate != "sent" {
			return true
		}
		marked, want := trace.Length > 150, trace.Length
		if seen[marked]++; marked {
			want = traffic.HeaderLen
		}
		if len(trace.Frame) != want {
			t.Errorf("%d of %d bytes were kept", len(trace.Frame), trace.Length)
		}
		return !t.Failed() && min(seen[true], seen[false]) < 1000
	})
	if stopErr := r.stop(); err != nil || stopErr != nil {
		t.Error(err, stopErr)
	}
}
