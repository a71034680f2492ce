package main

import (
	"maps"
	"slices"
	"testing"
)

func BenchmarkRow(b *testing.B) {
	for _, name := range slices.Sorted(maps.Keys(goBenchmarks)) {
		b.Run(name, goBenchmarks[name])
	}
}
