package units

import (
	"slices"
	"testing"
)

func TestParseCost(t *testing.T) {
	for text, want := range map[string]Cost{
		"5us": {5000, 0}, "5µs": {5000, 0}, "5 μs": {5000, 0}, "0": {}, "1.5MS": {1.5e6, 0},
		"6ns/byte": {0, 6}, "2us + 3ns/byte": {2000, 3}, "0.5ns/B": {0, 0.5},
	} {
		if got, err := ParseCost(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "5", "-5us", "fast", "5us/packet", "5us+", "1e99s", "NaNus", "1,5us"} {
		if got, err := ParseCost(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

func TestCPUs(t *testing.T) {
	cpus, err := ParseCPUs("0-3, 8")
	if err != nil || !slices.Equal(cpus, []int{0, 1, 2, 3, 8}) || FormatCPUs(cpus) != "0-3,8" {
		t.Errorf("got %v, %v", cpus, err)
	}
	for _, text := range []string{"", "3-1", "-1", "a", "0,0", "0-99999999"} {
		if got, err := ParseCPUs(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}
