package top

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"braid/telemetry"
)

func TestTheBusiestTunnelOfAHubIsShown(t *testing.T) {
	now := telemetry.Snapshot{Uptime: 1}
	for i := range 1000 {
		out := &telemetry.TunnelDirection{Bytes: uint64(i), Idle: new(65.0)}
		now.Tunnels = append(now.Tunnels, telemetry.Tunnel{Name: fmt.Sprint("spoke", i), Source: "config", Peer: netip.MustParseAddr("198.18.2.2"), PathMTU: 1400, Out: out})
	}
	screen := strings.Join(Render(telemetry.Snapshot{}, now, 100, 24), "\n")
	for _, want := range []string{"spoke999", "1400", "1m5s", "198.18.2.2 (config)", "more", "DROPS"} {
		if !strings.Contains(screen, want) {
			t.Errorf("%q is missing from:\n%s", want, screen)
		}
	}
}
