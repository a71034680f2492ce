package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"tidepool.test/auth/tests/bench/internal/chat"
	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

// No key reaches the rate or the quota.
const meteringAuth = `tidepool_auth {
	api_keys %s
	meter llm
	limit tpm 100000000/m tokens
	quota monthly 1000000000/month tokens
}
`

// A gateway is a Caddy before a model, and its client.
type gateway struct {
	*servers.Caddy
	client *chat.Client
	model  *chat.Model
}

func apiKeys() []string {
	keys := make([]string, tokens.Users)
	for n := range keys {
		keys[n] = fmt.Sprintf("sk_%040d", n)
	}
	return keys
}

// meteringBlock writes the key file, in which each key has a name of its own.
func (t trial) meteringBlock() (string, error) {
	file, entries := t.NewFolder()+".json", map[string]any{}
	for n, key := range apiKeys() {
		entries[key] = map[string]string{"name": fmt.Sprint("customer-", n)}
	}
	content, err := json.Marshal(entries)
	return fmt.Sprintf(meteringAuth, file), errors.Join(err, os.WriteFile(file, content, 0o600))
}

// startMetered returns a gateway that has passed a good key, and refused bad ones.
func (t trial) startMetered(model *chat.Model, global string) (gateway, error) {
	block, err := t.meteringBlock()
	if err != nil {
		return gateway{}, err
	}
	g, err := t.startGateway(model, servers.Site{Global: global, Directives: block})
	if err != nil {
		return gateway{}, err
	}
	return g, g.client.CheckGuard()
}

// startGateway adds reverse_proxy to the site.
func (t trial) startGateway(model *chat.Model, site servers.Site) (gateway, error) {
	site.Directives += "reverse_proxy " + model.Address
	caddy, err := t.StartCaddy(site)
	if err != nil {
		return gateway{}, err
	}
	return gateway{caddy, model.Through(caddy.Address, apiKeys()), model}, nil
}

// usage is a row of /usage, or the sum of some.
type usage struct {
	Requests  int `json:"requests"`
	Input     int `json:"input_tokens"`
	Output    int `json:"output_tokens"`
	Estimated int `json:"estimated_tokens"`
}

func (u *usage) add(other usage) {
	*u = usage{u.Requests + other.Requests, u.Input + other.Input, u.Output + other.Output, u.Estimated + other.Estimated}
}

func usagePath(from, to time.Time) string {
	return fmt.Sprintf("/tidepool/usage?from=%s&to=%s", from.UTC().Format(time.DateOnly), to.UTC().Format(time.DateOnly))
}

func sumOfJSON(answer []byte) (rows int, sum usage, err error) {
	var all struct{ Usage []usage }
	err = json.Unmarshal(answer, &all)
	for _, row := range all.Usage {
		sum.add(row)
	}
	return len(all.Usage), sum, err
}

// checkUsage fails unless /usage comes to just what the model has reported. A meter that read nothing would be fast.
func (g gateway) checkUsage() error {
	calls := g.client.Calls()
	want := usage{Requests: calls, Input: calls * g.model.InputTokens(), Output: calls * g.model.OutputTokens()}
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(100 * time.Millisecond) {
		answer, err := g.Get(usagePath(time.Now().Add(-day), time.Now()))
		if err != nil {
			return err
		}
		_, got, err := sumOfJSON(answer)
		if err != nil || got == want {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("/usage has %+v, want %+v", got, want)
		}
	}
}
