package cli

import (
	"bytes"
	"io"
	"strings"

	"github.com/mattn/go-runewidth"
)

// columns aligns tab-separated cells by the room that they take on a terminal.
// text/tabwriter counts characters instead, and so misaligns wide ones.
type columns struct {
	bytes.Buffer
	out io.Writer
}

// table returns a writer whose lines reach w, aligned, when it is flushed.
func table(w io.Writer) *columns { return &columns{out: w} }

// Flush aligns each run of lines that have tabs on its own.
func (c *columns) Flush() error {
	var text strings.Builder
	var rows [][]string
	for line := range strings.Lines(c.String()) {
		if cells := strings.Split(line, "\t"); len(cells) > 1 {
			rows = append(rows, cells)
			continue
		}
		align(&text, rows)
		text.WriteString(line)
		rows = nil
	}
	align(&text, rows)
	c.Reset()
	_, err := io.WriteString(c.out, text.String())
	return err
}

func align(text *strings.Builder, rows [][]string) {
	const gap = 2
	widths := map[int]int{}
	for _, row := range rows {
		for i, cell := range row[:len(row)-1] {
			widths[i] = max(widths[i], runewidth.StringWidth(cell)+gap)
		}
	}
	for _, row := range rows {
		for i, cell := range row[:len(row)-1] {
			text.WriteString(runewidth.FillRight(cell, widths[i]))
		}
		text.WriteString(row[len(row)-1])
	}
}
