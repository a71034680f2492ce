package api

import (
	"crypto/rand"
	"encoding/json"
	"net/http"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/keysource"
)

func mintWith(command string) endpoint {
	return func(s *Server, c call) (int, any, error) {
		if err := s.EnsureSecret(); err != nil {
			return 0, nil, err
		}
		var random [12]byte
		_, _ = rand.Read(random[:])
		var minted json.RawMessage
		err := s.Edge.Object.Run(bridge.Command{Name: command, Args: map[string]any{"random": random}, Data: c.body}, &minted)
		return http.StatusOK, minted, err
	}
}

func (s *Server) explain(c call) (int, any, error) {
	var explanation json.RawMessage
	err := s.Edge.Object.Run(bridge.Command{Name: "explain", Data: c.body}, &explanation, s.Edge.AuthObjects()...)
	return http.StatusOK, explanation, err
}

func (s *Server) revoke(c call) (int, any, error) {
	revocations := s.Edge.Store.Revocations
	latest, err := revocations.Latest(bridge.Command{Name: "latest_issue", Data: c.body})
	if err != nil {
		return 0, nil, err
	}
	command := bridge.Command{Name: "plan_revocation", Args: map[string]any{"latest_issue": latest}, Data: c.body}
	plan, err := s.Edge.Store.Write(revocations, command, nil)
	if err != nil {
		return 0, nil, err
	}
	c.reply[NoticeHeader], err = s.unrevoked(c.body)
	if err != nil {
		// The revocation holds all the same.
		s.Edge.Log.Error("checking what a revocation leaves working", zap.Error(err))
	}
	return plan.Status, nil, nil
}

// NoticeHeader says what a revocation has left working, and what would end it.
const NoticeHeader = "X-Tidepool-Notice"

func (s *Server) unrevoked(body []byte) (notices []string, err error) {
	files, links := []string{}, []*bridge.Object{}
	for id, source := range s.Edge.KeySources {
		if id.Kind == keysource.APIKeys {
			files, links = append(files, id.Location), append(links, source.Keys)
		}
	}
	command := bridge.Command{Name: "unrevoked", Args: map[string]any{"key_files": files}, Data: body}
	err = s.Edge.Object.Run(command, &notices, append(links, s.Edge.AuthObjects()...)...)
	return notices, err
}

func (s *Server) listRevocations(call) (int, any, error) {
	var revocations json.RawMessage
	err := s.Edge.Store.Revocations.Run(bridge.Command{Name: "list_revocations"}, &revocations)
	return http.StatusOK, map[string]any{"revocations": revocations}, err
}
