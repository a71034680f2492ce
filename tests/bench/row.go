package main

import (
	"context"
	"fmt"
	"log"
	"path/filepath"
	"slices"

	"tidepool.test/auth/tests/bench/internal/servers"
)

// A bridge names the binaries that are built on it.
type bridge struct{ name, caddy, benchmarks string }

var bridges = [...]bridge{
	{"native", "caddy", "bench-native.test"},
	{"wasm", "caddy-wasm", "bench-wasm.test"},
}

// perBridge holds one figure for each of bridges.
type perBridge [len(bridges)]float64

// In place of a target: the figure is only reported, or not even taken.
const none, skip = -1, -2

var noTarget = perBridge{none, none}

// A row is one line of the table.
type row struct {
	work    string
	unit    unit
	targets perBridge
	measure measure
}

// A measure returns one figure a round.
type measure func(trial) ([]float64, error)

// A trial is one row on one bridge.
type trial struct {
	*servers.Rig
	settings
	bridge bridge
}

type result struct {
	row
	medians perBridge
}

func (r row) run(ctx context.Context, s settings) (result, error) {
	measured := result{row: r}
	for i, b := range bridges {
		if r.targets[i] == skip {
			continue
		}
		log.Printf("# %s (%s)", r.work, b.name)
		rig, err := servers.NewRig(ctx, filepath.Join(s.bin, b.caddy))
		if err != nil {
			return result{}, err
		}
		rounds, err := r.measure(trial{rig, s, b})
		rig.Close()
		if err != nil {
			return result{}, fmt.Errorf("%s, on the %s bridge: %w", r.work, b.name, err)
		}
		measured.medians[i] = median(rounds)
	}
	return measured, nil
}

// repeat takes a figure in each round.
func (t trial) repeat(figure func() (float64, error)) (figures []float64, err error) {
	figures = make([]float64, t.rounds)
	for round := 0; round < t.rounds && err == nil; round++ {
		figures[round], err = figure()
	}
	return figures, err
}

// once is for a figure that does not vary with the machine's load.
func once(m measure) measure {
	return func(t trial) ([]float64, error) {
		t.rounds = 1
		return m(t)
	}
}

func median(figures []float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
