//go:build slow

package limits

import (
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestAModelClientWaitsOnlyForALimitThatSoonHasRoom(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.KeyFile("sk_partner"))
		c.Start(t, h.Config(
			h.Service("PORT_MONTH", h.Auth("api_keys keys.json", "limit month 1/30d")),
			h.Service("PORT_SECONDS", h.Auth("api_keys keys.json", "limit seconds 1/2s"))))
		for port, outcome := range map[string]string{"PORT_MONTH": "RateLimitError after 0 retries", "PORT_SECONDS": "answered"} {
			command := exec.Command(h.Python(t), "testdata/retry.py", "http://"+c.SiteOn(port).Address, "sk_partner")
			command.Env = []string{"HOME=" + c.Path("home")}
			client := h.StartProcess(t, command)
			client.AwaitOutput(t, "first: answered")
			client.AwaitOutput(t, "second: ")
			assert.Contains(t, client.Output(), "second: "+outcome)
		}
	})
}
