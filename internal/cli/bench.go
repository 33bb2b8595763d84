package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"braid/internal/base/suggest"
	"braid/internal/base/units"
	"braid/internal/lab/bench"
	"braid/internal/linux/hostcheck"
	"braid/internal/offline/report"
)

func benchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure braid against baselines",
		Long: `Measure braid against baselines, on an otherwise idle machine. The memory suite
takes about a minute. The veth suite needs root, and takes about two minutes.
The nat suite needs root and nft, and takes about a minute.
The peers suite needs DPDK's test programs, and takes about a minute.`,
		Args: cobra.NoArgs,
	}
	suite := cmd.Flags().String("suite", "memory", "the suite: `memory|veth|nat|peers`")
	trial := cmd.Flags().Duration("trial", 500*time.Millisecond, "how long each measurement of the veth and nat suites lasts")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var results []bench.Result
		collect := func(r bench.Result) { results = append(results, r) }
		note := func(text string) { fmt.Fprintln(cmd.ErrOrStderr(), text) }
		show := printMemory
		switch name := strings.ToLower(*suite); name {
		case "memory":
			err = bench.Memory(cmd.Context(), collect)
		case "veth", "nat":
			if *trial < 10*time.Millisecond || *trial > 10*time.Minute {
				return errors.New("--trial: give from 10ms to 10m")
			}
			run := bench.Veth
			if show = printVeth; name == "nat" {
				run, show = bench.NAT, printNAT
			}
			if err = hostcheck.Privileges(); err == nil {
				err = run(cmd.Context(), *trial, note, collect)
			}
		case "peers":
			show, err = printPeers, bench.Peers(cmd.Context(), note, collect)
		default:
			return suggest.Unknown("suite", *suite, []string{"memory", "veth", "nat", "peers"})
		}
		switch {
		case err != nil:
			return failed(err)
		case *asJSON:
			return printJSON(cmd, struct {
				Results []bench.Result `json:"results"`
			}{results})
		}
		return failed(show(cmd, results))
	}
	return cmd
}

func pps(rate float64) string { return units.SI(rate, "pps") }

func printMemory(cmd *cobra.Command, results []bench.Result) error {
	ratios, roles := report.Table{{"name", "rate", "baseline", "ratio", "target", "what"}}, report.Table{{"ns a packet", "dispatcher", "under backlog", "transmitter"}}
	for _, r := range results {
		switch role, name, _ := strings.Cut(r.Name, "/"); role {
		case "dispatcher":
			roles = append(roles, []string{name, fmt.Sprintf("%.0f", r.Nanoseconds)})
			continue
		case "dispatcher-backlog", "transmitter":
			roles[len(roles)-1] = append(roles[len(roles)-1], fmt.Sprintf("%.0f", r.Nanoseconds))
			continue
		}
		if r.Reordered != nil {
			r.What += fmt.Sprintf("; %d reordered", *r.Reordered)
		}
		if r.LoadSeconds > 0 {
			r.What += fmt.Sprintf("; loaded in %.1f s", r.LoadSeconds)
		}
		if r.Memory > 0 {
			r.What += "; " + units.SI(r.Memory, "B")
		}
		if r.BaselineMemory > 0 {
			r.What += " against " + units.SI(r.BaselineMemory, "B")
		}
		ratios = append(ratios, comparison(r))
	}
	return errors.Join(printTable(cmd, ratios), printTable(cmd, roles))
}

func printPeers(cmd *cobra.Command, results []bench.Result) error {
	rows := report.Table{{"name", "rate", "peer", "ratio", "target", "what"}}
	for _, r := range results {
		rows = append(rows, comparison(r))
	}
	return printTable(cmd, rows)
}

// comparison returns a result's row, with a dash for what it does not have.
func comparison(r bench.Result) []string {
	row := []string{r.Name, pps(r.PPS), "-", "-", "-", r.What}
	if r.Baseline != "" {
		row[2], row[3] = r.Baseline+" "+pps(r.BaselinePPS), fmt.Sprintf("%.2f", r.Ratio)
	} else if r.Nanoseconds > 0 {
		row[5] += fmt.Sprintf("; %.0f ns", r.Nanoseconds)
	}
	if r.Target > 0 {
		row[4] = fmt.Sprintf("%.2f", r.Target)
	}
	return row
}

func printNAT(cmd *cobra.Command, results []bench.Result) error {
	rows := report.Table{{"name", "delivered", "lost", "CPU a packet", "new connections", "in a flood", "reordered"}}
	for _, r := range results {
		rows = append(rows, []string{
			r.Name, pps(r.PPS), fmt.Sprintf("%.1f%%", 100*r.Loss), units.Time(r.CPUNanoseconds),
			fmt.Sprintf("%.0f/s", r.Connections), fmt.Sprintf("%.0f/s", r.FloodConnections), fmt.Sprint(*r.Reordered),
		})
	}
	err := printTable(cmd, rows)
	fmt.Fprintln(cmd.OutOrStdout(), "\nThe generator sends as fast as it can. CPU is the whole machine's, at 80% of the delivered rate.\nNew connections are at the highest rate that loses at most 1%.")
	return err
}

func printVeth(cmd *cobra.Command, results []bench.Result) error {
	rows, notes := report.Table{{"name", "delivered", "no loss", "CPU a packet", "p50", "p99", "p99.9", "reordered"}}, ""
	var braid bench.Result
	for _, r := range results {
		limit := ""
		if r.GeneratorLimited {
			limit = " *"
		}
		rows = append(rows, []string{
			r.Name, pps(r.PPS) + limit, pps(r.NoLossPPS), units.Time(r.CPUNanoseconds),
			units.Time(r.P50 * 1e9), units.Time(r.P99 * 1e9), units.Time(r.P999 * 1e9), fmt.Sprint(*r.Reordered),
		})
		if r.Baseline != "" {
			braid, notes = r, notes+fmt.Sprintf("%s delivers %.2f× what %s does.\n", r.Name, r.Ratio, r.Baseline)
		}
		var wins []string
		for what, won := range map[string]bool{"rate": r.PPS > braid.PPS, "CPU": r.CPUNanoseconds < braid.CPUNanoseconds, "latency": r.P50 < braid.P50} {
			if won && strings.HasPrefix(r.Name, "linux") {
				wins = append(wins, what)
			}
		}
		if slices.Sort(wins); len(wins) > 0 {
			notes += "  Linux wins on " + strings.Join(wins, " and ") + ".\n"
		}
	}
	err := printTable(cmd, rows)
	fmt.Fprintf(cmd.OutOrStdout(), "\n* The generator's core is the limit.\nCPU is the whole machine's, at 80%% of the delivered rate; latency is at 50 kpps.\n\n%s", notes)
	return err
}
