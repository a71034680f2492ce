package redact

import (
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// shownOnRequest are the headers that Caddy's log_credentials is about.
var shownOnRequest = []string{"Authorization", "Proxy-Authorization", "Cookie", "Set-Cookie"}

func fields(all []zapcore.Field) []zapcore.Field {
	safe := make([]zapcore.Field, len(all))
	for index, field := range all {
		switch field.Type {
		case zapcore.StringType:
			field.String = Text(field.String)
		case zapcore.ObjectMarshalerType:
			field.Interface = Object(field.Interface.(zapcore.ObjectMarshaler), true)
		case zapcore.ErrorType:
			field = zap.String(field.Key, Text(field.Interface.(error).Error()))
		}
		safe[index] = field
	}
	return safe
}

// Object returns a stand-in that is safe to log.
func Object(object zapcore.ObjectMarshaler, obeysLogCredentials bool) zapcore.ObjectMarshaler {
	switch loggable := object.(type) {
	case caddyhttp.LoggableHTTPRequest:
		safe, shows := *loggable.Request, obeysLogCredentials && loggable.ShouldLogCredentials
		safe.Header, safe.RequestURI = header(safe.Header, shows), Text(safe.RequestURI)
		return caddyhttp.LoggableHTTPRequest{Request: &safe, ShouldLogCredentials: shows}
	case caddyhttp.LoggableHTTPHeader:
		shows := obeysLogCredentials && loggable.ShouldLogCredentials
		return caddyhttp.LoggableHTTPHeader{Header: header(loggable.Header, shows), ShouldLogCredentials: shows}
	}
	// Such as the variables that FastCGI makes of a request.
	return zapcore.ObjectMarshalerFunc(func(encoder zapcore.ObjectEncoder) error {
		return object.MarshalLogObject(textEncoder{encoder})
	})
}

func header(sent http.Header, showsCredentials bool) http.Header {
	safe := Header(sent)
	for _, name := range shownOnRequest {
		if showsCredentials && sent[name] != nil {
			safe[name] = sent[name]
		}
	}
	return safe
}

type textEncoder struct{ zapcore.ObjectEncoder }

// AddString knows CGI's names for a request's query and headers.
func (e textEncoder) AddString(key, value string) {
	if name, isHeader := strings.CutPrefix(key, "HTTP_"); isHeader {
		value = strings.Join(Header(http.Header{name: {value}})[name], "")
	} else if key == "QUERY_STRING" {
		value = strings.TrimPrefix(Text("?"+value), "?")
	} else {
		value = Text(value)
	}
	e.ObjectEncoder.AddString(key, value)
}
