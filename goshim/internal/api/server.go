// Package api is the HTTP API, for Caddy's admin endpoint and for tidepool_api.
package api

import (
	"bytes"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/request"
	"tidepool.test/auth/goshim/internal/routesource"
	"tidepool.test/auth/goshim/internal/upstream"
)

const maxBodyBytes = 1 << 20

// Server answers for one config.
type Server struct {
	Edge      *request.Edge
	Sources   *routesource.Sources
	Upstreams *upstream.Rules
	// EnsureSecret generates the secret that minting needs, if the config names none.
	EnsureSecret func() error

	MaxPorts int
	// PortRange is nil, or the option's JSON.
	PortRange json.RawMessage
	PublicURL string
	// Stopped is closed when the config stops.
	Stopped <-chan struct{}
}

// Finder returns the server that is to answer, once it is ready to.
type Finder func() (*Server, error)

// call is one request to the API.
type call struct {
	*http.Request
	body  []byte
	reply http.Header
}

// isSet reads a switch in the query.
func (c call) isSet(name string) bool {
	query := c.URL.Query()
	return query.Has(name) && !slices.Contains([]string{"false", "0"}, strings.ToLower(query.Get(name)))
}

// endpoint returns a status and a body, which is nil, an *eventStream, a listing, a download or a value for JSON.
type endpoint func(*Server, call) (int, any, error)

// endpoints is the whole API. A {variable} in a path stands for one segment.
var endpoints = map[string]map[string]endpoint{
	"/tokens/mint":                       {http.MethodPost: mintWith(bridge.Mint)},
	"/tokens/route":                      {http.MethodPost: mintWith(bridge.MintForRoute)},
	"/tokens/explain":                    {http.MethodPost: (*Server).explain},
	"/revocations":                       {http.MethodGet: (*Server).listRevocations, http.MethodPost: (*Server).revoke, http.MethodDelete: (*Server).withdraw},
	"/keys/usage":                        {http.MethodGet: (*Server).keyUsage},
	"/usage":                             {http.MethodGet: (*Server).usage},
	"/callers/{who}/limits/{name}":       {http.MethodPut: changeOwnAmount("put"), http.MethodDelete: changeOwnAmount("delete")},
	"/callers/{who}/limits/{name}/reset": {http.MethodPost: changeOwnAmount("reset")},
	"/keys":                              {http.MethodGet: (*Server).listKeys, http.MethodPost: (*Server).createKey},
	"/keys/{id}":                         {http.MethodGet: (*Server).getKey, http.MethodPatch: (*Server).patchKey, http.MethodDelete: (*Server).deleteKey},
	"/routes":                            {http.MethodGet: (*Server).listRoutes, http.MethodPost: changeRoute(bridge.CreateRoute)},
	"/routes/{name}": {
		http.MethodGet: (*Server).getRoute, http.MethodPut: changeRoute(bridge.PutRoute), http.MethodDelete: changeRoute(bridge.DeleteRoute),
	},
	"/routes/{name}/ports/{port}": {http.MethodPut: changeRoute(bridge.PutPort), http.MethodDelete: changeRoute(bridge.DeletePort)},
	"/routes/{name}/port_block":   {http.MethodPut: changeRoute(bridge.PutBlock), http.MethodDelete: changeRoute(bridge.DeleteBlock)},
	"/routes/{name}/shares": {
		http.MethodPut: changeRoute(bridge.PutShares), http.MethodPost: changeRoute(bridge.Share), http.MethodDelete: (*Server).unshare,
	},
	"/keys/{id}/rotate":           {http.MethodPost: (*Server).rotateKey},
	"/imports":                    {http.MethodPost: (*Server).importRoutes},
	"/events":                     {http.MethodGet: (*Server).events},
	"/gateways":                   {http.MethodGet: (*Server).listGateways},
	"/gateways/{gateway}":         {http.MethodPut: changeGateway(false), http.MethodDelete: changeGateway(true)},
	"/gateways/{gateway}/traffic": {http.MethodPost: (*Server).addGatewayTraffic},
	"/services/{name}/endpoint":   {http.MethodGet: (*Server).serviceEndpoint},
	"/ingress/status":             {http.MethodGet: (*Server).ingressStatus},
	"/status":                     {http.MethodGet: (*Server).status},
}

