package cli

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/config/policy"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Validate a config file, and show what braid will do with it",
		Long: `Validate a config file, and show its ports, its classes in the order in which they
are tried, and its tunnels. Warnings go to standard error, and leave the exit status 0.`,
		Args: cobra.ExactArgs(1),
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
		if err := policy.Check(&cfg); err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		s := summarise(&cfg)
		defer warn(cmd, s.Warnings...) // last, where a long listing does not bury them
		if *asJSON {
			return printJSON(cmd, s)
		}
		out := bufio.NewWriter(cmd.OutOrStdout())
		printSummary(out, s)
		return failed(out.Flush())
	}
	return cmd
}

func printSummary(w io.Writer, s summary) {
	fmt.Fprintf(w, "The config is valid: scheduler %s, order %s.\n", s.Scheduler, s.Order)
	for _, p := range s.Ports {
		if p.Rate == 0 {
			fmt.Fprintf(w, "port %s, not paced\n", p.Name)
		} else {
			fmt.Fprintf(w, "port %s, paced to %s\n", p.Name, rateOr(p.Rate, ""))
		}
	}
	for _, c := range s.Classes {
		printClass(w, c)
	}
	for _, t := range s.Tunnels {
		printTunnel(w, t)
	}
	for _, r := range s.Routes {
		fmt.Fprintf(w, "\nroute %s, %s, for replay", r.Prefix, r.Type)
	}
	if len(s.Routes) > 0 {
		fmt.Fprintln(w)
	}
	for _, note := range s.Notes {
		fmt.Fprintf(w, "\n%s\n", note)
	}
}

func printClass(w io.Writer, c classSummary) {
	if fmt.Fprintf(w, "\nclass %s", c.Name); c.Action != "drop" {
		fmt.Fprintf(w, "  %.1f%% share", 100*c.Share)
	}
	if c.Floor > 0 {
		fmt.Fprintf(w, ", floor %s", rateOr(c.Floor, ""))
	}
	if c.Target > 0 {
		fmt.Fprintf(w, ", target %s", rateOr(c.Target, ""))
	}
	if fmt.Fprintln(w); c.Takes != "" {
		fmt.Fprintf(w, "  match   %s\n", c.Takes)
	}
	for i, m := range c.Match {
		var terms []string
		for _, key := range config.MatchKeys {
			if values := m[key]; values != "" {
				terms = append(terms, key+" "+values)
			}
		}
		fmt.Fprintf(w, "  %-8s%s\n", []string{"match", "or"}[min(i, 1)], cmp.Or(strings.Join(terms, "; "), "every IP packet"))
	}
	if fmt.Fprintf(w, "  action  %s\n", c.Action); len(c.Stages) > 0 {
		fmt.Fprintf(w, "  stages  %s\n", strings.Join(c.Stages, ", then "))
	}
}

func printTunnel(w io.Writer, t tunnelSummary) {
	fmt.Fprintf(w, "\ntunnel %s\n  local   %s, for %s\n  remote  %s, for %s\n", t.Name, t.Local, strings.Join(t.LocalNets, ", "), t.Remote, strings.Join(t.RemoteNets, ", "))
	if t.Out == nil {
		fmt.Fprintln(w, "  out     none, so this tunnel sends nothing")
	} else {
		fmt.Fprintf(w, "  out     spi %#x, %s\n", t.Out.SPI, t.Out.Cipher)
	}
	if t.In == nil {
		fmt.Fprintln(w, "  in      none, so this tunnel receives nothing")
	} else {
		fmt.Fprintf(w, "  in      spi %#x, %s, replay window %d\n", t.In.SPI, t.In.Cipher, t.Window)
	}
	if fmt.Fprintf(w, "  esn     %v\n", t.ESN); t.MTU != 0 {
		fmt.Fprintf(w, "  mtu     %d\n", t.MTU)
	}
}

func rateOr(bytesPerSecond float64, zero string) string {
	if bytesPerSecond == 0 {
		return zero
	}
	return units.SI(8*bytesPerSecond, "bit/s")
}
