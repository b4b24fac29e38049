package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// The size of one panel, and the place of its axes.
const (
	panelWidth, panelHeight = 420, 260
	plotLeft, plotRight     = 55.0, 390.0
	plotTop, plotBottom     = 40.0, 215.0
)

// plotGrowth draws memory and latency against the number of workspaces, as SVG.
func plotGrowth(milestones []milestone) []byte {
	var sizes, memory, latency []float64
	for _, m := range milestones {
		sizes, memory, latency = append(sizes, float64(m.size)), append(memory, m.bytes/megabyte), append(latency, m.getMillis)
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="white"/>
<g>
%s</g>
<g transform="translate(%d)">
%s</g>
</svg>
`, 2*panelWidth, panelHeight, panel("Memory at rest, MB", sizes, memory), panelWidth, panel("Median time of a get, ms", sizes, latency))
}

func panel(title string, xs, ys []float64) string {
	xTicks, yTicks := ticks(slices.Max(xs)), ticks(slices.Max(ys))
	x := func(v float64) float64 { return plotLeft + (plotRight-plotLeft)*v/slices.Max(xTicks) }
	y := func(v float64) float64 { return plotBottom - (plotBottom-plotTop)*v/slices.Max(yTicks) }
	var svg strings.Builder
	text := func(x, y float64, anchor, words string) {
		fmt.Fprintf(&svg, "<text x=\"%.0f\" y=\"%.0f\" text-anchor=%q>%s</text>\n", x, y, anchor, words)
	}
	text(plotLeft, plotTop-16, "start", title)
	text((plotLeft+plotRight)/2, plotBottom+36, "middle", "Workspaces")
	for _, v := range xTicks {
		text(x(v), plotBottom+18, "middle", figure(v))
	}
	for _, v := range yTicks {
		text(plotLeft-8, y(v)+4, "end", figure(v))
		fmt.Fprintf(&svg, "<path d=\"M%.0f %.0fH%.0f\" stroke=\"#ddd\"/>\n", plotLeft, y(v), plotRight)
	}
	var points []string
	for i := range xs {
		points = append(points, fmt.Sprintf("%.1f,%.1f", x(xs[i]), y(ys[i])))
		fmt.Fprintf(&svg, "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"3\" fill=\"#2a7\"/>\n", x(xs[i]), y(ys[i]))
	}
	fmt.Fprintf(&svg, "<polyline points=%q fill=\"none\" stroke=\"#2a7\" stroke-width=\"2\"/>\n", strings.Join(points, " "))
	return svg.String()
}

// ticks returns up to six round numbers, from 0 to the first that is not below most.
func ticks(most float64) []float64 {
	step := math.Pow(10, math.Floor(math.Log10(most/5)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if 5*factor*step >= most {
			step *= factor
			break
		}
	}
	all := []float64{0}
	for all[len(all)-1] < most {
		all = append(all, float64(len(all))*step)
	}
	return all
}
