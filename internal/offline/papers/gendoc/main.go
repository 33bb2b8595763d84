// Gendoc rewrites the claims and the plots of docs/papers.md. Run it from the
// top of the checkout.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"braid/internal/offline/papers"
)

const (
	page   = "docs/papers.md"
	marker = "<!-- The rest is written by: go run ./internal/offline/papers/gendoc -->\n"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	old, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	all, err := papers.Find("all")
	if err != nil {
		return err
	}
	outcomes, err := papers.Run(context.Background(), nil, all)
	if err != nil {
		return err
	}
	head, _, _ := strings.Cut(string(old), marker)
	text := head + marker
	for _, o := range outcomes {
		s := o.Section()
		text += fmt.Sprintf("\n## `%s`: %s\n\n", o.Name, s.Title)
		for i, row := range s.Tables[0] {
			text += "| " + strings.ReplaceAll(strings.ReplaceAll(strings.Join(row, "\t"), "|", `\|`), "\t", " | ") + " |\n"
			if i == 0 {
				text += strings.Repeat("|---", len(row)) + "|\n"
			}
		}
		for _, paragraph := range s.Text {
			text += "\n" + paragraph + "\n"
		}
		text += "\n"
		for i, chart := range s.Charts {
			name := fmt.Sprintf("plots/%s-%d.svg", o.Name, i+1)
			svg, err := chart.SVG()
			if err == nil {
				err = os.WriteFile("docs/"+name, svg, 0o644)
			}
			if err != nil {
				return err
			}
			text += fmt.Sprintf("![%s](%s)\n", chart.Title, name)
		}
	}
	return os.WriteFile(page, []byte(text), 0o644)
}
