package request

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/keysource"
)

// supply adds to the question what the gate needs.
func (g *gate) supply(c *bridge.Call, need *bridge.Need, r *http.Request, now time.Time) error {
	switch {
	case need.Screen != "":
		answer, err := g.edge.Limiter.Ask(c, bridge.LedgerQuestion{Task: need.Screen}, now, g.edge.MaxLimitKeys)
		if err != nil {
			return err
		}
		c.AddScreening(answer)
	case need.CatchUp:
		g.edge.Store.AwaitNews()
		c.AddCaughtUp()
	case need.Random:
		c.AddRandom()
	case need.Shares != "":
		return c.AddShares(g.edge.Store.Routes, need.Shares)
	case need.SignIn != "":
		records, err := g.edge.Store.SignIns([]string{need.SignIn}, need.IsUnknown)
		var value []byte
		for _, one := range records {
			value = one.Value
		}
		c.AddSignIn(need.SignIn, value, err)
	case need.PromptReader != "":
		return g.supplyPrompt(c, need, r)
	case need.BodyLimit > 0:
		return g.supplyBody(c, need, r, now)
	case len(need.KeySets) > 0:
		var fetches sync.WaitGroup
		for id, source := range g.edge.KeySources {
			if keysource.IsRemote(id.Kind) && slices.Contains(need.KeySets, id.Location) {
				fetches.Go(func() { source.Demand(r.Context()) })
			}
		}
		fetches.Wait()
		c.AddKeysFetched()
	default:
		var calls sync.WaitGroup
		answers := make([]bridge.SessionAnswer, len(need.Sessions))
		for index, question := range need.Sessions {
			calls.Go(func() { answers[index] = g.sessions.Answer(question) })
		}
		calls.Wait()
		for _, answer := range answers {
			c.AddSessionAnswer(answer)
		}
	}
	return nil
}

// supplyBody puts back what it reads, so that the upstream gets the body unchanged.
func (g *gate) supplyBody(c *bridge.Call, need *bridge.Need, r *http.Request, now time.Time) (err error) {
	// This node's ledger knows what Redis last said of the caller.
	for _, probe := range slices.DeleteFunc(need.Probes, g.edge.Redis.MayHaveRoom) {
		answer, err := g.edge.askLedger(c, bridge.LedgerQuestion{Task: probe}, now)
		if err != nil {
			return err
		} else if answer.Refusal != nil {
			c.AddOverLimit()
			return nil
		}
	}
	var body []byte
	if r.Body != nil && r.ContentLength != 0 && r.ContentLength <= need.BodyLimit && !inflight.IsExtendedConnect(r) {
		body, err = io.ReadAll(io.LimitReader(r.Body, need.BodyLimit+1))
		r.Body = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(bytes.NewReader(body), r.Body), r.Body}
	}
	c.AddBody(body, max(r.ContentLength, int64(len(body))) > need.BodyLimit, err)
	return nil
}
