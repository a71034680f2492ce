// Package tables keeps the same path routes in Tidepool's table or in Caddy's own config. On both
// sides a route strips its prefix and proxies to the one upstream, and an unknown name gets 404.
package tables

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"runtime"
	"strings"
	"time"

	"tidepool.test/auth/tests/bench/internal/servers"
)

// A Table is a running Caddy and its routes, which are numbered from 0.
type Table struct {
	servers.Managed
	Kind
	upstream string
	size     int
}

// A Kind is a way to keep routes.
type Kind struct {
	site string
	// fill stores the routes below size, in bulk.
	fill func(t *Table, size int) error
	add  func(t *Table, n int) error
}

// Start returns a table of the given size.
func (k Kind) Start(rig *servers.Rig, upstream string, size int) (*Table, error) {
	caddy, err := rig.StartManaged(k.site)
	if err != nil {
		return nil, err
	}
	t := &Table{Managed: caddy, Kind: k, upstream: upstream}
	// The site listens before the load has ended. This call waits for that.
	if err := t.call(http.MethodGet, "/config/", "", http.StatusOK); err != nil {
		return nil, err
	}
	return t, t.Grow(size)
}

// Name is that of route n. Names are scattered over the sort order, as real ones are.
func Name(n int) string { return fmt.Sprintf("ws-%08x", uint32(n)*2654435761) }

// Path leads to route n.
func Path(n int) string { return "/workspace/" + Name(n) + "/api/messages" }

// Grow fills the table up to size.
func (t *Table) Grow(size int) error {
	if err := t.fill(t, size); err != nil {
		return err
	}
	t.size = size
	return errors.Join(t.expect(0, http.StatusOK), t.expect(size-1, http.StatusOK), t.expect(size, http.StatusNotFound))
}

// TimeAdd adds one route, and returns how long the answer took. The route must then work at once.
func (t *Table) TimeAdd() (time.Duration, error) {
	start := time.Now()
	if err := t.add(t, t.size); err != nil {
		return 0, err
	}
	elapsed := time.Since(start)
	t.size++
	return elapsed, t.expect(t.size-1, http.StatusOK)
}

// ResidentBytes is the process's resident memory, the mapped state file included. It leaves out the
// garbage of filling the table, which Go takes minutes to give back.
func (t *Table) ResidentBytes() (int, error) {
	// Pooled buffers outlive one collection.
	for range 2 {
		if err := t.call(http.MethodGet, "/debug/pprof/heap?gc=1", "", http.StatusOK); err != nil {
			return 0, err
		}
	}
	// Go gives memory back all the while, so reading this second can only overstate what is in use.
	stat, statErr := t.Stat()
	answer, err := send(http.MethodGet, t.Admin+"/debug/vars", "", http.StatusOK)
	var vars struct{ Memstats runtime.MemStats }
	if err := errors.Join(statErr, err, json.Unmarshal(answer, &vars)); err != nil {
		return 0, err
	}
	free := int(vars.Memstats.HeapIdle - vars.Memstats.HeapReleased)
	log.Printf("resident with %d routes: %.1f MiB, of which Go has freed %.1f", t.size, float64(stat.ResidentMemory())/(1<<20), float64(free)/(1<<20))
	return stat.ResidentMemory() - free, nil
}

func (t *Table) expect(n, status int) error {
	_, err := send(http.MethodGet, t.Address+Path(n), "", status)
	return err
}

func (t *Table) call(method, path, body string, status int) error {
	_, err := send(method, t.Admin+path, body, status)
	return err
}

var client = http.Client{Timeout: 2 * time.Minute}

func send(method, target, body string, status int) ([]byte, error) {
	request, err := http.NewRequest(method, "http://"+target, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	reply, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	answer, err := io.ReadAll(reply.Body)
	if reply.StatusCode != status {
		err = fmt.Errorf("%s %s got %d, want %d: %s", method, target, reply.StatusCode, status, answer)
	}
	return answer, errors.Join(err, reply.Body.Close())
}
