package tidepool

import (
	"crypto/rand"
	"encoding/json"
	"net/http"

	"tidepool.test/auth/goshim/internal/bridge"
)

func mintWith(command string) endpoint {
	return func(a *App, c call) (int, any, error) {
		if err := a.ensureSecret(); err != nil {
			return 0, nil, err
		}
		var random [12]byte
		_, _ = rand.Read(random[:])
		var minted json.RawMessage
		err := a.edge.Run(bridge.Command{Name: command, Args: map[string]any{"random": random}, Data: c.body}, &minted)
		return http.StatusOK, minted, err
	}
}

func (a *App) explain(c call) (int, any, error) {
	var gates []*bridge.Object
	for _, g := range a.gates {
		if g.kind == authGate {
			gates = append(gates, g.object.Load())
		}
	}
	var explanation json.RawMessage
	err := a.edge.Run(bridge.Command{Name: "explain", Data: c.body}, &explanation, gates...)
	return http.StatusOK, explanation, err
}

func (a *App) revoke(c call) (int, any, error) {
	plan, err := a.registry.Write(a.registry.Revocations, bridge.Command{Name: "plan_revocation", Data: c.body}, nil)
	return plan.Status, nil, err
}
