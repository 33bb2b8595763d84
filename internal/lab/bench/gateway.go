package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"braid/internal/base/thread"
	"braid/internal/lab"
	"braid/internal/lab/traffic"
)

const (
	gatewayFlows = 1000
	// mostOpenings is the highest rate at which new connections are offered.
	mostOpenings = 1e6
	// gatewayRules has places for a flowtable and for the rule that fills it.
	gatewayRules = `table inet gateway {
	%s
	chain forward {
		type filter hook forward priority filter; policy drop;
		%s
		ct state established,related accept
		iifname r0 oifname r1 accept
	}
	chain postrouting {
		type nat hook postrouting priority srcnat;
		oifname r1 masquerade
	}
}`
)

var (
	plainRules     = fmt.Sprintf(gatewayRules, "", "")
	flowtableRules = fmt.Sprintf(gatewayRules, "flowtable fast { hook ingress priority 0; devices = { r0, r1 }; }", "ct state established flow add @fast")
)

// gateway is a way to run a stateful firewall with masquerade between r0 and r1.
type gateway struct {
	name, what, rules string
	braid             bool
	// These have a value for each round.
	rates, losses, cpu, openings, flooded []float64
	reordered                             uint64
}

// NAT runs the suite in which braid, Linux and Linux's flowtable each masquerade
// on veth. trial is how long each measurement lasts.
func NAT(ctx context.Context, trial time.Duration, note func(string), report func(Result)) error {
	all := []*gateway{
		{name: "braid", what: "with its default settings", rules: plainRules, braid: true},
		{name: "linux", what: "in the generator's softirq", rules: plainRules},
		{name: "flowtable", what: "Linux with nftables' fast path", rules: flowtableRules},
	}
	if _, err := exec.LookPath("nft"); err != nil {
		return errors.New("the nat suite needs the program nft; Debian has it in nftables")
	}
	if err := tryRules(flowtableRules); err != nil {
		note("the flowtable is left out; this kernel refuses one, and may lack CONFIG_NF_FLOW_TABLE")
		all = all[:2]
	}
	for round := range vethRounds {
		note(fmt.Sprintf("round %d of %d", round+1, vethRounds))
		for _, g := range all {
			if err := g.measure(ctx, trial); err != nil {
				return fmt.Errorf("%s: %w", g.name, err)
			}
		}
	}
	for _, g := range all {
		report(Result{
			Name: g.name, What: g.what, PPS: median(g.rates), Loss: median(g.losses), CPUNanoseconds: median(g.cpu),
			Connections: median(g.openings), FloodConnections: median(g.flooded), Reordered: &g.reordered,
		})
	}
	return nil
}

func tryRules(rules string) error {
	line, err := lab.NewLine(1)
	if err != nil {
		return err
	}
	defer line.Close()
	return line.Router.Nft(rules)
}

// measure adds one round's values.
func (g *gateway) measure(ctx context.Context, trial time.Duration) (err error) {
	line, err := lab.NewLine(1)
	if err != nil {
		return err
	}
	defer line.Close()
	blast := lab.Blast{Pattern: lab.Across(gatewayFlows, 64), Masqueraded: netip.MustParseAddr("198.18.1.1"), WarmUp: trial / 5, Duration: trial, CPU: thread.Allowed()[0]}
	if err := cmp.Or(line.Router.DefaultVia(lab.Right4), line.Router.Nft(g.rules), establish(line, blast.Pattern)); err != nil {
		return err
	}
	if g.braid {
		p, err := line.Router.Braid(ctx, "--port", "r0", "--port", "r1")
		if err != nil {
			return err
		}
		defer p.Stop(syscall.SIGTERM) //nolint:errcheck // the figures are what counts
	}
	if blast.From, err = line.Left.Endpoint("a0"); err != nil {
		return err
	}
	defer blast.From.Close()
	if blast.To, err = line.Right.Endpoint("b0"); err != nil {
		return err
	}
	defer blast.To.Close()
	send := func(b lab.Blast, rate float64) traffic.Result {
		b.Rate = rate
		result, runErr := b.Run(ctx)
		if runErr == nil && result.Received == 0 {
			runErr = errors.New("no translated packet reached the sink")
		}
		err, g.reordered = cmp.Or(err, runErr), g.reordered+result.Reordered
		return result
	}
	lost := func(r traffic.Result) float64 { return 1 - float64(r.Received)/float64(max(r.Sent, 1)) }
	send(blast, 2*latencyRate) // in which braid takes the connections over
	flood := send(blast, 0)
	cpu := cpuPerPacket(func() traffic.Result { return send(blast, 0.8*flood.Rate) })
	g.rates, g.losses, g.cpu = append(g.rates, flood.Rate), append(g.losses, lost(flood)), append(g.cpu, cpu)

	open := func(rate float64) traffic.Result {
		err = cmp.Or(err, line.Router.Do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) }))
		time.Sleep(50 * time.Millisecond) // for braid to read the events
		return send(opening(blast), rate)
	}
	flooded, best := open(mostOpenings).Rate, 0.0
	for low, high, step := 0.0, min(3*flooded, mostOpenings), 0; step < searchSteps-1; step++ {
		rate := (low + high) / 2
		if r := open(rate); lost(r) <= 0.01 {
			low, best = rate, max(best, r.Rate)
		} else {
			high = rate
		}
	}
	g.openings, g.flooded = append(g.openings, best), append(g.flooded, flooded)
	return err
}

// establish has each of the pattern's flows answered once, so that conntrack takes it for a connection.
func establish(line *lab.Line, pattern traffic.Pattern) error {
	server, err := line.Right.ListenUDP(pattern.Dst)
	if err != nil {
		return err
	}
	defer server.Close()
	deadline, buf := time.Now().Add(time.Minute), make([]byte, 1)
	for flow := 0; flow < pattern.Flows && err == nil; flow++ {
		client, listenErr := line.Left.ListenUDP(pattern.Source(flow))
		if listenErr != nil {
			return listenErr
		}
		var errs [4]error
		var from netip.AddrPort
		_, errs[0] = client.WriteToUDPAddrPort(buf, pattern.Dst)
		err = errors.Join(server.SetDeadline(deadline), client.SetDeadline(deadline))
		_, from, errs[1] = server.ReadFromUDPAddrPort(buf)
		_, errs[2] = server.WriteToUDPAddrPort(buf, from)
		_, errs[3] = client.Read(buf)
		err = errors.Join(err, cmp.Or(errs[:]...), client.Close())
	}
	return err
}

// opening returns a blast in which each packet opens a connection. It is short enough
// for conntrack's table to hold them all.
func opening(b lab.Blast) lab.Blast {
	const most = 200_000
	b.Pattern.Flows = most
	if text, err := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_max"); err == nil {
		if room, _ := strconv.Atoi(strings.TrimSpace(string(text))); room > 2*gatewayFlows {
			b.Pattern.Flows = min(most, room-2*gatewayFlows)
		}
	}
	// With many servers, masquerade does not run out of ports.
	for server := range uint32(4093) {
		b.Pattern.Destinations = append(b.Pattern.Destinations, spokes+server)
	}
	length := time.Duration(float64(b.Pattern.Flows) / mostOpenings * 1e9)
	b.WarmUp, b.Duration = length/5, length*4/5
	return b
}
