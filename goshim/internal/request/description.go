package request

import (
	"fmt"

	"tidepool.test/auth/goshim/internal/position"
)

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
