package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"braid/internal/linux/doctor"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check whether this host is fit to run braid",
		Long:  "Check whether this host is fit to run braid, with the flags of \"braid run\". With no port it\nchecks every Ethernet interface. It changes nothing.",
		Args:  cobra.NoArgs,
	}
	s, asJSON := routerFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, placement, err := s.load()
		if err != nil {
			return err
		}
		checks, failures := doctor.Examine(cfg, placement), 0
		t := table(cmd.OutOrStdout())
		for _, c := range checks {
			if fmt.Fprintf(t, "%s\t%s\t%s\n", c.Status, c.Name, c.Detail); c.Fix != "" {
				fmt.Fprintf(t, "\t\tfix: %s\n", c.Fix)
			}
			if c.Status == doctor.Fail {
				failures++
			}
		}
		if *asJSON {
			err = printJSON(cmd, map[string][]doctor.Check{"checks": checks})
		} else {
			err = t.Flush()
		}
		if failures > 0 {
			err = fmt.Errorf("%d of the checks failed, and braid would not start", failures)
		}
		return failed(err)
	}
	return cmd
}
