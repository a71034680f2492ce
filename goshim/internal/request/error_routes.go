package request

import (
	"errors"
	"net/http"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// runErrorRoutes does what Caddy would have done, with this writer and the request as it is now.
func (g *gate) runErrorRoutes(w http.ResponseWriter, r *http.Request, err error) error {
	status := http.StatusInternalServerError
	if handlerError, ok := errors.AsType[caddyhttp.HandlerError](err); ok && handlerError.StatusCode != 0 {
		status = handlerError.StatusCode
	}
	writeStatus := func(w http.ResponseWriter, _ *http.Request) error {
		w.WriteHeader(status)
		return nil
	}
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		r.Method, r.RemoteAddr, *r.URL = original.Method, original.RemoteAddr, *original.URL
		r.RequestURI = r.URL.RequestURI()
	}
	routes := errorRoutes(r)
	routeErr := routes.Routes.Compile(caddyhttp.HandlerFunc(writeStatus)).ServeHTTP(w, routes.WithError(r, err))
	g.logError(r, status, errors.Join(err, routeErr), routeErr != nil)
	if routeErr != nil {
		w.WriteHeader(status)
	}
	return nil
}

func (g *gate) logError(r *http.Request, status int, err error, isSevere bool) {
	level := zapcore.DebugLevel
	if isSevere {
		level = zapcore.ErrorLevel
	}
	if entry := g.log.Check(level, err.Error()); entry != nil {
		entry.Write(zap.Object("request", caddyhttp.LoggableHTTPRequest{Request: r}), zap.Int("status", status))
	}
}
