package tidepool

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/logging"
	"go.uber.org/zap/buffer"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/option"
	"tidepool.test/auth/goshim/internal/redact"
)

// LogFormat is a log encoder that keeps all credentials out of its log, even under log_credentials
// or in a config that has no Tidepool directive.
type LogFormat struct {
	// The encoder that it wraps: json or console. Default: console on a terminal, otherwise json.
	Style string `json:"style,omitempty"`

	zapcore.Encoder `json:"-"`
	ctx             caddy.Context
}

// formatted holds the Done channel of each config that has a LogFormat. Logs are set up before
// any app is, so they cannot tell the app themselves.
var formatted sync.Map

// CaddyModule returns the Caddy module information.
func (*LogFormat) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.logging.encoders.tidepool", New: func() caddy.Module { return new(LogFormat) }}
}

// Provision implements caddy.Provisioner.
func (f *LogFormat) Provision(ctx caddy.Context) error {
	f.ctx = ctx
	formatted.Store(ctx.Done(), true)
	if err := redact.Learn(bridge.RedactorSpec{}); err != nil {
		return err
	}
	return f.wrap(f.Style)
}

// Cleanup implements caddy.CleanerUpper.
func (f *LogFormat) Cleanup() error {
	formatted.Delete(f.ctx.Done())
	return nil
}

// ConfigureDefaultFormat implements caddy.ConfiguresFormatterDefault.
func (f *LogFormat) ConfigureDefaultFormat(writer caddy.WriterOpener) error {
	if f.Style == "" && caddy.IsWriterStandardStream(writer) && term.IsTerminal(int(os.Stderr.Fd())) {
		return f.wrap("console")
	}
	return nil
}

func (f *LogFormat) wrap(style string) error {
	switch style {
	case "", "json":
		f.Encoder = new(logging.JSONEncoder)
	case "console":
		f.Encoder = new(logging.ConsoleEncoder)
	default:
		return fmt.Errorf("format tidepool %s: use json or console", style)
	}
	return f.Encoder.(caddy.Provisioner).Provision(f.ctx)
}

// UnmarshalCaddyfile reads the format:
//
//	format tidepool [json|console]
func (f *LogFormat) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return option.Option{Usage: "[json|console]", Most: 1, Read: func(arguments []string) error {
		f.Style = option.Optional(arguments, 0)
		if !slices.Contains([]string{"", "json", "console"}, f.Style) {
			return option.ErrUsage
		}
		return nil
	}}.Parse(d, "format tidepool")
}

// Clone implements zapcore.Encoder.
func (f *LogFormat) Clone() zapcore.Encoder { return &LogFormat{Encoder: f.Encoder.Clone()} }

// AddObject implements zapcore.Encoder.
func (f *LogFormat) AddObject(key string, object zapcore.ObjectMarshaler) error {
	return f.Encoder.AddObject(key, redact.Object(object, false))
}

// AddString implements zapcore.Encoder.
func (f *LogFormat) AddString(key, value string) { f.Encoder.AddString(key, redact.Text(value)) }

// EncodeEntry implements zapcore.Encoder.
func (f *LogFormat) EncodeEntry(entry zapcore.Entry, fields []zapcore.Field) (*buffer.Buffer, error) {
	clone := f.Clone().(*LogFormat)
	for _, field := range fields {
		field.AddTo(clone)
	}
	entry.Message = redact.Text(entry.Message)
	return clone.Encoder.EncodeEntry(entry, nil)
}

// redactLogs keeps credentials out of the config's logs, whatever their format.
func redactLogs(ctx caddy.Context) error {
	if err := redact.Learn(bridge.RedactorSpec{}); err != nil {
		return err
	}
	if _, hasFormat := formatted.Load(ctx.Done()); redact.AllLogs(ctx) || hasFormat {
		return nil
	}
	return errors.New("this version of Caddy would log credentials; add `format tidepool` to the global log option and to each log block")
}

func httpServers(ctx caddy.Context) map[string]*caddyhttp.Server {
	app, err := ctx.AppIfConfigured("http")
	if err != nil {
		return nil
	}
	return app.(*caddyhttp.App).Servers
}

var (
	_ zapcore.Encoder                  = (*LogFormat)(nil)
	_ caddyfile.Unmarshaler            = (*LogFormat)(nil)
	_ caddy.ConfiguresFormatterDefault = (*LogFormat)(nil)
)
