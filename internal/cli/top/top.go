// Package top draws what a router has done between two snapshots.
package top

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/mattn/go-runewidth"

	"braid/internal/base/units"
	"braid/telemetry"
)

// section is a heading and its rows.
type section struct {
	heading string
	rows    []string
}

// Render returns at most height lines of at most width columns.
func Render(old, now telemetry.Snapshot, width, height int) []string {
	// After a restart the counters have begun again.
	if now.Uptime <= old.Uptime || len(now.Ports) != len(old.Ports) || len(now.Workers) != len(old.Workers) {
		old = telemetry.Snapshot{Ports: make([]telemetry.Port, len(now.Ports)), Workers: make([]telemetry.Worker, len(now.Workers))}
	}
	v := view{old, now, max(now.Uptime-old.Uptime, 1e-3)}
	lines := []string{
		fmt.Sprintf("braid   scheduler %s   order %s   up %v   (q quits)", now.Scheduler, now.Order, time.Duration(now.Uptime)*time.Second),
		fmt.Sprintf("delay p50 %s, p99 %s   queued %d   held for order %d", v.delay(0.5), v.delay(0.99), now.Queued, now.Held),
	}
	if f := now.Firewall; f != nil {
		lines = append(lines, fmt.Sprintf("connections carried %d of %d   fast path %.1f%% of packets", f.Carried, f.Known, 100*now.FastShare(&old)))
	}
	sections := []section{v.ports(), v.roles(), v.classes(), v.losses()}
	if len(now.Tunnels) > 0 {
		sections = slices.Insert(sections, 3, v.tunnels())
	}
	// Take rows from the longest section until all fit.
	shown, total := make([]int, len(sections)), len(lines)
	for i, s := range sections {
		shown[i], total = len(s.rows), total+2+len(s.rows)
	}
	for ; total > height && slices.Max(shown) > 1; total-- {
		shown[slices.Index(shown, slices.Max(shown))]--
	}
	for i, s := range sections {
		if lines = append(append(lines, "", s.heading), s.rows[:shown[i]]...); shown[i] < len(s.rows) {
			lines[len(lines)-1] = fmt.Sprintf("... and %d more", len(s.rows)-shown[i]+1)
		}
	}
	for i := range lines {
		lines[i] = runewidth.Truncate(lines[i], width, "")
	}
	return lines[:min(len(lines), height)]
}

type view struct {
	old, now telemetry.Snapshot
	seconds  float64
}

// rate takes a counter that has fallen, as after a reload, to have begun again.
func (v view) rate(old, now uint64) float64 {
	if now < old {
		old = 0
	}
	return float64(now-old) / v.seconds
}

// nameCell pads or cuts a name to the width of its column. It counts the terminal's
// columns, of which a character takes from none to two.
func nameCell(name string) string {
	const width = 15
	return runewidth.FillRight(runewidth.Truncate(name, width, ""), width)
}

func pps(rate float64) string   { return units.SI(math.Round(rate), "pps") }
func bits(bytes float64) string { return units.SI(math.Round(8*bytes), "bit/s") }

func bar(share float64) string {
	const cells = 20
	n := min(max(int(share*cells+0.5), 0), cells)
	return fmt.Sprintf("[%s%s] %3.0f%%", strings.Repeat("#", n), strings.Repeat(" ", cells-n), 100*min(share, 1))
}

// delay returns the upper bound of the quantile's bucket.
func (v view) delay(q float64) string {
	counts, total := slices.Clone(v.now.Delay.Counts), uint64(0)
	for i := range counts {
		if i < len(v.old.Delay.Counts) {
			counts[i] -= v.old.Delay.Counts[i]
		}
		total += counts[i]
		counts[i] = total
	}
	if total == 0 {
		return "-"
	}
	return "< " + units.Time(float64(uint64(1)<<slices.IndexFunc(counts, func(n uint64) bool { return float64(n) >= q*float64(total) })))
}

func (v view) ports() section {
	const row = "%s %11s %13s %11s %13s  %s"
	s := section{heading: fmt.Sprintf(row, nameCell("PORT"), "RECEIVED", "", "SENT", "", "")}
	for i, p := range v.now.Ports {
		o, state := v.old.Ports[i], map[bool]string{false: "down"}[p.Up]
		s.rows = append(s.rows, fmt.Sprintf(row, nameCell(p.Name), pps(v.rate(o.RxPackets, p.RxPackets)), bits(v.rate(o.RxBytes, p.RxBytes)),
			pps(v.rate(o.TxPackets, p.TxPackets)), bits(v.rate(o.TxBytes, p.TxBytes)), state))
	}
	return s
}

func (v view) roles() section {
	const row = "%-15s %11v  %-27s %11s  %s"
	s := section{heading: fmt.Sprintf(row, "ROLE", "CPU", "LOAD", "", ""), rows: []string{
		fmt.Sprintf(row, "dispatcher", v.now.DispatcherCPU, bar((v.now.DispatcherBusy-v.old.DispatcherBusy)/v.seconds), "", ""),
		fmt.Sprintf(row, "transmitter", v.now.TransmitterCPU, bar((v.now.TransmitterBusy-v.old.TransmitterBusy)/v.seconds), "", ""),
	}}
	for i, w := range v.now.Workers {
		o, state := v.old.Workers[i], map[bool]string{false: "stalled"}[w.Up]
		s.rows = append(s.rows, fmt.Sprintf(row, fmt.Sprint("worker ", i), w.CPU, bar((w.Busy-o.Busy)/v.seconds), pps(v.rate(o.Packets, w.Packets)), state))
	}
	return s
}

func (v view) classes() section {
	const row = "%s %11s  %-27s %11s %11s"
	s, total := section{heading: fmt.Sprintf(row, nameCell("CLASS"), "WEIGHT", "SHARE OF BYTES", "SENT", "DROPPED")}, 0.0
	old := map[string]telemetry.Class{}
	for _, c := range v.old.Classes {
		old[c.Name] = c
	}
	for _, c := range v.now.Classes {
		total += v.rate(old[c.Name].TxBytes, c.TxBytes)
	}
	for _, c := range v.now.Classes {
		o := old[c.Name]
		s.rows = append(s.rows, fmt.Sprintf(row, nameCell(c.Name), fmt.Sprintf("%.3g", c.Weight), bar(v.rate(o.TxBytes, c.TxBytes)/max(total, 1)),
			pps(v.rate(o.TxPackets, c.TxPackets)), pps(v.rate(o.Dropped, c.Dropped))))
	}
	return s
}

func (v view) losses() section {
	rates := map[string]float64{}
	for reason, n := range v.now.Dropped {
		rates["dropped: "+reason] = v.rate(v.old.Dropped[reason], n)
	}
	for reason, n := range v.now.Punted {
		rates["punted: "+reason] = v.rate(v.old.Punted[reason], n)
	}
	maps.DeleteFunc(rates, func(_ string, rate float64) bool { return rate == 0 })
	s := section{heading: "DROPS AND PUNTS"}
	for _, name := range slices.SortedFunc(maps.Keys(rates), func(a, b string) int { return cmp.Or(cmp.Compare(rates[b], rates[a]), cmp.Compare(a, b)) }) {
		s.rows = append(s.rows, fmt.Sprintf("%-32s %11s", name, pps(rates[name])))
	}
	if len(s.rows) == 0 {
		s.rows = []string{"none"}
	}
	return s
}
