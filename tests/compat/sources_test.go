package compat

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

func TestSourcesKeepTheirNamesAndTraffic(t *testing.T) {
	eachReleaseAndBridge(t, "sources", func(t *testing.T, r release, c *harness.Caddy) {
		released := r.answers(t, "sources")
		require.NotEmpty(t, released.Containers)
		startWithEngine(t, c, released.Containers)

		released.checkRoutes(t, c)
		assert.Equal(t, r.gateways(t, "sources").gatewayList, listGateways(t, c))
		released.checkProbes(t, c)
	})
}

// startWithEngine returns once the sources have been read.
func startWithEngine(t *testing.T, c *harness.Caddy, containers []harness.Container) *harness.Engine {
	t.Helper()
	engine := harness.StartEngine(t)
	for _, container := range containers {
		engine.Add(container)
	}
	c.Setenv("ENGINE_URL", "tcp://"+engine.Address)
	start(t, c)

	events := c.Events(t)
	defer events.Close()
	for kind := ""; kind != "synced"; {
		kind, _ = events.Next(t)
	}
	return engine
}
