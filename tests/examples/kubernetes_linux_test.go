//go:build slow

package examples

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// standInFor serves the upstream at an address from the manifest, such as inference.default.svc:80.
func (k *kubelet) standInFor(t *testing.T, addresses ...string) {
	ports := map[string]bool{}
	for _, address := range addresses {
		name, port, err := net.SplitHostPort(address)
		require.NoError(t, err)
		k.resolve(t, name, nodeAddress)
		ports[port] = true
	}
	for port := range ports {
		relayFrom(t, h.Listen(t, net.JoinHostPort(nodeAddress, port)), func() (net.Conn, error) { return net.Dial("tcp", k.c.Upstream.Address) })
	}
}

// api asks the admin endpoint from inside the pod, as `kubectl exec` would, and returns what jq's filter makes of the answer.
func (p *pod) api(t *testing.T, call, body, filter string) string {
	method, path, _ := strings.Cut(call, " ")
	return h.Shell(t, fmt.Sprintf("ip netns exec %s curl -s --noproxy '*' -X %s -d '%s' '127.0.0.1:2019/tidepool%s' | jq -r '%s'", p.name, method, body, path, filter))
}

func (p *pod) awaitRedis(t *testing.T, isHealthy bool) {
	h.Await(t, p.name+" to notice Redis", func() bool { return p.api(t, "GET /status", "", ".redis.healthy") == fmt.Sprintln(isHealthy) })
}

func TestKubernetesManifestRuns(t *testing.T) {
	h.RunIsolated(t, func(t *testing.T, c *h.Caddy) {
		k := newKubelet(t, c, exampleFile(t, "api-gateway/kubernetes.yaml"))
		committed := k.find(t, "Secret", "gateway")
		assert.Zero(t, len(committed.Data)+len(committed.StringData), "a committed secret is no secret")

		addKey := func(name string, flags ...string) h.Option {
			key := c.CLI(t, append([]string{"keys", "add", "--file", "keys.json", name}, flags...)...).Succeeds()
			k.secret["keys.json"] = c.ReadFile(t, "keys.json")
			return h.Bearer(strings.TrimSpace(key))
		}
		partner := addKey("partner", "--scope", "inference", "--scope", "sandboxes", "--scope", "metrics")
		trial := addKey("trial", "--scope", "inference", "--limit", "3/h")
		k.secret["redis-password"] = "p@ss/w0rd #%"

		redis := k.newPod(t, k.find(t, "Deployment", "redis"), "redis")
		k.resolve(t, "redis", redis.address)
		require.Equal(t, fmt.Sprint(redis.address, ":", k.find(t, "Service", "redis").Spec.Ports[0].Port), redis.behind(t, "redis").Address)
		set := k.find(t, "StatefulSet", "gateway")
		require.Equal(t, 2, set.Spec.Replicas)
		first, second := k.newPod(t, set, "gateway-0"), k.newPod(t, set, "gateway-1")
		replicas := []*pod{first, second}
		k.standInFor(t, first.getenv("SANDBOXES"), first.getenv("INFERENCE"), first.getenv("METRICS"))
		first.start(t)
		second.start(t)

		t.Log("before Redis has ever answered, a pod is ready and serves")
		for _, p := range replicas {
			p.awaitReady(t)
			p.awaitRedis(t, false)
			site := p.behind(t, "gateway")
			for _, path := range []string{"/sandboxes/s1", "/v1/models", "/metrics/gpu"} {
				site.Get(t, path).Refused(401, "missing")
				assert.Equal(t, "partner", site.Get(t, path, partner).Passes().Header.Get("X-Key-Name"))
			}
			site.Get(t, "/sandboxes/s1", trial).Refused(403, "insufficient_scope")
			site.Get(t, p.Readiness.Get.Path).Blocked().Is(404)
			// The probes' port has no limit_failures, so it must not tell a good key from a guess.
			for _, key := range []h.Option{partner, h.Bearer("a-guess")} {
				p.on(t, p.Readiness.Get.Port).Get(t, "/x", key).Is(404)
				p.on(t, p.Readiness.Get.Port).Get(t, p.Readiness.Get.Path, key).Is(200)
			}
			listeners := h.Shell(t, "ip netns exec "+p.name+" ss -Hltn | awk '{ print $4 }'")
			assert.ElementsMatch(t, []string{"127.0.0.1:2019", "*:8080", "*:8081"}, strings.Fields(listeners))
		}

		t.Log("the replicas share a limit, through a Redis that wants the password")
		redis.start(t)
		first.awaitRedis(t, true)
		second.awaitRedis(t, true)
		assert.Contains(t, h.Shell(t, "redis-cli -h redis ping || true"), "NOAUTH")
		for index := range 3 {
			replicas[index%2].behind(t, "gateway").Get(t, "/v1/models", trial).Passes()
		}
		for _, p := range replicas {
			p.behind(t, "gateway").Get(t, "/v1/models", trial).Refused(429, "rate_limited")
			assert.FileExists(t, c.Path(p.name+"/state/caddy/tidepool/state.db"))
		}

		t.Log("they share stored keys, quotas and usage")
		h.AvoidMonthEnd()
		customer := h.Bearer(strings.TrimSpace(first.api(t, "POST /keys", `{"name":"acme","audience":"llm","scopes":["inference"]}`, ".key")))
		first.api(t, "PUT "+h.CallerLimit("key:acme", "monthly"), `{"amount":1}`, ".")
		question := jsonBody(h.OpenAIChat.Request("Hello.", false))
		first.behind(t, "gateway").Do(t, "POST", h.OpenAIChat.Path, customer, question).Passes()
		h.Await(t, "the other pod to count the call", func() bool {
			return second.api(t, "GET "+h.RecentUsage("key:acme"), "", "[.usage[].requests] | add") == "1\n"
		})
		h.Await(t, "the other pod to refuse", func() bool {
			return strings.Contains(second.behind(t, "gateway").Do(t, "POST", h.OpenAIChat.Path, customer, question).Body, "quota_exceeded")
		})

		t.Log("a new key needs no restart")
		newcomer := addKey("newcomer", "--scope", "inference")
		second.project(t)
		h.Await(t, "the new key", func() bool { return second.behind(t, "gateway").Get(t, "/v1/models", newcomer).Status == 200 })

		t.Log("a pod that is told to stop is not ready, but lives and serves")
		first.Signal(t, syscall.SIGTERM)
		h.Await(t, "the pod to say so", func() bool { return !first.passes(t, first.Readiness) })
		assert.True(t, first.passes(t, first.Liveness))
		first.behind(t, "gateway").Get(t, "/v1/models", partner).Passes()
		first.Kill()

		t.Log("a pod with no usable keys does not start")
		k.secret["keys.json"] = "{"
		first.start(t)
		h.Await(t, "the pod to end", first.HasExited)
		assert.Contains(t, first.Output(), "keys.json")
	})
}
