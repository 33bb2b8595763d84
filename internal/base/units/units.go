// Package units reads and prints quantities the way people write them.
package units

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

var quantity = regexp.MustCompile(`^[\s\p{Zs}]*((?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(.*)$`)

// split separates a number that is not negative from its unit.
func split(text string) (value float64, unit string, ok bool) {
	m := quantity.FindStringSubmatch(text)
	if m == nil {
		return 0, "", false
	}
	value, err := strconv.ParseFloat(strings.ReplaceAll(m[1], "_", ""), 64)
	return value, strings.Join(strings.Fields(strings.ReplaceAll(m[2], " per ", "/")), ""), err == nil
}

// Doubt is the error that comes with a value which was read, but whose author may
// have meant another.
type Doubt string

func (d Doubt) Error() string { return string(d) }

var timeUnits = map[string]float64{
	"ns": 1, "nsec": 1, "us": 1e3, "usec": 1e3, "µs": 1e3, "μs": 1e3,
	"ms": 1e6, "msec": 1e6, "s": 1e9, "sec": 1e9, "m": 60e9, "min": 60e9, "h": 3600e9,
}

func nanoseconds(text string) (float64, error) {
	value, unit, ok := split(text)
	scale, known := timeUnits[strings.ToLower(unit)]
	if !ok || !known && (value != 0 || unit != "") || value*scale > math.MaxInt64/4 {
		return 0, fmt.Errorf("%q is not a time; write it with a unit, like 5us or 10ms", text)
	}
	return value * scale, nil
}

// ParseDuration reads a time such as "5us", "5 µs" or "1.5s".
func ParseDuration(text string) (time.Duration, error) {
	ns, err := nanoseconds(text)
	return time.Duration(math.Round(ns)), err
}

// ParseNumber reads a number that is not negative, or a percentage.
func ParseNumber(text string) (float64, error) {
	switch value, unit, ok := split(text); {
	case ok && unit == "":
		return value, nil
	case ok && unit == "%":
		return value / 100, nil
	}
	return 0, fmt.Errorf("%q is not a number of 0 or more; write it like 3 or 0.5", strings.TrimSpace(text))
}

// ParseNumbers reads a list of numbers, none negative, with commas between them.
func ParseNumbers(text string) ([]float64, error) {
	var numbers []float64
	for field := range strings.SplitSeq(text, ",") {
		value, err := ParseNumber(field)
		if err != nil {
			return nil, err
		}
		numbers = append(numbers, value)
	}
	return numbers, nil
}

// ParseCPUs reads a list such as "0-3,8", keeping its order.
func ParseCPUs(text string) ([]int, error) {
	const highest = 1023 // what the kernel's default CPU set holds
	var cpus []int
	for field := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(field, "-")
		if !isRange {
			to = from
		}
		first, err1 := strconv.Atoi(strings.TrimSpace(from))
		last, err2 := strconv.Atoi(strings.TrimSpace(to))
		if err1 != nil || err2 != nil || first < 0 || last < first {
			return nil, fmt.Errorf("%q is not a list of CPUs; write it like 0-3,8", text)
		}
		if last > highest {
			return nil, fmt.Errorf("CPU %d is not there; use numbers that lscpu shows, up to %d", last, highest)
		}
		for cpu := first; cpu <= last; cpu++ {
			if slices.Contains(cpus, cpu) {
				return nil, fmt.Errorf("CPU %d is in %q twice; list each CPU once", cpu, text)
			}
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}

// FormatCPUs prints CPUs the way that ParseCPUs reads them.
func FormatCPUs(cpus []int) string {
	var parts []string
	for i := 0; i < len(cpus); i++ {
		part := strconv.Itoa(cpus[i])
		from := i
		for i+1 < len(cpus) && cpus[i+1] == cpus[i]+1 {
			i++
		}
		if i > from {
			part += "-" + strconv.Itoa(cpus[i])
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, ",")
}

// SI prints a value with three digits, a decimal prefix and the unit: "12.3 Mpps".
func SI(value float64, unit string) string {
	prefixes := []string{"", "k", "M", "G", "T"}
	i := 0
	for ; math.Abs(value) >= 999.5 && i < len(prefixes)-1; i++ {
		value /= 1000
	}
	return strings.TrimSpace(fmt.Sprintf("%.3g %s%s", value, prefixes[i], unit))
}

// Time prints nanoseconds with three digits: "1.25 ms".
func Time(ns float64) string {
	names := []string{"ns", "µs", "ms", "s"}
	i := 0
	for ; ns >= 999.5 && i < len(names)-1; i++ {
		ns /= 1000
	}
	if ns >= 999.5 {
		return fmt.Sprintf("%.0f s", ns)
	}
	return fmt.Sprintf("%.3g %s", ns, names[i])
}
