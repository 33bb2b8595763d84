package cli

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"braid/internal/config/yamlfile"
	"braid/internal/offline/papers"
	"braid/internal/offline/report"
	"braid/internal/offline/sim"
)

// simOutput is the flags that both kinds of simulation have.
type simOutput struct {
	json, csv bool
	report    string
}

func simCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sim SCENARIO.yaml",
		Short: "Compare schedulers in a simulation",
		Args:  cobra.ExactArgs(1),
	}
	var out simOutput
	flags := cmd.PersistentFlags()
	flags.BoolVar(&out.json, "json", false, "print one JSON document")
	flags.BoolVar(&out.csv, "csv", false, "print CSV")
	flags.StringVar(&out.report, "report", "", "write a page with plots, index.html, to `DIR`")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	cmd.AddCommand(paperCommand(&out), generateCommand(&out), judgeCommand(&out))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		root, err := yamlfile.Read(args[0])
		if err != nil {
			return err
		}
		scenario, err := sim.Load(root)
		if err != nil {
			return err
		}
		warn(cmd, texts(root.Warnings())...)
		progress, done := showProgress(cmd.ErrOrStderr())
		all, err := sim.Run(cmd.Context(), progress, scenario)
		if done(); err != nil {
			return failed(err)
		}
		switch results := all[0]; {
		case out.json:
			err = printJSON(cmd, struct {
				Simulated bool         `json:"simulated"`
				Results   []sim.Result `json:"results"`
			}{true, results})
		case out.csv:
			err = csv.NewWriter(cmd.OutOrStdout()).WriteAll(sim.Table(results, true))
		default:
			fmt.Fprintf(cmd.OutOrStdout(), "Simulated: %v, order %v.\n", scenario.Duration, scenario.Order)
			if err = printTable(cmd, sim.Table(results, false)); err == nil && len(scenario.Traffic) > 1 {
				err = printTable(cmd, sim.SourceTable(results))
			}
		}
		return out.finish(cmd, err, sim.Page(scenario, all[0]))
	}
	return cmd
}

const mostPaperSeeds = 1000

func paperCommand(out *simOutput) *cobra.Command {
	var seeds int
	cmd := &cobra.Command{
		Use:       "paper (" + strings.Join(papers.Names(), "|") + "|all)",
		Short:     "Rerun a paper's experiments, and test its claims",
		Args:      cobra.ExactArgs(1),
		ValidArgs: append(papers.Names(), "all"),
		RunE: func(cmd *cobra.Command, args []string) error {
			chosen, err := papers.Find(args[0])
			if err != nil {
				return err
			}
			if seeds < 1 || seeds > mostPaperSeeds {
				return fmt.Errorf("--seeds %d: give from 1 to %d", seeds, mostPaperSeeds)
			}
			progress, done := showProgress(cmd.ErrOrStderr())
			outcomes, err := papers.Run(cmd.Context(), progress, chosen, seeds)
			if done(); err != nil {
				return failed(err)
			}
			page, claims := report.Page{Title: "The papers' claims"}, []papers.Claim{}
			var comparisons []papers.Comparison
			for _, o := range outcomes {
				comparisons = append(comparisons, o.Comparisons...)
				page.Sections, claims = append(page.Sections, o.Section()), append(claims, o.Claims...)
			}
			switch {
			case out.json:
				err = printJSON(cmd, struct {
					Simulated   bool                `json:"simulated"`
					Claims      []papers.Claim      `json:"claims"`
					Comparisons []papers.Comparison `json:"comparisons,omitempty"`
				}{true, claims, comparisons})
			case out.csv:
				err = csv.NewWriter(cmd.OutOrStdout()).WriteAll(papers.Table(claims))
			default:
				for _, s := range page.Sections {
					fmt.Fprintf(cmd.OutOrStdout(), "%s (simulated)\n", s.Title)
					for _, table := range s.Tables {
						err = cmp.Or(err, printTable(cmd, table))
					}
					fmt.Fprintln(cmd.OutOrStdout(), "\n"+strings.Join(append(s.Text, ""), "\n"))
				}
			}
			return out.finish(cmd, err, page)
		},
	}
	cmd.Flags().IntVar(&seeds, "seeds", papers.Seeds, "test each claim on `N` seeds, and vary its open parameters on a quarter of them")
	return cmd
}

func (out *simOutput) finish(cmd *cobra.Command, err error, page report.Page) error {
	if err != nil || out.report == "" {
		return failed(err)
	}
	path, err := page.Write(out.report)
	if err == nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "wrote", path)
	}
	return failed(err)
}

func printTable(cmd *cobra.Command, rows report.Table) error {
	t := table(cmd.OutOrStdout())
	fmt.Fprintln(t)
	for _, row := range rows {
		fmt.Fprintln(t, strings.Join(row, "\t"))
	}
	return t.Flush()
}

// showProgress reports on a run that takes more than two seconds: in place on a
// terminal, and otherwise now and then. done takes the report away.
func showProgress(w io.Writer) (_ sim.Progress, done func()) {
	file, _ := w.(*os.File)
	onTerminal, start := file != nil && term.IsTerminal(int(file.Fd())), time.Now()
	next, every, end, erase := start.Add(2*time.Second), 5*time.Second, "\n", ""
	if onTerminal {
		every, end = 200*time.Millisecond, "\x1b[K\r"
	}
	return func(part float64) {
		if now := time.Now(); now.After(next) && part > 0 {
			left := time.Duration(min(float64(now.Sub(start))*(1-part)/part, float64(1000*time.Hour)))
			fmt.Fprintf(w, "simulating: %.0f%%, about %v left%s", 100*part, left.Round(time.Second), end)
			if next = now.Add(every); onTerminal {
				erase = "\x1b[K"
			}
		}
	}, func() { fmt.Fprint(w, erase) }
}
