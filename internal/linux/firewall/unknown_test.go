package firewall

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"braid/internal/stage/track"
)

// No kernel at hand can send these, but a later one may.
func TestUnknownExpressionsAreNeverSkipped(t *testing.T) {
	end := netip.MustParseAddrPort("198.18.0.2:1")
	tuple := track.Tuple{Src: end, Dst: end, Protocol: track.UDP}
	newAttribute := append(ne.AppendUint16(ne.AppendUint16(nil, 8), 99), 0, 0, 0, 0)
	for name, data := range map[string]attributes{"novelty": nil, "bitwise": newAttribute, "match": nil, "target": nil} {
		r := &Ruleset{}
		steps := []step{(&table{ruleset: r, family: unix.NFPROTO_INET}).compile(name, data)}
		r.hooks[forward] = []*chain{{families: ipv4, rules: []rule{{4, steps}}}}
		if j := r.Judge(&Flow{Arrives: tuple, Leaves: tuple, In: &Device{}, Out: &Device{}}, nil); j.Outcome != PerPacket || j.Handle != 4 {
			t.Errorf("%s: %v", name, j)
		}
	}
}
