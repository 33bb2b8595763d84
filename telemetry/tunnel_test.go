package telemetry

import (
	"fmt"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
)

func TestAHubHasBoundedSeriesThatAddUp(t *testing.T) {
	var s Snapshot
	for i := range 5000 {
		d := &TunnelDirection{Packets: 1, Idle: new(float64(i))}
		s.Tunnels = append(s.Tunnels, Tunnel{Name: fmt.Sprint("t", i/2), Source: "config", PathMTU: 1500, Out: d, In: d})
	}
	s.Tunnels[4000].Out = &TunnelDirection{Packets: 1, SequenceUsed: 0.9}
	s.Tunnels = append(s.Tunnels, Tunnel{Name: "x", Source: "xfrm", LeftToLinux: "it uses transport mode"})
	registry := prometheus.NewRegistry()
	registry.MustRegister(NewCollector(func() (Snapshot, error) { return s, nil }))
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	series, sums := 0, map[string]float64{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			if strings.HasPrefix(family.GetName(), "braid_tunnel") {
				series++
				sums[family.GetName()] += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	if series > 1300 || sums["braid_tunnel_packets_total"] != 10_000 || sums["braid_tunnel_sequence_used_ratio"] != 0.9 || sums["braid_tunnels"] != 5001 {
		t.Errorf("%d series, with the sums %v", series, sums)
	}
}
