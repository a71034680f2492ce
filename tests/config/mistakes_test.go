package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// here marks the line that the error must point to.
const here = " # here"

type mistake struct {
	name, caddyfile string
	hint            string // what the message must name for the operator to fix it
}

func inSite(lines ...string) string { return h.OneSite(h.GlobalSecret, strings.Join(lines, "\n")) }
func inGlobal(line string) string   { return h.OneSite("tidepool {\n"+line+"\n}", h.ChatAuth) }

var mistakes = []mistake{
	{"unknown option", h.GuardedChat("audiense svc:chat" + here), "audiense"},
	{"unknown inline option", inSite("tidepool_auth svc:chat" + here), "audience"},
	{"audience without a value", inSite("tidepool_auth audience" + here), "audience"},
	{"a block that accepts nothing", inSite("tidepool_auth" + here), "audience"},
	{"keys but no audience", inSite("tidepool_auth {"+here, "public_key good.pem", "}"), "audience"},
	{"empty secret", h.GuardedChat(`secret ""` + here), "empty"},
	{"PEM as a secret", h.GuardedChat("secret `" + strings.ReplaceAll(p256Key.PEM(), "\n", " ") + "`" + here), "public_key"},
	{"bad base64", h.GuardedChat("secret_base64 not*base64" + here), "base64"},
	{"derived secret without a label", h.GuardedChat("secret_derived text" + here), "LABEL"},
	{"bad leeway", h.GuardedChat("leeway soon" + here), "soon"},
	{"negative leeway", h.GuardedChat("leeway -5s" + here), "leeway"},
	{"unknown source", h.GuardedChat("from body" + here), "bearer"},
	{"source without a name", h.GuardedChat("from header" + here), "name"},
	{"claim without a name", h.GuardedChat("claim role" + here), "NAME"},
	{"require_claim without a value", h.GuardedChat("require_claim role" + here), "VALUE"},
	{"relative public path", h.GuardedChat("public health" + here), "health"},
	{"star inside a public path", h.GuardedChat("public /a/*/b" + here), "/a/*/b"},
	{"argument to a flag", h.GuardedChat("keep_credential no" + here), "keep_credential"},
	{"rate without a period", h.GuardedChat("limit chat 300" + here), "/m"},
	{"unknown period", h.GuardedChat("limit chat 300/fortnight" + here), "fortnight"},
	{"zero rate", h.GuardedChat("limit chat 0/m" + here), "0/m"},
	{"zero burst", h.GuardedChat("limit chat 1/m burst 0" + here), "burst"},
	{"misspelt key", h.GuardedChat("limit chat 1/m by usr" + here), "user"},
	{"limit without a name", inSite("tidepool_limit 300/m" + here), "NAME"},
	{"unknown limit option", inSite("tidepool_limit chat 1/m gentle" + here), "[soft]"},
	{"two definitions of a limit", h.GuardedChat("limit chat 1/m", "limit chat 2/m"+here), "chat"},
	{"two definitions in two directives", inSite(h.ChatAuthWith("limit chat 1/m"), "tidepool_limit chat 1/m by ip"+here), "chat"},
	{"bad limit_failures", h.GuardedChat("limit_failures often" + here), "often"},
	{"unknown global option", inGlobal("secrets x" + here), "secrets"},
	{"unknown header style", inGlobal("limit_headers draft-7" + here), "draft-10"},
	{"bad max_ttl", inGlobal("max_ttl forever" + here), "forever"},
	{"zero max_limit_keys", inGlobal("max_limit_keys 0" + here), "max_limit_keys"},
	{"unknown log format", inSite("log {", "format tidepool xml"+here, "}"), "console"},

	// These lie outside the Caddyfile, so the message names the variable or the file.
	{"unset secret variable", h.GuardedChat("secret {env.UNSET}"), "UNSET"},
	{"unset global secret variable", inGlobal("secret {env.UNSET}"), "UNSET"},
	{"unset variable to derive from", h.GuardedChat("secret_derived {env.UNSET} label"), "UNSET"},
	{"missing secret file", h.GuardedChat("secret {file.absent}"), "absent"},
	{"blank secret file", h.GuardedChat("secret {file.blank}"), "blank"},
	{"PEM file as a secret", h.GuardedChat("secret {file.good.pem}"), "public_key"},
	{"missing key file", h.GuardedChat("public_key absent.pem"), "absent.pem"},
	{"key file with no key", h.GuardedChat("public_key blank"), "blank"},
	{"private key file", h.GuardedChat("public_key private.pem"), "private.pem"},
	{"RSA key of 1024 bits", h.GuardedChat("public_key weak.pem"), "2048"},
	{"short Ed25519 key", h.GuardedChat("public_key short.jwk"), "short.jwk"},
	{"key set with no usable key", h.GuardedChat("public_key unusable.json"), "unusable.json"},
}

func writeKeyFiles(t *testing.T, c *h.Caddy) {
	c.WriteFile(t, "blank", "\n")
	c.WriteFile(t, "good.pem", p256Key.PEM())
	c.WriteFile(t, "private.pem", p256Key.PrivatePEM())
	c.WriteFile(t, "weak.pem", h.NewRSA(1024).PEM())
	c.WriteFile(t, "short.jwk", ed25519Key.JWK().With("x", "AAAA").JSON())
	c.WriteFile(t, "unusable.json", h.KeySet(p256Key.JWK().With("use", "enc")))
}

func (m mistake) assertExplainedBy(t *testing.T, c *h.Caddy, message string) {
	t.Helper()
	assert.Contains(t, message, m.hint)
	assert.NotContains(t, message, h.Secret)
	if before, _, marked := strings.Cut(c.Render(m.caddyfile), here); marked {
		assert.Regexp(t, fmt.Sprintf(`Caddyfile:%d\b`, strings.Count(before, "\n")+1), message)
	}
}

func TestMistakesFailValidate(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		writeKeyFiles(t, c)
		c.Validate(t, h.GuardedChat("public_key good.pem", "limit chat 1/m")).Succeeds()

		for _, each := range mistakes {
			t.Run(each.name, func(t *testing.T) {
				each.assertExplainedBy(t, c, c.Validate(t, each.caddyfile).Complaint())
			})
		}
	})
}

func TestMistakesFailAReload(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		writeKeyFiles(t, c)
		c.Start(t, h.GuardedChat())

		for _, each := range mistakes {
			t.Run(each.name, func(t *testing.T) {
				err := c.TryReload(t, each.caddyfile)
				if !assert.Error(t, err) {
					c.Reload(t, h.GuardedChat())
					return
				}
				each.assertExplainedBy(t, c, err.Error())
				c.Site().Get(t, "/", h.Signed(h.Chat("alice"))).Passes()
			})
		}
	})
}
