package sim

import (
	"cmp"
	"fmt"
	"strconv"

	"braid/internal/base/units"
	"braid/internal/offline/report"
	"braid/reorder"
)

// column is a figure of a result: its heading for people and for CSV, its
// value, and how people like to read that.
type column struct {
	heading, key string
	value        func(*Result) float64
	format       func(float64) string
}

func percent(v float64) string { return fmt.Sprintf("%.3g%%", 100*v) }
func seconds(v float64) string { return units.Time(v * 1e9) }
func plain(v float64) string   { return strconv.FormatFloat(v, 'f', -1, 64) }

var columns = []column{
	{"workers", "workers", func(r *Result) float64 { return float64(r.Workers) }, plain},
	{"throughput", "throughput_bytes_per_second", func(r *Result) float64 { return r.Throughput }, func(v float64) string { return units.SI(8*v, "bit/s") }},
	{"packets", "pps", func(r *Result) float64 { return r.PPS }, func(v float64) string { return units.SI(v, "pps") }},
	{"busy", "utilisation", func(r *Result) float64 { return r.Utilisation }, percent},
	{"dropped", "drop_ratio", func(r *Result) float64 { return r.DropRatio }, percent},
	{"p50", "delay_p50_seconds", func(r *Result) float64 { return r.P50 }, seconds},
	{"p99", "delay_p99_seconds", func(r *Result) float64 { return r.P99 }, seconds},
	{"p99.9", "delay_p999_seconds", func(r *Result) float64 { return r.P999 }, seconds},
	{"reordered", "reordered_ratio", func(r *Result) float64 { return r.ReorderedRatio }, percent},
	{"extent", "reorder_extent", func(r *Result) float64 { return float64(r.Extent) }, plain},
	{"held", "reorder_occupancy_mean", func(r *Result) float64 { return r.Occupancy }, func(v float64) string { return fmt.Sprintf("%.1f", v) }},
	{"remapped", "remapped_ratio", func(r *Result) float64 { return r.Remapped }, percent},
	{"fairness", "relative_fairness_seconds", func(r *Result) float64 { return r.RelativeFairness }, seconds},
	{"gini", "gini", func(r *Result) float64 { return r.Gini }, func(v float64) string { return fmt.Sprintf("%.3f", v) }},
}

// Table has a row for each result. With raw, the numbers are whole and have no units.
func Table(results []Result, raw bool) report.Table {
	table := report.Table{{"scheduler"}}
	for _, r := range results {
		table = append(table, []string{r.Scheduler})
	}
	for _, c := range columns {
		if raw {
			c.heading, c.format = c.key, plain
		}
		table[0] = append(table[0], c.heading)
		for i := range results {
			table[i+1] = append(table[i+1], c.format(c.value(&results[i])))
		}
	}
	return table
}

// SourceTable has a row for each source of each result.
func SourceTable(results []Result) report.Table {
	table := report.Table{{"scheduler", "workers", "source", "throughput", "packets", "dropped", "p50", "p99", "reordered"}}
	for _, r := range results {
		for _, s := range r.Sources {
			table = append(table, []string{
				r.Scheduler, strconv.Itoa(r.Workers), s.Name, units.SI(8*s.Throughput, "bit/s"), units.SI(s.PPS, "pps"),
				percent(s.DropRatio), seconds(s.P50), seconds(s.P99), percent(s.ReorderedRatio),
			})
		}
	}
	return table
}

// Compare plots a figure: over the workers if their number varies, and otherwise
// as a bar for each scheduler.
func Compare(results []Result, title, unit string, value func(Result) float64) report.Chart {
	chart := report.Chart{Title: title, Y: unit}
	for _, r := range results {
		if results[0].Workers != results[len(results)-1].Workers {
			chart.X = "workers"
			chart.Add(r.Scheduler, float64(r.Workers), value(r))
		} else {
			chart.Groups = append(chart.Groups, r.Scheduler)
			chart.Add(title, 0, value(r))
		}
	}
	return chart
}

// Page returns the report on a scenario.
func Page(s *Scenario, results []Result) report.Page {
	overall := report.Section{
		Title: "Schedulers",
		Text: []string{fmt.Sprintf("Seed %d, %v after a warm-up of %v, order %v. Held is the mean of the packets in the reorder buffer. "+
			"Fairness is the largest difference in CPU plus link time between two backlogged flows.", s.Seed, s.Duration-s.WarmUp, s.WarmUp, s.Order)},
		Tables: []report.Table{Table(results, false)},
		Charts: []report.Chart{
			Compare(results, "Throughput", "Mbit/s", func(r Result) float64 { return r.Throughput * 8e-6 }),
			Compare(results, "Delay, 99th percentile", "ms", func(r Result) float64 { return r.P99 * 1e3 }),
			Compare(results, "Dropped", "%", func(r Result) float64 { return r.DropRatio * 100 }),
			Compare(results, "Reorder buffer", "packets", func(r Result) float64 { return r.Occupancy }),
		},
	}
	if s.Order == reorder.Off {
		overall.Charts[3] = Compare(results, "Reordered", "%", func(r Result) float64 { return r.ReorderedRatio * 100 })
	}
	last := results[len(results)-len(s.Schedulers):]
	timeline := report.Chart{Title: fmt.Sprintf("Packets delivered by %d workers", last[0].Workers), X: "seconds", Y: "kpps"}
	for _, r := range last {
		for _, sample := range r.Timeline {
			timeline.Add(r.Scheduler, sample.At.Seconds(), float64(sample.Delivered)*float64(s.Samples)/s.Duration.Seconds()/1e3)
		}
	}
	overall.Charts = append(overall.Charts, timeline)
	page := report.Page{Title: cmp.Or(s.Title, "braid sim"), Sections: []report.Section{overall}}
	if len(s.Traffic) > 1 {
		page.Sections = append(page.Sections, report.Section{Title: "Sources", Tables: []report.Table{SourceTable(results)}})
	}
	return page
}
