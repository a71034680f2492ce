package inprocess

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Client is the address of a request whose address does not matter.
const Client = "127.0.0.1:4000"

var (
	server = new(caddyhttp.Server)
	next   = caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
		w.WriteHeader(http.StatusOK)
		return nil
	})
)

// An Exchange is a request as Caddy hands it to a handler, and the writer of its reply.
type Exchange struct {
	Request *http.Request
	// Status is 200 if the handler passed the request on.
	Status int
	// Err is what the handler returned.
	Err   error
	reply http.Header
}

// NewExchange returns a GET from client, as edit leaves it.
func NewExchange(client string, edit func(*http.Request)) *Exchange {
	r := &http.Request{
		Method: http.MethodGet, URL: &url.URL{Path: "/api/messages"}, RequestURI: "/api/messages",
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Host: "chat.example.com", RemoteAddr: client, Body: http.NoBody,
		Header: http.Header{"Accept": {"*/*"}, "Accept-Encoding": {"gzip"}, "User-Agent": {"bench"}},
	}
	edit(r)
	e := &Exchange{reply: http.Header{"Server": {"Caddy"}}}
	e.Request = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), e, server)
	return e
}

// Serve runs the handler on the request, which cannot be used again.
func (e *Exchange) Serve(handler caddyhttp.MiddlewareHandler) {
	e.Err = handler.ServeHTTP(e, e.Request, next)
}

// ReplyHeader finds a header as a client would, however the handler spelt it.
func (e *Exchange) ReplyHeader(name string) string {
	for key, values := range e.reply {
		if strings.EqualFold(key, name) {
			return strings.Join(values, ",")
		}
	}
	return ""
}

// Header implements http.ResponseWriter.
func (e *Exchange) Header() http.Header { return e.reply }

// WriteHeader implements http.ResponseWriter.
func (e *Exchange) WriteHeader(status int) { e.Status = status }

// Write implements http.ResponseWriter, and drops the body.
func (e *Exchange) Write(body []byte) (int, error) { return len(body), nil }
