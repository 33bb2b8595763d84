package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"braid/internal/lab/bench"
	"braid/internal/linux/hostcheck"
)

func sinkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sink --port IF",
		Short: "Count pktgen's packets, and check their order",
		Long: `Count the packets of one pktgen flow, until they stop for a second. Meanwhile the
sink takes all unicast IP from the interface, so give it one that is only for tests.`,
		Args: cobra.NoArgs,
	}
	port := cmd.Flags().String("port", "", "the interface `IF` to listen on")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *port == "" {
			return errors.New("no port given; name the interface, like --port eth1")
		}
		if err := hostcheck.Privileges(); err != nil {
			return failed(err)
		}
		r, err := bench.Sink(cmd.Context(), *port, func() { fmt.Fprintln(cmd.ErrOrStderr(), "listening on", *port) })
		switch {
		case err != nil:
			return failed(err)
		case *asJSON:
			return printJSON(cmd, struct {
				Received   uint64  `json:"received"`
				PPS        float64 `json:"pps"`
				Loss       float64 `json:"loss"`
				Reordered  uint64  `json:"reordered"`
				Duplicated uint64  `json:"duplicated"`
			}{r.Received, r.Rate, r.Loss, r.Reordered, r.Duplicated})
		}
		fmt.Fprintf(cmd.OutOrStdout(), "received %d, %s, loss %.2f%%, reordered %d, duplicated %d, p50 %v, p99 %v\n",
			r.Received, pps(r.Rate), 100*r.Loss, r.Reordered, r.Duplicated, r.P50, r.P99)
		return nil
	}
	return cmd
}
