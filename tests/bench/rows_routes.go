package main

import (
	"errors"
	"log"

	"tidepool.test/auth/tests/bench/internal/tables"
)

const (
	fewRoutes  = 100
	manyRoutes = 10_000
	mostRoutes = 100_000
	// One add is mostly a wait for the disk, and varies with it. Five rounds of these leave the small
	// table with 175 routes.
	addsPerRound = 15
)

var routeRows = []row{
	{"A durable add at 10,000 routes, against Caddy's `/config`", times, perBridge{100, 100}, addAgainstConfig},
	{"The time of an add at 100,000 routes against 100", timesAtMost, perBridge{2, 2}, addAsTheTableGrows},
}

// The two take turns as a whole: after each reload, Caddy's collector is busy on their shared core.
func addAgainstConfig(t trial) ([]float64, error) {
	ours, err := tables.Tidepool.Start(t.Rig, manyRoutes)
	if err != nil {
		return nil, err
	}
	ourSeconds := make([]float64, t.rounds)
	for round := range ourSeconds {
		seconds, err := medianAddSeconds(addsPerRound, ours)
		if err != nil {
			return nil, err
		}
		ourSeconds[round] = seconds[0]
	}
	theirs, err := tables.Config.Start(t.Rig, manyRoutes)
	if err != nil {
		return nil, err
	}
	var ratios []float64
	for _, seconds := range ourSeconds {
		reload, err := theirs.TimeAdd()
		if err != nil {
			return nil, err
		}
		log.Printf("an add: %.2f ms against %.0f ms", seconds*1e3, reload.Seconds()*1e3)
		ratios = append(ratios, reload.Seconds()/seconds)
	}
	return ratios, nil
}

func addAsTheTableGrows(t trial) ([]float64, error) {
	large, largeErr := tables.Tidepool.Start(t.Rig, mostRoutes)
	small, smallErr := tables.Tidepool.Start(t.Rig, fewRoutes)
	if err := errors.Join(largeErr, smallErr); err != nil {
		return nil, err
	}
	var ratios []float64
	for range t.rounds {
		seconds, err := medianAddSeconds(addsPerRound, large, small)
		if err != nil {
			return nil, err
		}
		log.Printf("an add: %.2f ms against %.2f ms", seconds[0]*1e3, seconds[1]*1e3)
		ratios = append(ratios, seconds[0]/seconds[1])
	}
	return ratios, nil
}

// medianAddSeconds adds to the tables in turn, so that a change in the disk's speed meets them all.
func medianAddSeconds(adds int, sides ...*tables.Table) ([]float64, error) {
	seconds := make([][]float64, len(sides))
	for range adds {
		for i, table := range sides {
			elapsed, err := table.TimeAdd()
			if err != nil {
				return nil, err
			}
			seconds[i] = append(seconds[i], elapsed.Seconds())
		}
	}
	var medians []float64
	for _, figures := range seconds {
		medians = append(medians, median(figures))
	}
	return medians, nil
}
