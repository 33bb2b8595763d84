package top

import (
	"strings"
	"testing"

	"github.com/mattn/go-runewidth"

	"braid/telemetry"
)

func TestWideNamesKeepTheirColumns(t *testing.T) {
	now := telemetry.Snapshot{Uptime: 1}
	for _, name := range []string{"plain", "音声", "とても長いクラスの名前です", "cafe\u0301"} {
		now.Classes = append(now.Classes, telemetry.Class{Name: name, Weight: 1})
	}
	bars := 0
	for _, line := range Render(telemetry.Snapshot{}, now, 80, 24) {
		if before, _, found := strings.Cut(line, "["); found {
			if bars++; runewidth.StringWidth(before) != 29 {
				t.Errorf("the bar is out of line: %q", line)
			}
		}
	}
	if bars != 2+len(now.Classes) {
		t.Errorf("%d bars", bars)
	}
	for _, line := range Render(telemetry.Snapshot{}, now, 9, 24) {
		if runewidth.StringWidth(line) > 9 {
			t.Errorf("%q is wider than the terminal", line)
		}
	}
}
