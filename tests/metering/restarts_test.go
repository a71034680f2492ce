//go:build slow

package metering

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestUsageOutlivesReloadsAndRestarts(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		config := h.Config(s.metered())
		s.Start(t, config)

		t.Run("a stream runs through a reload", func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			u.ask(chat, false).Passes()
			stream, call := u.heldStream(chat)
			s.Reload(t, strings.ReplaceAll(config, "1000000000/", "2000/"))
			assert.NotEqual(t, admitted, u.probe(), "its reservation is forgotten")
			call.Release()
			received := stream.Rest()
			assert.Equal(t, call.SentUnasked(), received)
			s.Reload(t, config)
			u.assertUsed(h.UsualTokens.Times(2))
		})

		t.Run("a reload takes its quota away", func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			stream, call := u.heldStream(chat)
			s.Reload(t, h.Config(s.site("PORT")))
			call.Release()
			stream.Rest()
			s.Reload(t, config)
			assert.Equal(t, h.UsualTokens.Times(1), u.used())
		})

		t.Run("a clean stop loses nothing", func(t *testing.T) {
			// By default, Caddy waits for open streams before it stops.
			s.Reload(t, h.GlobalWith("grace_period 100ms")+s.metered())
			u, streamer := s.newCaller(t, "PORT"), s.newCaller(t, "PORT")
			streamer.heldStream(chat)
			for range 5 {
				u.ask(chat, true).Passes()
			}
			s.Restart(t)
			s.Restart(t)
			u.assertUsed(h.UsualTokens.Times(5))
			used := streamer.used()
			assertBrokenOff(t, chat, used)
			streamer.assertUsed(used)
		})

		t.Run("kill -9 loses at most the last second", func(t *testing.T) {
			// Nothing tells when a second's usage is on disk, so a busy machine gets further, longer tries.
			for _, pause := range []time.Duration{1500 * time.Millisecond, 5 * time.Second, 20 * time.Second} {
				u, streamer := s.newCaller(t, "PORT"), s.newCaller(t, "PORT")
				streamer.heldStream(chat)
				for range 5 {
					u.ask(chat, true).Passes()
				}
				time.Sleep(pause)
				s.Kill(t)
				s.Restart(t)
				if used := streamer.used(); u.used().Requests >= 5 && used.Output >= 1000-slice {
					u.assertUsed(h.UsualTokens.Times(5))
					assertEstimated(t, used, 1000-slice, 1000+slice)
					streamer.assertUsed(used)
					return
				}
				t.Logf("after %v, five calls left %+v, and a running stream %+v", pause, u.used(), streamer.used())
			}
			t.Error("usage was lost")
		})
	})
}
