package cli

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"time"

	"github.com/caddyserver/caddy/v2"

	"tidepool.test/auth/goshim/internal/bridge"
)

var generatedKey = regexp.MustCompile(`tpk_[0-9a-f]{48}`)

// keyRequest is the body of a call that makes or changes a stored key.
type keyRequest struct {
	Name     string   `json:"name,omitempty"`
	Audience []string `json:"audience,omitempty"`
	Scopes   []string `json:"scopes,omitempty"`
	Expires  string   `json:"expires,omitempty"`
	Limit    string   `json:"limit,omitempty"`
	Models   []string `json:"models,omitempty"`
	Grace    string   `json:"grace,omitempty"`
}

func (s *server) storedKeys(query url.Values) ([]bridge.ListedKey, error) {
	var list struct{ Keys []bridge.ListedKey }
	err := s.Call(http.MethodGet, "/keys?"+query.Encode(), nil, &list)
	return list.Keys, err
}

// editStoredKeys does to the stored keys of a name what editKeyFile does to a file's. It takes
// several calls, so it may return a new key beside an error.
func editStoredKeys(server *server, edit bridge.KeyEdit) (string, error) {
	// The name goes into a URL, which Caddy's admin endpoint logs.
	if generatedKey.MatchString(edit.Name) {
		return "", errors.New("that is a key; give its name, which `caddy tidepool keys list` shows")
	}
	if edit.Action == "add" && len(edit.Audience) == 0 {
		return "", errors.New("a stored key needs --aud, as in: keys add ci --aud svc:chat; for a key in a file, give --file")
	}
	existing, err := server.storedKeys(url.Values{"name": {edit.Name}})
	request := keyRequest{Audience: edit.Audience, Scopes: edit.Scopes, Expires: edit.Expires, Limit: edit.Limit, Models: edit.Models, Grace: edit.Grace}
	var made struct{ Key string }
	switch {
	case err != nil:
	case edit.Action == "add" && len(existing) > 0:
		err = fmt.Errorf("the key named %q: there is one already; rotate it, or choose another name", edit.Name)
	case edit.Action == "add":
		request.Name = edit.Name
		err = server.Call(http.MethodPost, "/keys", request, &made)
	case len(existing) == 0:
		err = fmt.Errorf("the key named %q: none is stored; for a key in a file, give --file", edit.Name)
	case edit.Action == "rotate":
		return rotateStoredKeys(server, existing, request)
	default:
		for _, key := range existing {
			err = errors.Join(err, server.Call(http.MethodDelete, "/keys/"+key.ID, nil, nil))
		}
	}
	return made.Key, err
}

// rotateStoredKeys rotates the last of them, and makes the others expire within the grace too.
func rotateStoredKeys(server *server, existing []bridge.ListedKey, request keyRequest) (string, error) {
	grace, err := caddy.ParseDuration(request.Grace)
	if err != nil {
		return "", errors.New("grace: give a duration, such as 24h or 0s")
	}
	last := len(existing) - 1
	var made struct{ Key string }
	if err := server.Call(http.MethodPost, "/keys/"+existing[last].ID+"/rotate", request, &made); err != nil {
		return "", err
	}
	for _, older := range existing[:last] {
		if expires, err := time.Parse(time.RFC3339, older.Expires); err == nil && time.Until(expires) <= grace {
			continue
		}
		if failure := server.Call(http.MethodPatch, "/keys/"+older.ID, keyRequest{Expires: grace.String()}, nil); failure != nil {
			err = errors.Join(err, fmt.Errorf("the older key %s goes on past the grace: %w", older.ID, failure))
		}
	}
	return made.Key, err
}
