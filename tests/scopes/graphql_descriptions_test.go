package scopes

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestGraphQLDescriptions(t *testing.T) {
	// Each § is a place for a description.
	documents := map[string]int{
		`§ query Q { me }`:                                   200,
		`§ query { me }`:                                     200,
		`§ query Q { secrets }`:                              403,
		`§ mutation M { stop }`:                              403,
		`§ subscription S { events }`:                        403,
		`query Q { ...F } § fragment F on Query { me }`:      200,
		`§ fragment F on Query { secrets } § query { ...F }`: 403,
		`query Q(§ $a: Int) { me }`:                          200,
		`query Q(§ $a: String = "x" § $b: Int) { me }`:       200,
		`query Q(§ $a: Int = 1, § $b: Int) { secrets }`:      403,
		`§ query A { me } § mutation B { stop }`:             400,
		`§ type Query { me: Int }`:                           400,
	}
	descriptions := []string{
		``,
		`"Finds a user"`,
		`""`,
		`"Über \"me\" } mutation { stop } # \\"`,
		"\"\"\"\n  Finds a \"user\".\n  query Q { secrets }\n\"\"\"",
		`"""Has \""" inside: { me }"""`,
		"# a \"comment\"\n\"Finds a user\" # another\n",
	}
	post := func(t *testing.T, site h.Site, query string) *h.Reply {
		return site.Do(t, http.MethodPost, "/graphql", h.SignedBy(h.SharedKey), h.Body("application/json", h.Object{"query": query}.JSON()))
	}
	block := h.ChatAuthWith("graphql /graphql", "allow query me", "allow mutation stop write")
	suite := h.Suite{Global: h.GlobalSecret}

	suite.Case("change no verdict", block, func(t *testing.T, site h.Site) {
		for document, status := range documents {
			for _, description := range descriptions {
				query := strings.ReplaceAll(document, "§", description)
				assert.Equal(t, status, post(t, site, query).Status, query)
			}
		}
	})

	suite.Case("reach the upstream", block, func(t *testing.T, site h.Site) {
		const query = `"Finds a user" query Q { me }`
		assert.Equal(t, h.Object{"query": query}.JSON(), string(post(t, site, query).Passes().Body))
	})

	suite.Case("stand nowhere else", block, func(t *testing.T, site h.Site) {
		for _, query := range []string{
			`query Q { "a field" me }`, `query Q { me } "nothing"`, `"one" "two" query Q { me }`, `"open query Q { me }`,
		} {
			assert.Equal(t, 400, post(t, site, query).Blocked().Status, query)
		}
	})

	suite.Run(t)
}
