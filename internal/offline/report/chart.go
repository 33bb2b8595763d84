// Package report makes a web page of tables and plots that needs no other file.
package report

import (
	"bytes"
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// Chart is lines over a numbered axis or, if it has Groups, bars.
type Chart struct {
	Title, X, Y string
	Groups      []string
	Series      []Series
}

// Series is one line, or one bar in each group.
type Series struct {
	Name string
	X, Y []float64
}

// Add appends a point to the named series, which it creates if need be.
func (c *Chart) Add(series string, x, y float64) {
	i := slices.IndexFunc(c.Series, func(s Series) bool { return s.Name == series })
	if i < 0 {
		i, c.Series = len(c.Series), append(c.Series, Series{Name: series})
	}
	c.Series[i].X, c.Series[i].Y = append(c.Series[i].X, x), append(c.Series[i].Y, y)
}

// palette is Okabe and Ito's, which the colour-blind can tell apart.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255},
}

const width, height, legendWidth = 560, 300, 100

// SVG draws the chart.
func (c *Chart) SVG() ([]byte, error) {
	p, legend := plot.New(), plot.NewLegend()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text, p.Y.Min = c.Title, c.X, c.Y, 0
	for _, f := range []*font.Font{&p.Title.TextStyle.Font, &p.X.Label.TextStyle.Font, &p.Y.Label.TextStyle.Font, &p.X.Tick.Label.Font, &p.Y.Tick.Label.Font, &legend.TextStyle.Font} {
		f.Variant, f.Size = "Sans", 11
	}
	p.Title.TextStyle.Font.Size, p.Title.Padding = 13, 8
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{225}
	p.Add(grid)
	add := c.addLine
	if len(c.Groups) > 0 {
		add = c.addBars
		if p.NominalX(c.Groups...); len(c.Groups) > 6 {
			p.X.Tick.Label.Rotation, p.X.Tick.Label.XAlign = math.Pi/4, draw.XRight
		}
		p.X.Min, p.X.Max = -0.5, float64(len(c.Groups))-0.5
	}
	for i, s := range c.Series {
		thumbnail, err := add(p, i)
		if err != nil {
			return nil, err
		}
		legend.Add(s.Name, thumbnail)
	}
	p.Y.Max = max(p.Y.Max*1.05, 1e-9)
	image := vgsvg.New(width, height)
	canvas := draw.New(image)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	if canvas = draw.Crop(canvas, 4, -8, 4, -4); len(c.Series) > 1 {
		legend.Top, legend.Left, legend.YOffs, legend.Padding = true, true, -20, 2
		legend.Draw(draw.Crop(canvas, width-legendWidth-4, 0, 0, 0))
		canvas = draw.Crop(canvas, 0, -legendWidth, 0, 0)
	}
	p.Draw(canvas)
	var out bytes.Buffer
	_, err := image.WriteTo(&out)
	return out.Bytes(), err
}

func (c *Chart) addLine(p *plot.Plot, i int) (plot.Thumbnailer, error) {
	points := make(plotter.XYs, len(c.Series[i].X))
	for j := range points {
		points[j] = plotter.XY{X: c.Series[i].X[j], Y: c.Series[i].Y[j]}
	}
	line, err := plotter.NewLine(points)
	if err == nil {
		line.Color, line.Width, line.Dashes = palette[i%len(palette)], 1.5, plotutil.Dashes(i/len(palette))
		p.Add(line)
	}
	return line, err
}

func (c *Chart) addBars(p *plot.Plot, i int) (plot.Thumbnailer, error) {
	thickness := min(vg.Length(280/float64(len(c.Groups)*len(c.Series))), 36)
	bars, err := plotter.NewBarChart(plotter.Values(c.Series[i].Y), thickness)
	if err == nil {
		bars.Color, bars.LineStyle.Width = palette[i%len(palette)], 0
		bars.Offset = thickness * (vg.Length(i) - vg.Length(len(c.Series)-1)/2)
		p.Add(bars)
	}
	return bars, err
}
