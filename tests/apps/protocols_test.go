package apps

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	h "tidepool.test/auth/tests/harness"
)

func TestGRPCOnAForwardedPort(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		server, service := grpc.NewServer(), health.NewServer()
		grpc_health_v1.RegisterHealthServer(server, service)
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(server.Stop)
		port := listener.Addr().(*net.TCPAddr).Port
		c.Start(t, h.AppEdge("", "", ""))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("ports", []int{port}).With("protocols", h.Object{fmt.Sprint(port): "h2c"}))

		conn, err := grpc.NewClient(c.SiteOn("PORT_HOST").Address,
			grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithAuthority(fmt.Sprint(port, "-alice.ws.test")))
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		client := grpc_health_v1.NewHealthClient(conn)
		_, err = client.Check(t.Context(), &grpc_health_v1.HealthCheckRequest{})
		assert.Equal(t, codes.Unauthenticated, status.Code(err))

		asAlice := metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+h.RouteToken("alice", "alice"))
		_, err = client.Check(asAlice, &grpc_health_v1.HealthCheckRequest{Service: "unknown"})
		assert.Equal(t, codes.NotFound, status.Code(err), "the server's own status comes through")
		stream, err := client.Watch(asAlice, &grpc_health_v1.HealthCheckRequest{})
		require.NoError(t, err)
		for _, want := range []string{"SERVING", "NOT_SERVING"} {
			update, err := stream.Recv()
			require.NoError(t, err)
			assert.Equal(t, want, update.GetStatus().String())
			service.Shutdown()
		}
		c.Owner("alice").Get(t, "/ws/alice/").Passes()
		c.API(t, "POST", "/revocations", `{"sub":"alice"}`).Is(204)
		_, err = stream.Recv()
		assert.Error(t, err)
	})
}

func TestASelfSignedPort(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		app := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Upgrade") == "" {
				_, _ = io.WriteString(w, "over TLS")
			} else if conn, err := websocket.Accept(w, r, nil); err == nil {
				_ = conn.CloseNow()
			}
		}))
		app.EnableHTTP2 = true
		app.StartTLS()
		t.Cleanup(app.Close)
		address := app.Listener.Addr().(*net.TCPAddr)
		c.Start(t, h.AppEdge("", "", ""))
		c.PutRoute(t, "alice", h.To(address.String()).With("protocols", h.Object{fmt.Sprint(address.Port): "https"}))
		assert.Equal(t, "over TLS", c.Owner("alice").Get(t, "/ws/alice/").Is(200).Body)
		c.Owner("alice").Get(t, "/ws/alice/", h.Handshake()).Is(101)

		c.Reload(t, h.AppEdge("", "transport http {\ntls\n}", ""))
		c.AwaitOldListeners(t)
		c.Owner("alice").Get(t, "/ws/alice/").Is(502)
	})
}
