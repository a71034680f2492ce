package main

import (
	"fmt"
	"log"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// goBenchmark reads a metric of a benchmark in internal/inprocess. Each round has a process of its
// own, so that none inherits a heap, a cache or counters.
func goBenchmark(name, metric string) measure {
	return func(t trial) ([]float64, error) {
		return t.repeat(func() (float64, error) {
			output, err := t.Command(filepath.Join(t.bin, t.bridge.benchmarks),
				"-test.run=^$", "-test.bench=^Benchmark"+name+"$", "-test.benchtime="+t.benchTime.String(),
			).CombinedOutput()
			fields := strings.Fields(string(output))
			at := slices.Index(fields, metric)
			if err != nil || at < 1 {
				return 0, fmt.Errorf("the benchmark gave no %s (error: %v):\n%s", metric, err, output)
			}
			log.Println(fields[at-1], metric)
			return strconv.ParseFloat(fields[at-1], 64)
		})
	}
}
