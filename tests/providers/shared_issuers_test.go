package providers

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// Anyone can get a token from these, for any audience.
const (
	github = "https://token.actions.githubusercontent.com"
	gitlab = "https://gitlab.com"
	google = "https://accounts.google.com"
)

// fromFile trusts an issuer with keys that need no fetch.
func fromFile(issuer string) string {
	return "issuer " + issuer + " {\npublic_key key.pem\n}"
}

func withGlobal(option string, sites ...string) string {
	return h.Global(option) + strings.Join(sites, "")
}

// These configs name the providers' own addresses, so they are never started.
func TestSharedIssuersFailValidate(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		for _, each := range []struct{ trust, claim string }{
			{"oidc " + github, "repository"},
			{"oidc " + gitlab, "_id"},
			{"oidc " + google, "hd"},
			{"jwks " + github + "/.well-known/jwks", "repository"},
			{"jwks " + gitlab + "/oauth/discovery/keys", "_id"},
			{"jwks https://www.googleapis.com/oauth2/v3/certs", "hd"},
		} {
			t.Run(each.trust, func(t *testing.T) {
				complaint := c.Validate(t, h.Config(site("PORT", "audience api", each.trust))).Complaint()
				assert.Contains(t, complaint, "require_claim")
				assert.Contains(t, complaint, each.claim)
			})
		}
		c.Validate(t, h.Config(
			site("PORT_GITHUB", "audience api", "oidc "+github, "require_claim repository_id 1"),
			site("PORT_GITLAB", "audience api", "oidc "+gitlab, "require_claim project_id 1"),
			site("PORT_GOOGLE", "audience api", "oidc "+google, "require_claim hd example.test"),
			site("PORT_OWN", "audience api", "oidc https://gitlab.example.test"),
		)).Succeeds()
	})
}

func TestSharedIssuersNeedARuleThatNamesAnOwner(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "key.pem", key.PEM())
		c.Start(t, h.Config())
		block := func(lines ...string) string { return site("PORT", append(lines, "audience api")...) }

		for name, refused := range map[string]string{
			"GitHub":                       h.Config(block(fromFile(github))),
			"GitLab":                       h.Config(block(fromFile(gitlab))),
			"Google":                       h.Config(block(fromFile(google))),
			"Google's older name":          h.Config(block(fromFile("accounts.google.com"))),
			"a plain issuer line":          h.Config(block("issuer "+github, "public_key key.pem")),
			"the second of two":            h.Config(block("issuer https://id.example.test", "issuer "+gitlab, "public_key key.pem")),
			"a global issuer":              withGlobal(fromFile(github), block()),
			"a rule in another block":      withGlobal(fromFile(github), block(), site("PORT_OTHER", "audience api", "require_claim repository_id 1")),
			"a scope":                      h.Config(block(fromFile(github), "require_scope deploy")),
			"any repository's branch":      h.Config(block(fromFile(github), "require_claim ref refs/heads/main")),
			"any project's branch":         h.Config(block(fromFile(gitlab), "require_claim ref_protected true")),
			"any verified address":         h.Config(block(fromFile(google), "require_claim email_verified true")),
			"the audience again":           h.Config(block(fromFile(github), "require_claim aud api")),
			"a prefix that all have":       h.Config(block(fromFile(github), "require_claim_prefix sub repo:")),
			"the start of a name":          h.Config(block(fromFile(github), "require_claim_prefix sub repo:acme")),
			"the start of an address":      h.Config(block(fromFile(google), "require_claim_prefix email alice@")),
			"a workflow that all may call": h.Config(block(fromFile(github), "require_claim job_workflow_ref acme/app/ci.yml@main")),
			"GitLab's prefix for all":      h.Config(block(fromFile(gitlab), "require_claim_prefix sub project_path:")),
			"every repository's issuer":    h.Config(block(fromFile(github), "require_claim iss "+github)),
		} {
			assert.ErrorContains(t, c.TryReload(t, refused), "require_claim", name)
		}

		for _, each := range []struct{ issuer, rule, claim, own, strangers string }{
			{github, "require_claim repository_id 1", "repository_id", "1", "2"},
			{github, "require_claim repository acme/app", "repository", "acme/app", "mallory/app"},
			{github, "require_claim repository_owner acme", "repository_owner", "acme", "mallory"},
			{github, "require_claim_prefix sub repo:acme/", "sub", "repo:acme/app:ref:main", "repo:mallory/app:ref:main"},
			{gitlab, "require_claim namespace_id 1", "namespace_id", "1", "2"},
			{gitlab, "require_claim project_path acme/app", "project_path", "acme/app", "mallory/app"},
			{google, "require_claim hd example.test", "hd", "example.test", "other.test"},
			{google, "require_claim email alice@example.test", "email", "alice@example.test", "mallory@example.test"},
		} {
			t.Run(each.rule, func(t *testing.T) {
				c.Reload(t, h.Config(block(fromFile(each.issuer), each.rule)))
				c.Site().Get(t, "/", h.Bearer(key.Sign(issuedBy(each.issuer).With(each.claim, each.own)))).Passes()
				c.Site().Get(t, "/", h.Bearer(key.Sign(issuedBy(each.issuer).With(each.claim, each.strangers)))).Refused(403, "claim_mismatch")
			})
		}

		t.Run("every Google account, if the config says so", func(t *testing.T) {
			c.Reload(t, h.Config(block(fromFile(google), "require_claim iss "+google)))
			c.Site().Get(t, "/", h.Bearer(key.Sign(issuedBy(google)))).Passes()
		})

		t.Run("blocks that take no token of a global issuer need no rule", func(t *testing.T) {
			c.WriteFile(t, "keys.json", `{"sk_ci":{"name":"ci"}}`)
			c.Reload(t, withGlobal(fromFile(github), block(fromFile("https://id.example.test")), site("PORT_KEYS", "api_keys keys.json")))
			for _, port := range []string{"PORT", "PORT_KEYS"} {
				c.SiteOn(port).Get(t, "/", h.Bearer(key.Sign(issuedBy(github)))).Blocked().Is(401)
			}
		})
	})
}

// The call has no claim rules, so it cannot tell a stranger's workflow from the operator's.
func TestEdgeVerifyTakesNoSharedIssuer(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const own = "https://id.example.test"
		c.WriteFile(t, "key.pem", key.PEM())
		c.Start(t, withGlobal(strings.Join([]string{fromFile(github), fromFile(gitlab), fromFile(google), fromFile(own)}, "\n"),
			fmt.Sprintf("http://:{$PORT} {\ntidepool_api {\nadmin_token %s\n}\n}\n", "the-admin-bearer-of-the-tests-0123456789")))
		for issuer, status := range map[string]int{github: 401, gitlab: 401, google: 401, own: 200} {
			token := key.Sign(h.Claims("mallory", "svc:chat").With("iss", issuer))
			assert.Equal(t, status, c.Site().Get(t, "/edge/verify?service=chat", h.Bearer(token)).Status, issuer)
		}
	})
}
