// Gendoc rewrites the claims and the plots of docs/papers.md, for the papers that
// are its arguments or else for all. Run it from the top of the checkout.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"braid/internal/offline/papers"
	"braid/internal/offline/report"
)

const page = "docs/papers.md"

func main() {
	names := os.Args[1:]
	if len(names) == 0 {
		names = papers.Names()
	}
	for _, name := range names {
		if err := rewrite(name); err != nil {
			log.Fatal(err)
		}
	}
}

func rewrite(name string) error {
	chosen, err := papers.Find(name)
	if err != nil {
		return err
	}
	outcomes, err := papers.Run(context.Background(), nil, chosen, papers.Seeds)
	if err != nil {
		return err
	}
	old, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	text := string(old)
	for _, o := range outcomes {
		heading := fmt.Sprintf("\n## `%s`: ", o.Name)
		before, rest, _ := strings.Cut(text, heading)
		body, err := section(&o)
		if err != nil {
			return err
		}
		text = before + heading + body
		if next := strings.Index(rest, "\n## "); next >= 0 {
			text += rest[next:]
		}
	}
	return os.WriteFile(page, []byte(text), 0o644)
}

// section writes the outcome's plots, and returns its text.
func section(o *papers.Outcome) (string, error) {
	s := o.Section()
	text := s.Title + "\n"
	for _, table := range s.Tables {
		text += "\n" + markdown(table)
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
			return "", err
		}
		text += fmt.Sprintf("![%s](%s)\n", chart.Title, name)
	}
	return text, nil
}

func markdown(table report.Table) (text string) {
	for i, row := range table {
		text += "| " + strings.ReplaceAll(strings.ReplaceAll(strings.Join(row, "\t"), "|", `\|`), "\t", " | ") + " |\n"
		if i == 0 {
			text += strings.Repeat("|---", len(row)) + "|\n"
		}
	}
	return text
}
