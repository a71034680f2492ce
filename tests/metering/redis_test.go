//go:build slow

package metering

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestTokensOnSeveralNodes(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		redis := h.StartRedis(t)
		nodes := s.StartNodes(t, 2, h.Global("redis "+redis.URL())+s.allowanceSites())

		t.Run("a stream costs Redis a few calls", func(t *testing.T) {
			u, start := s.newCaller(t, "PORT"), time.Now()
			commands := redis.Monitor(t, func() { u.ask(chat, true, s.model.Follows(h.Script{Words: 200, Pace: time.Millisecond})).Passes() })
			scripts := slices.DeleteFunc(commands, func(command string) bool { return !strings.HasPrefix(command, `"eval`) })
			// Each node also reports and follows, however many chunks pass.
			assertBetween(t, 1, 10+10*int(1+time.Since(start).Seconds()), len(scripts), "the number of calls")
		})

		testAllowances(t, s, nodes)

		t.Run("Redis goes down in mid-stream, and comes back empty", func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			u.on(nodes[1]).ask(chat, false).Passes()
			stream, call := u.heldStream(chat)
			redis.Kill()
			call.Release()
			received := stream.Rest()
			assert.Equal(t, call.SentUnasked(), received)
			u.on(nodes[1]).ask(chat, true).Passes()
			u.ask(chat, true).Passes()

			cut, endless := s.newCaller(t, "PORT_HUNDRED"), s.model.Prepare(h.Script{Word: longWord, Endless: true})
			received = cut.stream(chat, endless).Rest()
			assertCut(t, chat, received, endless.Sent())

			redis.Start(t)
			nodes.AwaitRedis(t, true)
			nodes.AwaitUsed(t, u.who, h.UsualTokens.Times(4))
			cut.on(nodes[1]).awaitProbe("quota_exceeded")
			u.allow(400)
			u.awaitProbe("quota_exceeded")
			u.assertCharged(400)
		})

		t.Run("Redis has no prompt or reply", func(t *testing.T) {
			commands := redis.Monitor(t, func() {
				u := s.newCaller(t, "PORT")
				u.stream(chat, s.model.Prepare(h.Script{Word: longWord})).Rest()
				nodes.AwaitUsed(t, u.who, h.UsualTokens.Times(1))
			})
			assert.NotRegexp(t, "ask ask|"+longWord, strings.Join(commands, "\n"))
		})
	})
}

func TestUsageOutlivesARestoredStateFolder(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		const file = "home/data/caddy/tidepool/state.db"
		config := h.Global("redis "+h.StartRedis(t).URL()) + s.metered()
		node, u := s.StartNodes(t, 1, config), s.newCaller(t, "PORT")
		u.spend(10)
		s.Stop(t)
		backup := s.ReadFile(t, file)
		s.StartNodes(t, 1, config)
		u.spend(1000)
		s.Stop(t)

		s.WriteFile(t, file, backup)
		s.StartNodes(t, 1, config)
		node.AwaitUsed(t, u.who, h.Used{Requests: 2, Input: 1010})
		u.spend(100)
		u.assertUsed(h.Used{Requests: 3, Input: 1110})
	})
}

func TestUsageOutlivesABackupFromBeforeTheMeter(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		const file = "home/data/caddy/tidepool/state.db"
		global := h.Global("redis " + h.StartRedis(t).URL())
		node, u := s.StartNodes(t, 1, global+s.site("PORT")), s.newCaller(t, "PORT")
		s.Stop(t)
		backup := s.ReadFile(t, file)
		s.StartNodes(t, 1, global+s.metered())
		u.spend(1000)
		s.Stop(t)

		s.WriteFile(t, file, backup)
		s.StartNodes(t, 1, global+s.site("PORT"))
		s.Reload(t, global+s.metered())
		u.spend(100)
		node.AwaitUsed(t, u.who, h.Used{Requests: 2, Input: 1100})
	})
}

func TestBusyNodesCountEachCallOnce(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		redis := h.StartRedis(t)
		config := h.Global("redis "+redis.URL()) + s.site("PORT", "meter llm", monthly, "quota calls 1000000/month")
		nodes, u := s.StartNodes(t, 2, config), s.newCaller(t, "PORT")
		var calls atomic.Int64
		var clients sync.WaitGroup
		ctx, stop := context.WithCancel(t.Context())
		t.Cleanup(clients.Wait)
		for index := range 16 {
			body := chat.Request("Hello.", index%4 < 2).With("max_tokens", 100)
			client := u.on(nodes[index%2]).client().With(h.JSONBody(body.JSON()), s.model.Follows(h.Script{Word: longWord, Words: 15}))
			clients.Go(func() {
				for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
					if reply, err := client.Try(t, http.MethodPost, chat.Path); assert.NoError(t, err) && assert.Equal(t, 200, reply.Status, "%v", reply) {
						calls.Add(1)
					}
				}
			})
		}
		awaitCalls := func() {
			wanted := calls.Load() + 50
			h.Await(t, "more calls", func() bool { return calls.Load() > wanted })
		}
		hang := func(t testing.TB) {
			redis.Freeze(t)
			awaitCalls()
			redis.Thaw(t)
		}
		for _, step := range []func(testing.TB){redis.Snapshot, hang, redis.Empty, redis.Restart, hang} {
			step(t)
			nodes.AwaitRedis(t, true)
			awaitCalls()
		}
		stop()
		clients.Wait()

		count := int(calls.Load())
		nodes.AwaitUsed(t, u.who, h.UsualTokens.Times(count))
		u.allow(100*count + 1)
		u.awaitProbe(admitted)
		u.allow(100 * count)
		assert.Equal(t, "quota_exceeded", u.probe())
		// One probe has passed, and so does this.
		assert.Equal(t, 1000000-count-2, u.client().Get(t, "/v1/models").Number("RateLimit-Remaining"))
	})
}

func TestTokensOnACluster(t *testing.T) {
	runOnce(t, func(t *testing.T, s service) {
		testAllowances(t, s, s.StartNodes(t, 2, h.Global("redis "+h.StartCluster(t, nil).URL())+s.allowanceSites()))
	})
}

// This waits for up to a minute.
func TestADeadNodesReservationsLapse(t *testing.T) {
	runOnce(t, func(t *testing.T, s service) {
		nodes := s.StartNodes(t, 2, h.Global("redis "+h.StartRedis(t).URL())+s.allowanceSites())
		living, dead := s.newCaller(t, "PORT_HUNDRED"), s.newCaller(t, "PORT")
		living.hold(chat, chat.Request("Hello.", false))
		// So that the living one would lapse first, if its node did not keep it.
		time.Sleep(2 * time.Second)
		dead.on(nodes[1]).hold(chat, chat.Request("Hello.", false))
		assert.Equal(t, "rate_limited", dead.probe())

		nodes[1].Kill(t)
		killed := time.Now()
		for asked := killed; dead.probe() != admitted; asked = time.Now() {
			if asked.Sub(killed) > time.Minute+5*time.Second {
				t.Fatal("the reservation has not lapsed")
			}
			time.Sleep(500 * time.Millisecond)
		}
		assert.Equal(t, "rate_limited", living.probe())
	})
}
