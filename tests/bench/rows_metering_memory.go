package main

import (
	"cmp"
	"errors"
	"log"
	"sync"
	"time"

	"tidepool.test/auth/tests/bench/internal/chat"
	"tidepool.test/auth/tests/bench/internal/servers"
)

const openStreams = 1000

var meteringMemoryRows = []row{
	{"Memory for each of 1,000 open streams with 200 KB prompts, beyond a bare `reverse_proxy`'s", kibibytes, perBridge{16 << 10, 16 << 10}, streamMemory},
	{"Peak growth in memory to export a month of 10,000 callers as JSON", megabytes, perBridge{100e6, 100e6}, exportPeak("json", sumOfJSON)},
	{"Peak growth in memory to export a month of 10,000 callers as CSV", megabytes, perBridge{100e6, 100e6}, exportPeak("csv", sumOfCSV)},
}

func streamMemory(t trial) ([]float64, error) {
	model := chat.StartModel(streamedPrompt)
	defer model.Close()
	return t.repeat(func() (float64, error) {
		defer t.StopAll()
		metered, meteredErr := t.startMetered(model, "")
		bare, bareErr := t.startGateway(model, servers.Site{})
		if err := errors.Join(meteredErr, bareErr); err != nil {
			return 0, err
		}
		withMeter, meteredErr := metered.memoryForEachStream()
		without, bareErr := bare.memoryForEachStream()
		log.Printf("memory a stream: %.1f KiB against %.1f KiB", withMeter/1024, without/1024)
		return withMeter - without, errors.Join(meteredErr, bareErr, metered.checkUsage())
	})
}

// memoryForEachStream reads the memory while every stream stands still after its first chunk, and then lets them end.
func (g gateway) memoryForEachStream() (float64, error) {
	// What the first calls set up is no stream's own.
	_, warmUpErr := g.client.Load(proxyClients, time.Second)
	before, beforeErr := g.Memory()

	var opened, ended sync.WaitGroup
	opening, measured, errs := make(chan struct{}, proxyClients), make(chan struct{}), make([]error, openStreams)
	for n := range openStreams {
		opening <- struct{}{}
		opened.Add(1)
		isOpen := sync.OnceFunc(func() {
			<-opening
			opened.Done()
		})
		ended.Go(func() {
			defer isOpen()
			errs[n] = g.client.CallWaiting(func() {
				isOpen()
				<-measured
			})
		})
	}
	opened.Wait()
	after, afterErr := g.Memory()
	close(measured)
	ended.Wait()
	return float64(growth(before, after)) / openStreams, errors.Join(warmUpErr, beforeErr, afterErr, cmp.Or(errs...))
}
