package redact

import (
	"os"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"tidepool.test/auth/goshim/internal/private"
)

// AllLogs puts the filter before every log of a config that is being provisioned. Caddy copies a
// request for its logs before any handler runs, and has no hook there. It reports false if this
// version of Caddy keeps its loggers elsewhere.
func AllLogs(ctx caddy.Context) bool {
	logs := private.Field[map[string]*caddy.CustomLog](&ctx, "cfg", "Logging", "Logs")
	provisioned := private.Field[map[string][]caddy.Module](&ctx, "moduleInstances")
	if logs == nil || provisioned == nil {
		return false
	}
	// Modules that are provisioned from now on build their loggers on these.
	for _, log := range *logs {
		core := private.Field[zapcore.Core](log, "core")
		if core == nil {
			return false
		}
		*core = newFilter(*core)
	}
	earlier := ctx.Modules()
	for _, modules := range *provisioned {
		earlier = append(earlier, modules...)
	}
	for _, module := range earlier {
		if app, isApp := module.(*caddyhttp.App); isApp {
			for _, server := range app.Servers {
				if !filterLoggersOf(server) {
					return false
				}
			}
		}
		// Others log no requests, and may be at work already.
		if namespace, _, _ := strings.Cut(caddy.GetModuleID(module), "."); namespace == "http" {
			filterLoggersOf(module)
		}
	}
	return true
}

// filterLoggersOf reports whether the struct has a field for a logger.
func filterLoggersOf(owner any) bool {
	loggers := private.Fields[*zap.Logger](owner)
	for _, logger := range loggers {
		if *logger != nil {
			*logger = (*logger).WithOptions(zap.WrapCore(newFilter))
		}
	}
	return len(loggers) > 0
}

// filter redacts what goes to a core, and leaves it to that core what is logged and how.
type filter struct{ zapcore.Core }

func newFilter(core zapcore.Core) zapcore.Core { return filter{core} }

// With waits for an entry to be logged. reverse_proxy calls it with every request, and mostly logs nothing.
func (f filter) With(more []zapcore.Field) zapcore.Core {
	return zapcore.NewLazyWith(eagerFilter{f}, slices.Clone(more))
}

type eagerFilter struct{ filter }

func (f eagerFilter) With(more []zapcore.Field) zapcore.Core {
	return filter{f.Core.With(fields(more))}
}

func (f filter) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	inner := f.Core.Check(entry, nil)
	if inner == nil {
		return checked
	}
	return checked.AddCore(entry, acceptedEntry{f.Core, inner})
}

var standardError = zapcore.Lock(os.Stderr)

// acceptedEntry writes one entry to just those cores that have accepted it.
type acceptedEntry struct {
	zapcore.Core
	inner *zapcore.CheckedEntry
}

func (a acceptedEntry) Write(entry zapcore.Entry, more []zapcore.Field) error {
	entry.Message = Text(entry.Message)
	a.inner.Entry, a.inner.ErrorOutput = entry, standardError
	a.inner.Write(fields(more)...)
	return nil
}
