package keysource

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

const (
	// demandInterval bounds what tokens with made-up kids cost the issuer.
	demandInterval = 5 * time.Second
	firstRetry     = time.Second
	longestRetry   = 30 * time.Second
)

// remote is the state of a source that is a URL.
type remote struct {
	mutex sync.Mutex
	// running is closed when the fetch that is under way ends.
	running    chan struct{}
	demandedAt time.Time
	timer      *time.Timer
	retry      time.Duration
	// quietUntil is as long as the provider has asked to be left alone.
	quietUntil time.Time
	// keySetURL is what the last good discovery document named. The source's loading guards it.
	keySetURL string
}

func (s *Source) checkURL() error {
	parsed, err := url.Parse(s.id.Location)
	if err != nil || parsed.Host == "" || (parsed.Scheme != "https" && parsed.Scheme != "http") {
		return errors.New("give an https:// URL; for a file, use public_key")
	}
	if !isProtected(parsed) {
		s.log().Warn("whoever is on the network path to this URL can swap its keys; use https")
	}
	return nil
}

func (s *Source) keepFetching() { s.fetchOnce(false) }

// Demand fetches the keys now, for a token that none of them fits, and waits for the result.
func (s *Source) Demand(ctx context.Context) {
	// A fetch that was already under way may have left before the issuer rotated.
	for range 2 {
		running, isFresh := s.fetchOnce(true)
		if running == nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-running:
		}
		if isFresh || !s.Health().Healthy {
			return
		}
	}
}

// fetchOnce starts a fetch unless one is under way, and returns the one to wait for, if any.
func (s *Source) fetchOnce(isDemanded bool) (running chan struct{}, isFresh bool) {
	r := &s.remote
	r.mutex.Lock()
	defer r.mutex.Unlock()
	isTooSoon := time.Since(r.demandedAt) < demandInterval || time.Now().Before(r.quietUntil)
	if r.running != nil || s.ctx.Err() != nil || (isDemanded && isTooSoon) {
		return r.running, false
	}
	if isDemanded {
		r.demandedAt = time.Now()
	}
	r.running = make(chan struct{})
	go s.fetchAndSchedule()
	return r.running, true
}

func (s *Source) fetchAndSchedule() {
	var wait time.Duration
	err := s.reporting(func() (err error) {
		s.loading.Lock()
		defer s.loading.Unlock()
		wait, err = s.fetchKeys()
		return err
	})
	asked := s.waitAskedFor(err)
	r := &s.remote
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if err != nil {
		r.retry = min(max(2*r.retry, firstRetry), longestRetry)
		wait, r.quietUntil = max(r.retry, asked), time.Now().Add(asked)
	} else {
		r.retry = 0
	}
	if r.timer != nil {
		r.timer.Stop()
	}
	r.timer = time.AfterFunc(wait, s.keepFetching)
	close(r.running)
	r.running = nil
}

// fetchKeys loads them, and returns how long they are fresh. The caller holds s.loading.
func (s *Source) fetchKeys() (time.Duration, error) {
	if s.id.Kind == JWKS {
		document, freshFor, err := s.fetch(s.id.Location)
		return freshFor, s.load(document, err)
	}
	discoveredFor, discoveryErr := s.discover()
	if s.remote.keySetURL == "" {
		return 0, s.load(nil, discoveryErr)
	}
	// From the last good address even if discovery has failed, so that a withdrawn key still ends.
	document, freshFor, err := s.fetch(s.remote.keySetURL)
	if err != nil {
		err = fmt.Errorf("its key set at %s: %w", Redact(s.remote.keySetURL), err)
	}
	if err = s.load(document, err); discoveryErr != nil {
		return 0, s.load(nil, errors.Join(discoveryErr, err))
	}
	return min(freshFor, discoveredFor), err
}

func (s *Source) discover() (freshFor time.Duration, err error) {
	provider, err := bridge.DescribeProvider(s.id.Location)
	var document []byte
	if err == nil {
		document, freshFor, err = s.fetch(provider.DocumentURL)
	}
	var keySetURL string
	if err == nil {
		keySetURL, err = bridge.ReadDiscovery(s.id.Location, document)
	}
	if err != nil {
		return 0, fmt.Errorf("its discovery document: %w", err)
	}
	s.remote.keySetURL = keySetURL
	return freshFor, nil
}

func (s *Source) waitAskedFor(err error) (wait time.Duration) {
	if refused, ok := errors.AsType[*statusError](err); ok {
		// Without an answer, the usual retries hold.
		wait, _ = bridge.RetryAfter(refused.retryAfter, s.Health().Keys > 0)
	}
	return wait
}
