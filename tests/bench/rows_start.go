package main

import (
	"errors"
	"log"
	"net/http"
	"time"

	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

var startRows = []row{
	{"Time to the first answer, at a first start (on WASM, with an empty cache)", millis, noTarget,
		twoStarts(func(first, _ float64) float64 { return first })},
	{"The same at a second start, with the cache", millis, perBridge{skip, none},
		twoStarts(func(_, second float64) float64 { return second })},
	{"The second start against the first", timesAtMost, perBridge{skip, 1.0 / 3},
		twoStarts(func(first, second float64) float64 { return second / first })},
}

// twoStarts times a Caddy with no data, and then with what that one left.
func twoStarts(figure func(first, second float64) float64) measure {
	return func(t trial) ([]float64, error) {
		return t.repeat(func() (float64, error) {
			home := t.NewFolder()
			first, firstErr := timeStart(t, home)
			second, secondErr := timeStart(t, home)
			log.Printf("starts: %.0f ms, then %.0f ms", first*1e3, second*1e3)
			return figure(first, second), errors.Join(firstErr, secondErr)
		})
	}
}

func timeStart(t trial, home string) (seconds float64, err error) {
	defer t.StopAll()
	request, began := servers.Request{Token: hs256.Fresh(0)}, time.Now()
	caddy, err := t.StartCaddy(servers.Site{Directives: tidepoolAuth(tokens.Audience, oneLimit) + respond, Home: home, Unpinned: true})
	if err == nil {
		err = caddy.Expect(request, http.StatusOK)
	}
	return time.Since(began).Seconds(), err
}
