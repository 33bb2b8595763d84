// Package bench measures braid against baselines. Machines are noisy, so each
// comparison alternates its two sides and reports the median of their ratios.
package bench

import (
	"context"
	"slices"
)

// Result is one row of a suite.
type Result struct {
	Name string  `json:"name"`
	What string  `json:"what"`
	PPS  float64 `json:"pps"`
	// Baseline names the other side of a comparison.
	Baseline    string  `json:"baseline,omitempty"`
	BaselinePPS float64 `json:"baseline_pps,omitempty"`
	Ratio       float64 `json:"ratio,omitempty"`
	// Target is the ratio that braid aims for.
	Target float64 `json:"target,omitempty"`
	// Reordered is set where the sink checked the order.
	Reordered *uint64 `json:"reordered,omitempty"`
	// Nanoseconds is what one role spends on a packet.
	Nanoseconds float64 `json:"ns_per_packet,omitempty"`
	// Memory is the most that the process had resident.
	Memory         float64 `json:"memory_bytes,omitempty"`
	BaselineMemory float64 `json:"baseline_memory_bytes,omitempty"`
	LoadSeconds    float64 `json:"load_seconds,omitempty"`

	// The rest is of the suites on veth.
	NoLossPPS      float64 `json:"no_loss_pps,omitempty"`
	CPUNanoseconds float64 `json:"cpu_ns_per_packet,omitempty"`
	P50            float64 `json:"latency_p50_seconds,omitempty"`
	P99            float64 `json:"latency_p99_seconds,omitempty"`
	P999           float64 `json:"latency_p999_seconds,omitempty"`
	// GeneratorLimited says that all that could be sent was delivered.
	GeneratorLimited bool `json:"generator_limited,omitempty"`
	// Loss is the share of the packets that did not arrive while PPS was measured.
	Loss float64 `json:"loss,omitempty"`
	// Connections is how many new ones get through in a second with at most 1% lost,
	// and FloodConnections how many do when as many as possible are offered.
	Connections      float64 `json:"connections_per_second,omitempty"`
	FloodConnections float64 `json:"flood_connections_per_second,omitempty"`
}

// side runs once and returns packets per second.
type side func(context.Context) (float64, error)

// compare fills in the rates and the ratio of r.
func compare(ctx context.Context, r Result, subject, baseline side) ([]Result, error) {
	var subjects, baselines, ratios []float64
	for range rounds {
		b, err := baseline(ctx)
		if err != nil {
			return nil, err
		}
		s, err := subject(ctx)
		if err != nil {
			return nil, err
		}
		subjects, baselines, ratios = append(subjects, s), append(baselines, b), append(ratios, s/max(b, 1))
	}
	r.PPS, r.BaselinePPS, r.Ratio = median(subjects), median(baselines), median(ratios)
	return []Result{r}, nil
}

func median(values []float64) float64 {
	values = slices.Sorted(slices.Values(values))
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
