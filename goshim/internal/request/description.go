package request

import (
	"encoding/json"
	"fmt"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/position"
	"tidepool.test/auth/goshim/internal/redact"
)

// Description is what the core says that a host must know about a gate.
type Description struct {
	Headers         []string          `json:"headers"`
	Placeholders    []string          `json:"placeholders"`
	Claims          []string          `json:"claims"`
	ClaimHeaders    []string          `json:"claim_headers"`
	Limits          LimitDefinitions  `json:"limits"`
	ReadsRouteName  bool              `json:"reads_route_name"`
	ReadsOrigin     bool              `json:"reads_origin"`
	NeedsOwnOrigin  bool              `json:"needs_own_origin"`
	KeepsCredential bool              `json:"keeps_credential"`
	Cookies         []json.RawMessage `json:"cookies"`
	ReplyHeaders    []string          `json:"reply_headers"`
	Redact          redact.Names      `json:"redact"`
}

// Describe runs one of the core's describe commands, which also checks the directive's options.
func Describe(command string, options any) (d Description, err error) {
	err = bridge.Run(bridge.Command{Name: command, Args: options}, &d)
	return d, position.AddToCoreError(err)
}

// LimitDefinitions holds each name in a config to one definition.
type LimitDefinitions map[string]string

// Add fails if a name has another definition already.
func (known LimitDefinitions) Add(more LimitDefinitions) error {
	for name, definition := range more {
		if earlier, ok := known[name]; ok && earlier != definition {
			return position.Add("limit", name, fmt.Errorf(
				"limit %s has two different definitions; one name is one set of counters, so make them the same or rename one", name))
		}
		known[name] = definition
	}
	return nil
}
