//go:build slow

package compat

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"tidepool.test/auth/tests/harness"
)

// addFileRoutes goes on from routes.json as fileRoutes(true) has it.
func (s *scenario) addFileRoutes() {
	sendTraffic(s.t, s.c, "filed", 321)
	s.c.WriteFile(s.t, "routes.json", s.fileRoutes(false))
	s.awaitDeletion("unfiled")
	s.expect("a route from a file", "filed.ws.test", "", "")
	s.expect("a custom host from a file", "filed.test", "", "")
	s.expect("a private route from a file", "unvisited.ws.test", s.mint("alice", "svc:unvisited"), "")
}

func (s *scenario) fileRoutes(withUnfiled bool) string {
	routes := []harness.Object{
		harness.To(s.c.Upstream.Address).With("name", "filed").With("public", true).With("hosts", []string{"filed.test"}).
			With("port_block", block{Base: 20000, Count: 10}),
		harness.To("127.0.0.1:8080").With("name", "unvisited"),
	}
	if withUnfiled {
		routes = append(routes, harness.To("127.0.0.1:8080").With("name", "unfiled").With("port_block", block{Base: 20010, Count: 10}))
	}
	return harness.Object{"routes": routes, "reservations": []reservation{{Name: "expected", PortBlock: block{Base: 20020, Count: 10}}}}.JSON()
}

// addContainers leaves two names whose holders only the state file can tell.
func (s *scenario) addContainers(engine *harness.Engine) {
	t, c := s.t, s.c
	since := time.Now().UTC().Add(-time.Hour)
	add := func(id string, isStopped bool, labels harness.Labels) {
		since = since.Add(time.Minute)
		container := harness.Container{ID: id, Labels: labels, Since: since, Stopped: isStopped}
		engine.Add(container)
		s.Containers = append(s.Containers, container)
	}
	remove := func(id string) {
		engine.Remove(id)
		s.Containers = slices.DeleteFunc(s.Containers, func(each harness.Container) bool { return each.ID == id })
	}
	named := func(name, port string) harness.Labels {
		return harness.Labels{"tidepool.name": name, "tidepool.port": port}
	}
	replica := func(port string) harness.Labels {
		return harness.Labels{
			"tidepool.port": port, "com.docker.compose.project": "shop", "com.docker.compose.service": "web",
			"com.docker.compose.container-number": "1",
		}
	}

	add("holder", false, named("contested", "8001"))
	add("loser", false, named("contested", "8002"))
	add("first-replica", false, replica("8003"))
	add("rival", true, named("web", "8004"))
	add("second-replica", false, replica("8005"))
	add("stopped", true, harness.Labels{"tidepool.port": "8006"})
	_, port, _ := strings.Cut(c.Upstream.Address, ":")
	add("scout", false, harness.Labels{
		"tidepool.port": port, "tidepool.public": "true", "tidepool.ports": "3000,8443", "tidepool.public_ports": "3000",
		"tidepool.hosts": "scout.test", "tidepool.limit": "100/s", "tidepool.protocols": "8443=https",
	})
	harness.Await(t, "the containers' routes", func() bool { return s.has("contested", "web", "stopped", "scout") })
	s.awaitProblems("container loser", "container rival")
	sendTraffic(t, c, "scout", 654)

	// The loser does not inherit the name. The second replica does, though the rival is older.
	remove("holder")
	remove("first-replica")
	s.awaitDeletion("contested")
	harness.Await(t, "the second replica to serve", func() bool { return c.Route(t, "web").Upstream == "127.0.0.1:8005" })

	s.expect("a route from a container", "scout.ws.test", "", "")
	s.expect("a custom host from a container", "scout.test", "", "")
	s.expect("a replica that inherited its route", "web.ws.test", s.mint("alice", "svc:web"), "")
}

func (s *scenario) has(names ...string) bool {
	return !slices.ContainsFunc(names, func(name string) bool {
		return s.c.API(s.t, http.MethodGet, "/routes/"+name, "").Status != http.StatusOK
	})
}

func (s *scenario) awaitDeletion(name string) {
	harness.Await(s.t, name+" to go", func() bool { return !s.has(name) })
	s.Deleted = append(s.Deleted, name)
}

func (s *scenario) awaitProblems(subjects ...string) {
	for _, subject := range subjects {
		harness.Await(s.t, "a problem with "+subject, func() bool {
			return strings.Contains(s.c.API(s.t, http.MethodGet, "/status", "").Body, subject+":")
		})
	}
}
