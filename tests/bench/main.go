// Bench prints Tidepool's speed and memory beside their targets; `make bench` builds and runs it.
// The table goes to standard output, and each round's figures to standard error.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"tidepool.test/auth/tests/bench/internal/servers"
)

const allGroups = "headline,rivals,tokens,cores,redis,routes,memory,size,start,sign-in,metering"

var groups = map[string][]row{
	"headline": headlineRows, "rivals": rivalRows, "tokens": tokenRows, "cores": coreRows,
	"redis": redisRows, "routes": routeRows, "memory": memoryRows, "size": sizeRows, "start": startRows,
	"sign-in":  slices.Concat(signInRows, signInMemoryRows),
	"metering": slices.Concat(meteringRows, meteringMemoryRows),
}

// settings says where the binaries are, and how long to measure.
type settings struct {
	bin, profiles       string
	rounds, signIns     int
	loadTime, benchTime time.Duration
}

func main() {
	log.SetFlags(0)
	servers.ServeIfUpstream()
	if err := run(); err != nil {
		log.Fatal("bench: ", err)
	}
}

func run() error {
	s := settings{rounds: 5, signIns: 100_000, loadTime: 5 * time.Second, benchTime: 700 * time.Millisecond}
	flag.StringVar(&s.bin, "bin", "bin", "the `folder` of the built binaries")
	flag.StringVar(&s.profiles, "profile", "", "a `folder` for the profiles of a throughput row's Caddy, taken in one more round")
	names := flag.String("groups", allGroups, "the groups to run, separated by commas")
	text := flag.String("rows", "", "run only the rows whose name has this `text`")
	quick := flag.Bool("quick", false, "one short round, and 2,000 sign-ins: shows that the benchmarks work, not how fast")
	flag.Parse()
	if *quick {
		s.rounds, s.signIns, s.loadTime, s.benchTime = 1, 2000, time.Second, 100*time.Millisecond
	}
	rows, err := choose(*names, *text)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(rows, runsLiteLLM) {
		if err := servers.LeaveNetwork(); err != nil {
			return err
		}
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	results := make([]result, len(rows))
	for i, r := range rows {
		if results[i], err = r.run(ctx, s); err != nil {
			return err
		}
	}
	return printTable(os.Stdout, results, s.rounds)
}

func choose(names, text string) (rows []row, err error) {
	for name := range strings.SplitSeq(names, ",") {
		if groups[name] == nil {
			return nil, fmt.Errorf("no group %q; choose from %s", name, allGroups)
		}
		rows = append(rows, groups[name]...)
	}
	rows = slices.DeleteFunc(rows, func(r row) bool { return !strings.Contains(r.work, text) })
	if len(rows) == 0 {
		return nil, fmt.Errorf("no row's name has %q", text)
	}
	return rows, nil
}
