package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"braid/internal/base/units"
	"braid/internal/config"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Validate a config file, and show how it is understood",
		Args:  cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg := config.Default()
		if err := readConfig(&cfg, args[0]); err != nil {
			return err
		}
		if err := cfg.Finish(); err != nil {
			return err
		}
		s := summarise(&cfg)
		if *asJSON {
			return printJSON(cmd, s)
		}
		t := table(cmd.OutOrStdout())
		fmt.Fprintf(t, "The config is valid: scheduler %s, order %s.\n", s.Scheduler, s.Order)
		for _, p := range s.Ports {
			fmt.Fprintf(t, "port %s\t%s\n", p.Name, rateOr(p.Rate, "not paced"))
		}
		for _, c := range s.Classes {
			fmt.Fprintf(t, "class %s\t%.1f%% share\tfloor %s\n", c.Name, 100*c.Share, rateOr(c.Floor, "none"))
		}
		return failed(t.Flush())
	}
	return cmd
}

func rateOr(bytesPerSecond float64, zero string) string {
	if bytesPerSecond == 0 {
		return zero
	}
	return units.SI(8*bytesPerSecond, "bit/s")
}

type summary struct {
	Valid     bool           `json:"valid"`
	Scheduler string         `json:"scheduler"`
	Order     string         `json:"order"`
	Ports     []portSummary  `json:"ports"`
	Classes   []classSummary `json:"classes"`
}

type portSummary struct {
	Name string  `json:"name"`
	Rate float64 `json:"rate_bytes_per_second"`
}

type classSummary struct {
	Name  string  `json:"name"`
	Share float64 `json:"share"`
	Floor float64 `json:"floor_bytes_per_second"`
}

func summarise(cfg *config.Config) summary {
	s, weights := summary{Valid: true, Scheduler: cfg.Scheduler, Order: cfg.Order.String(), Ports: []portSummary{}}, 0.0
	for _, p := range cfg.Ports {
		s.Ports = append(s.Ports, portSummary(p))
	}
	for _, c := range cfg.Classes {
		weights += c.Weight
	}
	for _, c := range cfg.Classes {
		s.Classes = append(s.Classes, classSummary{c.Name, c.Weight / weights, c.Floor})
	}
	return s
}
