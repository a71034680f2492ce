package api

import (
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/request"
)

const servicePlaceholder = "tidepool.service"

// VerifierAudience is the audience that a Site's Verifier must ask for.
const VerifierAudience = "svc:{" + servicePlaceholder + "}"

// Site is the API at a site's root, behind a bearer, and /edge/verify beside it.
type Site struct {
	Find Finder
	// Admin guards the API, and Verifier judges the tokens that /edge/verify is asked about.
	Admin, Verifier caddyhttp.MiddlewareHandler
}

// ServeHTTP implements caddyhttp.Handler.
func (s Site) ServeHTTP(w http.ResponseWriter, r *http.Request) error {
	// Programs read these refusals, so they never go to the listener's error pages.
	request.RefuseInPlace(r)
	if r.URL.Path == "/edge/verify" {
		return s.verify(w, r)
	}
	return s.Admin.ServeHTTP(w, r, caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		s.Find.ServeHTTP(w, r)
		return nil
	}))
}

// verify answers another proxy's forward_auth.
func (s Site) verify(w http.ResponseWriter, r *http.Request) error {
	services := r.URL.Query()["service"]
	if len(services) != 1 || services[0] == "" {
		writeError(w, apiError(http.StatusBadRequest, "bad_request", "service: name it once, as in /edge/verify?service=chat"))
		return nil
	}
	r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer).Set(servicePlaceholder, services[0])
	_, query, _ := strings.Cut(r.Header.Get("X-Forwarded-Uri"), "?")
	request.OfferQuery(r, query)
	return s.Verifier.ServeHTTP(w, r, caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		// Empty ones too, so that the proxy overwrites its client's own copy.
		for _, name := range []string{"X-Authenticated-User", "X-Authenticated-Scopes", "X-Authenticated-Method", "X-Key-Name", "X-Key-Scopes"} {
			w.Header().Set(name, r.Header.Get(name))
		}
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusOK)
		return nil
	}))
}
