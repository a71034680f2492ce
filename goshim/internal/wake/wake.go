// Package wake asks a control plane to start a route that does not answer, and tells the requests
// that wait for it when it does.
package wake

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store"
)

const (
	maxWaiting    = 1000
	probeInterval = 50 * time.Millisecond
	// An address with nothing behind it may swallow the first packet, whose repeat would come late.
	probeTimeout = time.Second
)

// The reasons why a wait ends, besides a refusal by the URL.
var (
	ErrGone    = errors.New("the route is gone")
	ErrTooMany = errors.New("1000 requests are waiting for it already")
)

// Waker is one wake option.
type Waker struct {
	URL     string
	Timeout time.Duration
	// Answers dials the address to which a route's name and port lead.
	Answers func(ctx context.Context, name, port, address string) bool
}

// Check fails for a URL that cannot be called. Its errors never quote the URL, which may hold a secret.
func Check(address string) error {
	parsed, err := url.Parse(address)
	if err != nil || (parsed.Scheme != "http" && parsed.Scheme != "https") || parsed.Hostname() == "" {
		return errors.New("give an http or https URL, such as http://127.0.0.1:9000/wake")
	}
	return nil
}

// waiting has an entry for each route that requests wait for. It is process-wide, so that the
// proxies of several sites and configs share one call.
var waiting = struct {
	// mutex guards each queue's fields too.
	mutex  sync.Mutex
	queues map[queueKey]*queue
}{queues: map[queueKey]*queue{}}

type queueKey struct {
	table     *store.Store
	url, name string
	created   int64
}

// queue is the requests that wait for one route.
type queue struct {
	count int
	ports map[string]*Wait
	// calledAt is the time of the last call, and hasWoken says that the route has been awake since.
	calledAt time.Time
	hasWoken bool
}

// Wait is shared by the requests that wait for one port of a route.
type Wait struct {
	// Done is closed when the port answers or never will. Err then says which.
	Done chan struct{}
	Err  error

	count int
	stop  context.CancelFunc
}

// Join adds a request to those that wait for a route, whose target it has found as given. The
// request must call leave when it stops waiting. One that wasHeld has had its call.
func (w *Waker) Join(table *store.Store, to bridge.Destination, target bridge.Target, wasHeld bool) (wait *Wait, leave func(), err error) {
	name, port := to.Name, to.Port
	waiting.mutex.Lock()
	defer waiting.mutex.Unlock()
	key := queueKey{table, w.URL, name, to.Created}
	q := waiting.queues[key]
	if q == nil {
		q = &queue{ports: map[string]*Wait{}}
		waiting.queues[key] = q
	}
	if q.count >= maxWaiting {
		return nil, nil, ErrTooMany
	}
	if wait = q.ports[port]; wait == nil {
		ctx, stop := context.WithCancel(context.Background())
		wait = &Wait{Done: make(chan struct{}), stop: stop}
		q.ports[port] = wait
		go w.probe(ctx, key, port, q, wait)
	}
	// Requests that keep coming must not keep an old call from being repeated.
	isDue := time.Since(q.calledAt) > w.Timeout || (target.Asleep && q.hasWoken)
	if isDue && (target.Asleep || !wasHeld) {
		q.calledAt, q.hasWoken = time.Now(), false
		go w.call(name, target, q)
	}
	q.count++
	wait.count++
	return wait, func() {
		waiting.mutex.Lock()
		defer waiting.mutex.Unlock()
		if wait.count--; wait.count == 0 {
			q.end(port, wait, context.Canceled)
		}
		if q.count--; q.count == 0 {
			delete(waiting.queues, key)
		}
	}, nil
}

// end needs the mutex. It does nothing for a wait that has ended.
func (q *queue) end(port string, wait *Wait, err error) {
	if q.ports[port] == wait {
		delete(q.ports, port)
		wait.Err = err
		wait.stop()
		close(wait.Done)
	}
}

// probe dials for all who wait, wherever the table then leads.
func (w *Waker) probe(ctx context.Context, key queueKey, port string, q *queue, wait *Wait) {
	for ticker := time.NewTicker(probeInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		target := key.table.Routes.Review(bridge.Destination{Name: key.name, Port: port, Created: key.created}).Target
		isGone := target == nil || key.table.IsAbandoned()
		isAwake := !isGone && !target.Asleep
		answers := isAwake && w.answers(ctx, key.name, port, target.Upstream)

		waiting.mutex.Lock()
		q.hasWoken = q.hasWoken || isAwake
		if isGone {
			q.end(port, wait, ErrGone)
		} else if answers {
			q.end(port, wait, nil)
		}
		waiting.mutex.Unlock()
	}
}

func (w *Waker) answers(ctx context.Context, name, port, address string) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return w.Answers(ctx, name, port, address)
}

// call ends every wait if the URL refuses.
func (w *Waker) call(name string, target bridge.Target, q *queue) {
	err := w.post(name, target)
	if err == nil {
		return
	}
	waiting.mutex.Lock()
	defer waiting.mutex.Unlock()
	q.calledAt = time.Time{}
	for port, wait := range q.ports {
		q.end(port, wait, err)
	}
}

// client keeps no connection, which could go stale between two rare calls.
var client = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

func (w *Waker) post(name string, target bridge.Target) error {
	_, portText, _ := net.SplitHostPort(target.Upstream)
	port, _ := strconv.Atoi(portText)
	body, err := json.Marshal(map[string]any{"name": name, "port": port})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), w.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.URL, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	reply, err := client.Do(request)
	if errors.Is(err, context.DeadlineExceeded) {
		// The requests of that time have given up by themselves, and later ones have made a call of their own.
		return nil
	} else if failure, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("the wake URL cannot be reached: %w", failure.Err)
	}
	_ = reply.Body.Close()
	if reply.StatusCode/100 != 2 {
		return fmt.Errorf("the wake URL answered %d", reply.StatusCode)
	}
	return nil
}
