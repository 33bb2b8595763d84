package policy

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"testing"

	"braid/dataplane"
	"braid/internal/base/span"
	"braid/internal/config"
	"braid/internal/lab/frames"
	"braid/internal/pipeline/chain"
	"braid/internal/stage/classify"
	"braid/internal/stage/esp"
	"braid/internal/stage/forward"
	"braid/packet"
	"braid/workers"
)

// hubEnd returns a function that takes a batch through the policy of one end of
// 100 tunnels. Tunnel i is between 198.18.0.0/24 at end 0 and 198.19.i.0/24 at end 1.
func hubEnd(t *testing.T, end int, classes ...config.Class) func([]*packet.Packet) {
	cfg := config.Default()
	cfg.Classes = classes
	for i := range 100 {
		var nets [2]span.Addresses
		var addrs [2]netip.Addr
		var sas [2]*esp.SA
		for e, prefix := range []string{"198.18.0.0/24", fmt.Sprintf("198.19.%d.0/24", i)} {
			nets[e], addrs[e] = span.Prefixes(netip.MustParsePrefix(prefix)), netip.AddrFrom4([4]byte{198, 18, 2, byte(1 + e)})
			sas[e] = &esp.SA{SPI: uint32(256 + i), Key: esp.NewKey(bytes.Repeat([]byte{byte(e), byte(i)}, 10))}
		}
		cfg.Tunnels = append(cfg.Tunnels, config.Tunnel{Tunnel: esp.Tunnel{
			Name: fmt.Sprint(i), Local: addrs[end], Remote: addrs[1-end], LocalNets: nets[end], RemoteNets: nets[1-end], Out: sas[end], In: sas[1-end], Window: 64,
		}})
	}
	router, err := forward.NewStatic(nil)
	if err != nil || cfg.Finish() != nil {
		t.Fatal(err)
	}
	keyring := esp.NewKeyring(t.TempDir(), false, slog.Default())
	t.Cleanup(func() { _ = keyring.Close(true) })
	policy, err := Build(&cfg, Env{Placement: dataplane.Placement{Workers: []int{0}}, Ports: []string{"in"}, Router: router, Keyring: keyring, Bridge: true})
	if err != nil {
		t.Fatal(err)
	}
	var chains []chain.Chain
	for _, class := range policy.Classes {
		chains = append(chains, chain.New(class.Stages, 0))
	}
	scratch := make([]*packet.Packet, 0, 200)
	return func(batch []*packet.Packet) {
		class := policy.Classify(batch, nil)[0].Class
		for _, stage := range policy.Classes[class].Stages {
			if s, ok := stage.(workers.Before); ok {
				s.Before(batch)
			}
		}
		chains[class].Run(append(scratch[:0], batch...))
	}
}

func TestEachOfManyTunnelsHasItsOwnKeyAndTheFilter(t *testing.T) {
	filter := config.Class{Drop: true, Matches: []classify.Match{{DstPorts: span.Between(23, 23)}}}
	filter.Name = "filter"
	hub, spokes := hubEnd(t, 0), hubEnd(t, 1, filter)
	var sent [][]byte
	var batch []*packet.Packet
	for i := range 100 {
		sent = append(sent, frames.Spec{Src: "198.18.0.2:1", Dst: fmt.Sprintf("198.19.%d.2:%d", i*37%100, 22+i%2)}.Bytes())
		batch = append(batch, frames.Packet(sent[i]))
	}
	hub(batch)
	for i, p := range batch {
		if spi, _ := esp.SPI(p); p.Verdict != packet.Forward || int(spi) != 256+i*37%100 {
			t.Fatalf("packet %d: %v, with the SPI %d", i, p.Verdict, spi)
		}
	}
	spokes(batch)
	for i, p := range batch {
		if want := []packet.Verdict{packet.Forward, dropFilter}[i%2]; p.Verdict != want || !bytes.Equal(p.Bytes(), sent[i]) {
			t.Errorf("packet %d: %v, %x", i, p.Verdict, p.Bytes())
		}
	}
	batch = slices.DeleteFunc(batch, func(p *packet.Packet) bool { return p.Verdict != packet.Forward })
	if n := testing.AllocsPerRun(20, func() { hub(batch); spokes(batch) }); n != 0 || batch[0].Verdict != packet.Forward {
		t.Errorf("%v allocations for a batch, and %v", n, batch[0].Verdict)
	}
}
