package main

import (
	"fmt"
	"io"
	"runtime"
	"strings"
	"text/tabwriter"

	"github.com/prometheus/procfs"
)

// A unit says how a figure is written, and on which side of its target it should be.
type unit struct {
	format        string
	scale         float64
	lowerIsBetter bool
}

var (
	share         = unit{format: "%.1f%%", scale: 100}
	shareAtMost   = unit{format: "%.1f%%", scale: 100, lowerIsBetter: true}
	times         = unit{format: "%.2f×", scale: 1}
	timesAtMost   = unit{format: "%.2f×", scale: 1, lowerIsBetter: true}
	perSecond     = unit{format: "%.0f", scale: 1}
	count         = unit{format: "%.1f", scale: 1, lowerIsBetter: true}
	nanosAsMicros = unit{format: "%.1f µs", scale: 1e-3, lowerIsBetter: true}
	millis        = unit{format: "%.0f ms", scale: 1e3, lowerIsBetter: true}
	megabytes     = unit{format: "%.0f MB", scale: 1e-6, lowerIsBetter: true}
	kilobytes     = unit{format: "%.0f kB", scale: 1e-3, lowerIsBetter: true}
	kibibytes     = unit{format: "%.1f KiB", scale: 1.0 / 1024, lowerIsBetter: true}
	bytesEach     = unit{format: "%.1f B", scale: 1, lowerIsBetter: true}
)

func (u unit) cells(figure, target float64) string {
	if target == skip {
		return "|\t|\t"
	}
	missed := figure < target
	if u.lowerIsBetter {
		missed = figure > target
	}
	text := fmt.Sprintf(u.format, figure*u.scale)
	if target == none {
		return fmt.Sprintf("| %s\t| none\t", text)
	}
	if missed {
		text += " (missed)"
	}
	return fmt.Sprintf("| %s\t| "+u.format+"\t", text, target*u.scale)
}

// printTable writes the results as a Markdown table.
func printTable(out io.Writer, results []result, rounds int) error {
	var text strings.Builder
	text.WriteString("\n| Work\t| Native\t| Target\t| WASM\t| Target\t|\n")
	text.WriteString(strings.Repeat("| ---\t", 1+2*len(bridges)) + "|\n")
	for _, r := range results {
		text.WriteString("| " + r.work + "\t")
		for i := range bridges {
			text.WriteString(r.unit.cells(r.medians[i], r.targets[i]))
		}
		text.WriteString("|\n")
	}
	fmt.Fprintf(&text, "\nRounds: %d, by their median. %s, %d cores, %s.\n", rounds, processor(), runtime.NumCPU(), runtime.Version())

	table := tabwriter.NewWriter(out, 0, 0, 1, ' ', 0)
	if _, err := io.WriteString(table, text.String()); err != nil {
		return err
	}
	return table.Flush()
}

func processor() string {
	if proc, err := procfs.NewDefaultFS(); err == nil {
		if cores, err := proc.CPUInfo(); err == nil && len(cores) > 0 {
			return cores[0].ModelName
		}
	}
	return runtime.GOARCH
}
