package report

import (
	"bytes"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
)

// Page is a report.
type Page struct {
	Title    string
	Sections []Section
}

// Section is a heading, and then text, tables and charts.
type Section struct {
	Title  string
	Text   []string
	Tables []Table
	Charts []Chart
}

// Table is rows of cells. The first row has the headings.
type Table [][]string

//go:embed page.html
var pageHTML string

// As an image a chart keeps its own styles and can run no script.
var pageTemplate = template.Must(template.New("").Funcs(template.FuncMap{
	"image": func(c Chart) (template.URL, error) {
		svg, err := c.SVG()
		return template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg)), err
	},
}).Parse(pageHTML))

// Write saves the page as index.html in dir, and returns the file's path.
func (p Page) Write(dir string) (string, error) {
	var html bytes.Buffer
	path, err := filepath.Join(dir, "index.html"), pageTemplate.Execute(&html, p)
	if err == nil {
		err = os.MkdirAll(dir, 0o755)
	}
	if err == nil {
		err = renameio.WriteFile(path, html.Bytes(), 0o644)
	}
	if err != nil {
		return "", fmt.Errorf("write the report: %w", err)
	}
	return path, nil
}
