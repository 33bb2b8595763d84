package cli

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/spf13/cobra"

	"braid/internal/offline/report"
	"braid/internal/offline/survey"
)

const mostSeeds = 100_000

func generateCommand(out *simOutput) *cobra.Command {
	cmd := &cobra.Command{Use: "generate", Short: "Print the random scenario of a seed", Args: cobra.NoArgs}
	seed := cmd.Flags().Int("seed", 1, "the scenario's seed")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := checkSurvey(out, *seed, 1); err != nil {
			return err
		}
		c := survey.Generate(*seed)
		if out.json {
			return failed(printJSON(cmd, c))
		}
		_, err := fmt.Fprint(cmd.OutOrStdout(), c.YAML)
		return failed(err)
	}
	return cmd
}

func judgeCommand(out *simOutput) *cobra.Command {
	cmd := &cobra.Command{Use: "judge", Short: "List the random scenarios on which auto loses to another scheduler", Args: cobra.NoArgs}
	seed, count := cmd.Flags().Int("seed", 1, "the first scenario's seed"), cmd.Flags().Int("count", 200, "the number of scenarios")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := checkSurvey(out, *seed, *count); err != nil {
			return err
		}
		progress, done := showProgress(cmd.ErrOrStderr())
		verdicts, err := survey.Judge(cmd.Context(), progress, *seed, *count)
		if done(); err != nil {
			return failed(err)
		}
		held, matched, rows := losses(verdicts)
		if out.json {
			return failed(printJSON(cmd, struct {
				Simulated bool             `json:"simulated"`
				Held      int              `json:"held"`
				Matched   int              `json:"held_matched"`
				Scenarios []survey.Verdict `json:"scenarios"`
			}{true, held, matched, verdicts}))
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Simulated: auto meets every criterion in %d of %d scenarios.\n", held, len(verdicts))
		fmt.Fprintf(cmd.OutOrStdout(), "With cbcs's weights matched to the classes' shares, it does in %d.\n", matched)
		if len(rows) == 1 {
			return nil
		}
		return failed(printTable(cmd, rows))
	}
	return cmd
}

func checkSurvey(out *simOutput, seed, count int) error {
	switch {
	case out.csv || out.report != "":
		return errors.New("this command has no --csv or --report; use --json")
	case count < 1 || count > mostSeeds:
		return fmt.Errorf("--count: give from 1 to %d", mostSeeds)
	case seed < 0 || seed > math.MaxInt32-count+1:
		return fmt.Errorf("--seed: give from 0 to %d", math.MaxInt32-count+1)
	}
	return nil
}

// losses counts the scenarios that hold, as they are and with matched weights, and
// has a row for each check that does not.
func losses(verdicts []survey.Verdict) (held, matched int, rows report.Table) {
	rows = report.Table{{"seed", "load", "workers", "classes", "criterion", "auto", "rival", "note"}}
	for _, v := range verdicts {
		if v.Holds {
			held++
		}
		if v.HoldsMatched {
			matched++
		}
		checks := slices.Clone(v.Checks)
		if v.Matched != nil {
			checks = append(checks, *v.Matched)
			checks[len(checks)-1].Name += ", matched"
		}
		for _, c := range checks {
			format, scale := "%.1f kpps", 1e-3
			if c.Name == "delay" {
				format, scale = "%.1f µs", 1e6
			}
			if !c.Holds {
				rows = append(rows, []string{
					fmt.Sprint(v.Seed), fmt.Sprintf("%.2f", v.Load), fmt.Sprint(v.Workers), fmt.Sprint(v.Classes), c.Name,
					fmt.Sprintf(format, c.Auto*scale), fmt.Sprintf(format+" (%s)", c.Best*scale, c.Rival), c.Note,
				})
			}
		}
	}
	return held, matched, rows
}
