package papers

import (
	"fmt"
	"slices"

	"braid/internal/offline/report"
	"braid/internal/offline/sim"
)

// Table has a row for each claim.
func Table(claims []Claim) report.Table {
	table := report.Table{{"claim", "paper", "tolerance", "measured", "holds", "least", "most", "seeds"}}
	for _, c := range claims {
		holds := "NO"
		if c.Holds {
			holds = "yes"
		}
		table = append(table, []string{
			c.Name, fmt.Sprintf("%.5g", c.Paper), c.Tolerance, fmt.Sprintf("%.5g", c.Measured), holds,
			fmt.Sprintf("%.4g", c.Least), fmt.Sprintf("%.4g", c.Most), fmt.Sprintf("%d of %d", c.SeedsHeld, c.Seeds),
		})
	}
	return table
}

// variantTable has a row for each claim and each open parameter that moves it.
func variantTable(claims []Claim) report.Table {
	table := report.Table{{"claim", "open parameter", "at half", "seeds", "at double", "seeds"}}
	for _, c := range claims {
		for variants := range slices.Chunk(c.Variants, len(factors)) {
			row := []string{c.Name, variants[0].Parameter}
			for _, v := range variants {
				row = append(row, fmt.Sprintf("%.4g", v.Measured), fmt.Sprintf("%d of %d", v.SeedsHeld, v.Seeds))
			}
			table = append(table, row)
		}
	}
	return table
}

func comparisonTable(comparisons []Comparison) report.Table {
	table := report.Table{{"ground", "metric", "auto", "the paper's scheduler", "result"}}
	for i, c := range comparisons {
		ground, format := "", metrics[i%len(metrics)].format
		if i%len(metrics) == 0 {
			ground = c.Ground + ", against " + c.Rival
		}
		table = append(table, []string{ground, c.Metric, format(c.Own.Measured), format(c.Other.Measured), c.Verdict})
	}
	return table
}

// Section returns the outcome as a part of a report.
func (o *Outcome) Section() report.Section {
	s := report.Section{Title: o.Citation, Charts: o.Charts}
	for _, table := range []report.Table{Table(o.Claims), variantTable(o.Claims), comparisonTable(o.Comparisons)} {
		if len(table) > 1 {
			s.Tables = append(s.Tables, table)
		}
	}
	for _, c := range o.Claims {
		if text := "Why not: " + c.Reason; c.Reason != "" && !slices.Contains(s.Text, text) {
			s.Text = append(s.Text, text)
		}
	}
	return s
}

// bySource plots a figure for each source, with a bar for each scheduler.
func bySource(results []sim.Result, title, unit string, value func(sim.SourceResult) float64) report.Chart {
	chart := report.Chart{Title: title, Y: unit}
	for i, r := range results {
		for _, s := range r.Sources {
			if chart.Add(r.Scheduler, 0, value(s)); i == 0 {
				chart.Groups = append(chart.Groups, s.Name)
			}
		}
	}
	return chart
}
