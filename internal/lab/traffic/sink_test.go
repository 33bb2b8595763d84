package traffic

import (
	"testing"
	"time"
)

func TestSinkCounts(t *testing.T) {
	sink, payload := NewSink(1, 0, time.Second), make([]byte, StampLen)
	for i, seq := range []uint32{0, 1, 3, 4, 2, 4, 7} {
		now := time.Duration(i+1) * time.Millisecond
		Stamp(payload, 0, seq, now-100*time.Microsecond)
		sink.Count(now, payload, 100)
	}
	r := sink.Result(8)
	if r.Received != 6 || r.Duplicated != 1 || r.Reordered != 1 || r.Extent != 2 || r.Loss != 0.25 || r.Rate != 6 || r.ByteRate != 600 || r.Outage != 2*time.Millisecond {
		t.Errorf("%+v", r)
	}
	if r.P99 < 99*time.Microsecond || r.P99 > 101*time.Microsecond {
		t.Errorf("a delay of 100µs was measured as %v", r.P99)
	}
}
