package api

import (
	"encoding/json"
	"net/http"

	"tidepool.test/auth/goshim/internal/bridge"
)

func (s *Server) listGateways(call) (int, any, error) {
	gateways, err := s.Edge.Store.Routes.Gateways()
	return http.StatusOK, struct {
		bridge.Gateways
		PortRange json.RawMessage `json:"port_range,omitempty"`
	}{gateways, s.PortRange}, err
}

func changeGateway(forget bool) endpoint {
	return func(s *Server, c call) (int, any, error) {
		plan, err := s.Edge.Store.Write(s.Edge.Store.Routes.EditGateway(c.PathValue("gateway"), forget, c.body), nil)
		return plan.Status, nil, err
	}
}

func (s *Server) addGatewayTraffic(c call) (int, any, error) {
	return http.StatusNoContent, nil, s.Edge.Store.AddGatewayTraffic(c.PathValue("gateway"), c.body)
}
