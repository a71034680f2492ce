package main

import (
	"context"
	"fmt"
	"log"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// goBenchmarks holds the sub-benchmarks of BenchmarkRow. The bridge is chosen at link time, so they
// run in this package's test binary, which is built once for each.
var goBenchmarks = map[string]func(*testing.B){}

// goBenchmark registers a benchmark, and returns the measure that runs it in a process of its own
// and reads the metric that it reports.
func goBenchmark(name, metric string, benchmark func(*testing.B)) measure {
	goBenchmarks[name] = benchmark
	return func(ctx context.Context, s settings, b bridge) ([]float64, error) {
		var rounds []float64
		// A process a round, so that none inherits a heap, a cache or counters.
		for range s.rounds {
			output, err := exec.CommandContext(ctx, filepath.Join(s.bin, b.benchmarks),
				"-test.run=^$", "-test.bench=^BenchmarkRow$/^"+name+"$", "-test.benchtime="+s.benchTime.String(),
			).CombinedOutput()
			if err != nil {
				return nil, fmt.Errorf("%w\n%s", err, output)
			}
			figure, err := readMetric(string(output), metric)
			if err != nil {
				return nil, err
			}
			rounds = append(rounds, figure)
		}
		return rounds, nil
	}
}

func readMetric(output, metric string) (float64, error) {
	for line := range strings.Lines(output) {
		fields := strings.Fields(line)
		if at := slices.Index(fields, metric); at > 0 {
			log.Print(line)
			return strconv.ParseFloat(fields[at-1], 64)
		}
	}
	return 0, fmt.Errorf("the benchmark reported no %s:\n%s", metric, output)
}
