package papers

import (
	"os"
	"strings"
	"testing"

	"braid/internal/lab/labtest"
)

// The manual has the claims over all seeds, which take minutes. The first seed must
// agree with it wherever all seeds did, and a claim that fails must have its reason.
func TestTheFirstSeedAgreesWithTheManual(t *testing.T) {
	labtest.Long(t)
	page, err := os.ReadFile("../../../docs/papers.md")
	labtest.Check(t, err)
	_, tables, _ := strings.Cut(strings.ReplaceAll(string(page), `\|`, "|"), "\n## `orr`")
	outcomes, err := Run(t.Context(), nil, all, 1)
	labtest.Check(t, err)
	for _, o := range outcomes {
		for _, c := range o.Claims {
			_, rest, _ := strings.Cut(tables, "\n| "+c.Name+" |")
			row, _, _ := strings.Cut(rest, "\n")
			if c.Holds && strings.HasSuffix(row, "| 0 of 20 |") || !c.Holds && strings.HasSuffix(row, "| 20 of 20 |") {
				t.Errorf("%s: measured %.4g, but docs/papers.md says %q; run gendoc %s", c.Name, c.Measured, row, o.Name)
			}
			if !c.Holds && c.Reason == "" && strings.Contains(row, "| NO |") {
				t.Errorf("%s: it does not hold, and no reason is given", c.Name)
			}
		}
		for _, chart := range o.Charts {
			if _, err := chart.SVG(); err != nil || len(chart.Series) == 0 {
				t.Errorf("%s: %d series, %v", chart.Title, len(chart.Series), err)
			}
		}
	}
}
