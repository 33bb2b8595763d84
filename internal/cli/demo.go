package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"braid/internal/base/units"
	"braid/internal/lab/demo"
)

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Send one costly flow through braid, scheduled in three ways",
		Args:  cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		d := demo.New()
		defer d.Close()
		out, ports := cmd.OutOrStdout(), "af_xdp"
		if *asJSON {
			out = cmd.ErrOrStderr()
		}
		if d.Fallback != nil {
			ports = "memory"
			fmt.Fprintf(out, "Running on in-memory ports (%v). As root, this uses AF_XDP on veth.\n", d.Fallback)
		} else {
			fmt.Fprintln(out, "Running on AF_XDP, in three namespaces joined by veth: sender, braid, receiver.")
		}
		fmt.Fprintf(out, "One UDP flow of %d packets a second; each costs %v on one of %d workers (CPUs %s).\n",
			demo.Offered, demo.Cost, demo.Workers, units.FormatCPUs(d.CPUs))
		if len(d.CPUs) < demo.Workers {
			fmt.Fprintln(out, "The workers share one CPU here, so spreading the flow gains nothing.")
		}
		fmt.Fprintf(out, "As the receiver counts it:\n\n%-9s  %-5s  %9s  %6s  %9s  %6s\n", "scheduler", "order", "packets/s", "loss", "reordered", "extent")
		var rows []demo.Row
		if err := d.Run(cmd.Context(), func(r demo.Row) {
			rows = append(rows, r)
			fmt.Fprintf(out, "%-9s  %-5s  %9.0f  %5.1f%%  %8.1f%%  %6d  %s\n", r.Scheduler, r.Order, r.PPS, 100*r.Loss, 100*r.ReorderedRatio, r.Extent, r.Label)
		}); err != nil {
			return failed(err)
		}
		first, last := rows[0], rows[len(rows)-1]
		if first.PPS == 0 {
			return failed(fmt.Errorf("%s delivered nothing in time; run the demo again when the machine is less busy", first.Scheduler))
		}
		fmt.Fprintf(out, "\n%s delivered %.2f× what %s did, with %d packets reordered.\n", last.Scheduler, last.PPS/first.PPS, first.Scheduler, last.Reordered)
		if !*asJSON {
			return nil
		}
		return printJSON(cmd, struct {
			Ports   string     `json:"ports"`
			Results []demo.Row `json:"results"`
		}{ports, rows})
	}
	return cmd
}
