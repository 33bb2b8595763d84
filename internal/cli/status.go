package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"braid/internal/base/units"
	"braid/telemetry"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show a running router's ports, CPUs, classes, tunnels, drops and punts", Args: cobra.NoArgs}
	client, asJSON := controlFlag(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		s, err := client.Status(cmd.Context())
		switch {
		case err != nil:
			return failed(err)
		case *asJSON:
			return printJSON(cmd, s)
		}
		t := table(cmd.OutOrStdout())
		printStatus(t, s)
		return failed(t.Flush())
	}
	return cmd
}

func printStatus(w io.Writer, s telemetry.Snapshot) {
	either := func(b bool, yes, no string) string { return map[bool]string{true: yes, false: no}[b] }
	fmt.Fprintf(w, "braid %s, up %v: scheduler %s, order %s, fails %s\n", s.Version, time.Duration(s.Uptime)*time.Second, s.Scheduler, s.Order, either(s.FailClosed, "closed", "open"))
	fmt.Fprintf(w, "%d IPv4 and %d IPv6 routes, %d neighbours; AES-GCM by %s\n", s.Tables.Routes4, s.Tables.Routes6, s.Tables.Neighbours, s.Cipher)

	fmt.Fprintln(w, "\nport\tstate\txdp\tmode\tqueues\trate\treceived\tsent")
	lost := map[string]uint64{}
	for _, p := range s.Ports {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%d\t%s\t%d\t%d\n", p.Name, either(p.Up, "up", "down"), p.XDPMode,
			either(p.ZeroCopy, "zero-copy", "copy"), len(p.Queues), rateOr(p.Rate, "-"), p.RxPackets, p.TxPackets)
		lost[p.Name+" guarded"], lost[p.Name+" reopening"] = p.XDP["guarded"], p.XDP["reopening"]
		lost[p.Name+" over the rate"] = p.Policed
		for _, q := range p.Queues {
			lost[p.Name+" receive ring full"] += q.RxRingFull + q.RxDropped
			lost[p.Name+" refused by the driver"] += q.TxDropped
		}
	}
	fmt.Fprintf(w, "\nrole\tcpu\tstate\tbusy\tpackets\ndispatcher\t%d\tup\t%s\t-\n", s.DispatcherCPU, units.Time(s.DispatcherBusy*1e9))
	for i, worker := range s.Workers {
		fmt.Fprintf(w, "worker %d\t%d\t%s\t%s\t%d\n", i, worker.CPU, either(worker.Up, "up", "stalled"), units.Time(worker.Busy*1e9), worker.Packets)
	}
	fmt.Fprintf(w, "transmitter\t%d\tup\t%s\t-\n", s.TransmitterCPU, units.Time(s.TransmitterBusy*1e9))
	if s.Gathered {
		fmt.Fprintln(w, "One CPU is enough for now, so the dispatcher's thread also runs worker 0 and the transmitter.")
	}

	fmt.Fprintln(w, "\nclass\tweight\tsent\tbytes\tdropped")
	for _, c := range s.Classes {
		fmt.Fprintf(w, "%s\t%.3g\t%d\t%s\t%d\n", c.Name, c.Weight, c.TxPackets, units.SI(float64(c.TxBytes), "B"), c.Dropped)
	}
	printTunnels(w, s.Tunnels)
	printFirewall(w, s)
	if fmt.Fprintln(w); s.Marked > 0 {
		fmt.Fprintf(w, "marked as congested\t%d\n", s.Marked)
	}
	if printCounts(w, "dropped: ", s.Dropped)+printCounts(w, "lost in the kernel: ", lost)+printCounts(w, "punted: ", s.Punted) == 0 {
		fmt.Fprintln(w, "No packet was dropped or punted.")
	}
}

func printFirewall(w io.Writer, s telemetry.Snapshot) {
	f := s.Firewall
	if f == nil {
		return
	}
	fmt.Fprintf(w, "\nfirewall: %d connections carried, %d of %d places in use; %.1f%% of packets took the fast path\n",
		f.Carried, f.Known, f.Capacity, 100*s.FastShare(&telemetry.Snapshot{}))
	if f.Unreadable != "" {
		fmt.Fprintf(w, "All transit traffic is left to Linux: %s.\n", f.Unreadable)
	}
	left := map[string]uint64{}
	for reason, n := range f.Left {
		left[reason] = uint64(n)
	}
	printCounts(w, "connections left to Linux: ", left)
}