// ServeHTTP implements http.Handler.
func (find Finder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	status, body, err := find.answer(w, r)
	if err != nil {
		writeError(w, err)
	} else if stream, ok := body.(*eventStream); ok {
		stream.serve(w, r)
	} else if list, ok := body.(listing); ok {
		list.serve(w)
	} else if file, ok := body.(download); ok {
		file.serve(w)
	} else if body == nil {
		w.WriteHeader(status)
	} else {
		writeJSON(w, status, encodeJSON(body))
	}
}

func (find Finder) answer(w http.ResponseWriter, r *http.Request) (int, any, error) {
	methods := findEndpoint(r)
	if methods == nil {
		return 0, nil, apiError(http.StatusNotFound, "not_found", "the API has no such path")
	}
	handle := methods[r.Method]
	if r.Method == http.MethodHead {
		handle = methods[http.MethodGet]
	}
	if handle == nil {
		allowed := strings.Join(slices.Sorted(maps.Keys(methods)), ", ")
		w.Header().Set("Allow", allowed)
		return 0, nil, apiError(http.StatusMethodNotAllowed, "method_not_allowed", "this path takes "+allowed)
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxBodyBytes+1))
	if len(body) > maxBodyBytes {
		return 0, nil, apiError(http.StatusRequestEntityTooLarge, "too_large", "the body is over 1 MiB")
	} else if err != nil {
		return 0, nil, apiError(http.StatusBadRequest, "bad_request", "the body could not be read: "+err.Error())
	}
	s, err := find()
	if err != nil {
		return 0, nil, err
	}
	return handle(s, call{r, body, w.Header()})
}

// findEndpoint also sets the request's path values. http.ServeMux would answer an odd path with a
// redirect, and an unknown one in plain text.
func findEndpoint(r *http.Request) map[string]endpoint {
	sent := strings.Split(r.URL.EscapedPath(), "/")
	for index, segment := range sent {
		sent[index], _ = url.PathUnescape(segment)
	}
	isVariable := func(segment string) bool { return strings.HasPrefix(segment, "{") }
	// Sorted, so that /keys/usage comes before /keys/{id}.
	for _, pattern := range slices.Sorted(maps.Keys(endpoints)) {
		segments := strings.Split(pattern, "/")
		if !slices.EqualFunc(segments, sent, func(own, sent string) bool { return own == sent || (isVariable(own) && sent != "") }) {
			continue
		}
		for index, segment := range segments {
			if isVariable(segment) {
				r.SetPathValue(strings.Trim(segment, "{}"), sent[index])
			}
		}
		return endpoints[pattern]
	}
	return nil
}

func apiError(status int, code, message string) error {
	return &bridge.Error{Status: status, Code: code, Message: message}
}

// writeError takes an error that is not the caller's mistake for one of the disk or the network.
func writeError(w http.ResponseWriter, err error) {
	status, code := http.StatusServiceUnavailable, "unavailable"
	if mistake, ok := err.(*bridge.Error); ok {
		status, code = mistake.Status, mistake.Code
	}
	writeJSON(w, status, encodeJSON(map[string]any{"error": map[string]string{"code": code, "message": err.Error()}}))
}

func encodeJSON(value any) []byte {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	// The API's own types always encode.
	_ = encoder.Encode(value)
	return encoded.Bytes()
}

func writeJSON(w http.ResponseWriter, status int, body []byte) {
	setJSONHeaders(w)
	w.WriteHeader(status)
	_, _ = w.Write(body)
}

func setJSONHeaders(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
}
