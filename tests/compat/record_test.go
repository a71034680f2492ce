//go:build slow

package compat

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

var record = flag.String("record", "", "record the binaries in TIDEPOOL_BIN as the release with this git `revision`")

func TestRecord(t *testing.T) {
	if *record == "" {
		t.Skip("-record names no release")
	}
	r := release(*record)
	require.NoDirExists(t, r.path(""), "a release is recorded once")
	require.NoError(t, os.CopyFS(r.path(""), os.DirFS(template.path(""))))
	require.NoError(t, os.CopyFS(r.path("cluster"), os.DirFS(template.path("redis"))))

	recordCHeader(t, r)
	harness.RunOnce(t, func(t *testing.T, c *harness.Caddy) {
		recordConfigs(t, r, c)
		recordStored(t, r, harness.New(t, c.Bridge))
		recordSources(t, r, harness.New(t, c.Bridge))
		recordProvider(t, r, harness.New(t, c.Bridge))
		for _, folder := range redisFolders {
			recordRedis(t, r, folder, harness.New(t, c.Bridge))
		}
	})
}

func recordCHeader(t *testing.T, r release) {
	archive, err := exec.Command("git", "-C", harness.RepoPath(t, "."), "archive", "--format=zip", string(r), "goshim").Output()
	require.NoError(t, err, "git archive %s", r)
	checkout, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	require.NoError(t, err)
	r.write(t, "c-header.txt", strings.Join(listCHeader(t, checkout), "\n")+"\n")
}

func recordConfigs(t *testing.T, r release, c *harness.Caddy) {
	r.install(t, "configs", c)
	for _, name := range r.configs(t) {
		r.write(t, "configs/"+name+".json", adapt(t, c, name))
	}
}

func recordStored(t *testing.T, r release, c *harness.Caddy) {
	r.install(t, "stored", c)
	partner := harness.NewEd25519()
	c.WriteFile(t, "partner.pem", partner.PEM())

	s := scenario{t: t, c: c}
	s.addKeys()
	start(t, c)
	s.addRoutes()
	r.encode(t, "stored/gateways.json", s.addGateways())
	s.addRevocations()
	s.addSessions(partner)
	s.observeProbes()
	s.observeRoutes()
	r.write(t, "stored/backup.json", c.CLI(t, "route", "list", "--json").Succeeds())
	s.KeyUsage = keyUsage(t, c)
	s.KeyLists = map[string]any{}
	for _, file := range []string{"added-keys.json", "written-keys.json"} {
		s.KeyLists[file] = keyList(t, c, file)
	}
	s.stop()

	r.encode(t, "stored/answers.json", s.answers)
	for _, name := range []string{"state/secret.json", "state/state.db", "state/key-use.json", "added-keys.json", "partner.pem"} {
		r.write(t, "stored/"+name, c.ReadFile(t, name))
	}
}

func recordSources(t *testing.T, r release, c *harness.Caddy) {
	r.install(t, "sources", c)
	s := scenario{t: t, c: c}
	c.WriteFile(t, "routes.json", s.fileRoutes(true))
	engine := startWithEngine(t, c, nil)
	s.addFileRoutes()
	s.addContainers(engine)
	s.observeProbes()
	s.observeRoutes()
	r.encode(t, "sources/gateways.json", gateways{gatewayList: listGateways(t, c)})
	c.Stop(t)

	r.encode(t, "sources/answers.json", s.answers)
	for _, name := range []string{"state/secret.json", "state/state.db", "routes.json"} {
		r.write(t, "sources/"+name, c.ReadFile(t, name))
	}
}

func recordProvider(t *testing.T, r release, c *harness.Caddy) {
	key := harness.NewP256()
	r.write(t, "provider/jwks.json", harness.KeySet(key.JWK())+"\n")
	r.install(t, "provider", c)
	startWithProvider(t, c)

	s := scenario{t: t, c: c}
	link := key.Sign(harness.Claims("carol", "svc:chat").With("exp", harness.In(century)).With("iss", providerURL))
	s.addSession("a session from a discovered key", "oidc.test", link, "")
	s.addSession("a session from a key set's key", "jwks.test", link, "")
	r.encode(t, "provider/sessions.json", s.Sessions)
}

func recordRedis(t *testing.T, r release, folder string, c *harness.Caddy) {
	r.install(t, folder, c)
	redis := deploy(t, folder, c)
	start(t, c)
	redis.awaitFollower(t)

	s := scenario{t: t, c: c}
	s.addRoutes()
	r.encode(t, folder+"/gateways.json", s.addGateways())
	s.addRevocations()
	s.observeProbes()
	s.addCharges(redis)
	s.observeRoutes()
	s.stop()

	r.encode(t, folder+"/answers.json", s.answers)
	r.write(t, folder+"/state/state.db", c.ReadFile(t, "state/state.db"))
	var lines []string
	for _, command := range redis.dump(t, "*") {
		line, err := json.Marshal(command)
		require.NoError(t, err)
		lines = append(lines, string(line))
	}
	r.write(t, folder+"/commands.json", "[\n"+strings.Join(lines, ",\n")+"\n]\n")
}

func (r release) write(t *testing.T, name, content string) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(r.path(name)), 0o755))
	require.NoError(t, os.WriteFile(r.path(name), []byte(content), 0o644))
}

func (r release) encode(t *testing.T, name string, value any) {
	t.Helper()
	content, err := json.MarshalIndent(value, "", "\t")
	require.NoError(t, err)
	r.write(t, name, string(content)+"\n")
}
