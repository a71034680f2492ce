package compat

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"net/http"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"tidepool.test/auth/tests/harness"
)

// gateways is what a release said about its gateways, and about the blocks that no route has.
type gateways struct {
	gatewayList
	Reservations []reservation      `json:"reservations,omitempty"`
	Readings     map[string]reading `json:"readings,omitempty"` // by gateway
}

// gatewayList is GET /gateways, less the times of the reports.
type gatewayList struct {
	Gateways []struct {
		Name string `json:"name"`
	} `json:"gateways"`
	Resting []struct {
		ID        string   `json:"id"`
		Route     string   `json:"route"`
		PortBlock block    `json:"port_block"`
		WaitsFor  []string `json:"waits_for"`
	} `json:"resting"`
}

type block struct {
	Base  int `json:"base"`
	Count int `json:"count"`
}

type reservation struct {
	Name      string `json:"name"`
	PortBlock block  `json:"port_block"`
}

type reading struct {
	Route    string `json:"route"`
	Created  int64  `json:"created"`
	Counter  string `json:"counter"`
	ReadAt   int64  `json:"read_at"`
	BytesIn  int    `json:"bytes_in"`
	BytesOut int    `json:"bytes_out"`
}

func TestGatewaysGoOnWhereTheyWere(t *testing.T) {
	eachReleaseAndBridge(t, "stored/gateways.json", func(t *testing.T, r release, c *harness.Caddy) {
		released := r.gateways(t, "stored")
		redateStateFile(t, c, time.Now())
		start(t, c)

		released.checkReadings(t, c)
		released.checkBlocks(t, c)
	})
}

func (r release) gateways(t *testing.T, folder string) (g gateways) {
	t.Helper()
	r.decode(t, folder+"/gateways.json", &g)
	require.NotEmpty(t, g.Resting)
	return g
}

// checkReadings changes the routes' traffic.
func (g gateways) checkReadings(t *testing.T, c *harness.Caddy) {
	t.Helper()
	require.NotEmpty(t, g.Readings)
	for gateway, next := range g.Readings {
		before := c.Route(t, next.Route)
		next.ReadAt++
		next.BytesIn += 10
		next.report(t, c, gateway)
		after := c.Route(t, next.Route)
		assert.Equal(t, before.BytesIn+10, after.BytesIn, "the bytes to %s", next.Route)
		assert.Equal(t, before.BytesOut, after.BytesOut, "the bytes from %s", next.Route)
	}
}

// checkBlocks adds routes, and ends every rest.
func (g gateways) checkBlocks(t *testing.T, c *harness.Caddy) {
	t.Helper()
	assert.Equal(t, g.gatewayList, listGateways(t, c))

	require.NotEmpty(t, g.Reservations)
	for _, reserved := range g.Reservations {
		c.PutRoute(t, reserved.Name, harness.To(c.Upstream.Address))
		assert.Equal(t, reserved.PortBlock, takeBlock(t, c, reserved.Name))
	}

	c.PutRoute(t, "newcomer", harness.To(c.Upstream.Address))
	given := takeBlock(t, c, "newcomer")
	for _, rest := range g.Resting {
		assert.NotEqual(t, rest.PortBlock, given, "a resting block was given")
		for _, gateway := range rest.WaitsFor {
			reportGateway(t, c, gateway, rest.ID)
		}
	}
	assert.Empty(t, listGateways(t, c).Resting)
}

func listGateways(t *testing.T, c *harness.Caddy) (list gatewayList) {
	t.Helper()
	c.API(t, http.MethodGet, "/gateways", "").Is(http.StatusOK).Decode(&list)
	return list
}

func reportGateway(t *testing.T, c *harness.Caddy, name string, cleared ...string) {
	t.Helper()
	c.API(t, http.MethodPut, "/gateways/"+name, harness.Object{"cleared": cleared}.JSON()).Is(http.StatusNoContent)
}

func (r reading) report(t *testing.T, c *harness.Caddy, gateway string) {
	t.Helper()
	body := harness.Object{"readings": []reading{r}}.JSON()
	c.API(t, http.MethodPost, "/gateways/"+gateway+"/traffic", body).Is(http.StatusNoContent)
}

func takeBlock(t *testing.T, c *harness.Caddy, route string) (given block) {
	t.Helper()
	c.API(t, http.MethodPut, "/routes/"+route+"/port_block", "").Is(http.StatusOK).Decode(&given)
	return given
}

var reportTime = regexp.MustCompile(`"reported_at":\d+`)

// redateReports is needed because a gateway counts for only a day after its report.
func redateReports(records string, now time.Time) string {
	return reportTime.ReplaceAllString(records, fmt.Sprint(`"reported_at":`, now.UnixNano()))
}

// redateStateFile seals the gateways' records again, as docs/state.md describes it.
func redateStateFile(t *testing.T, c *harness.Caddy, now time.Time) {
	t.Helper()
	db, err := bbolt.Open(c.Path("state/state.db"), 0o600, nil)
	require.NoError(t, err)
	defer func() { require.NoError(t, db.Close()) }()
	require.NoError(t, db.Update(func(tx *bbolt.Tx) error {
		records, prefix := tx.Bucket([]byte("records")), []byte("gateway/")
		redated, cursor := map[string]string{}, records.Cursor()
		for key, value := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, value = cursor.Next() {
			redated[string(key)] = redateReports(string(value[crc32.Size:]), now)
		}
		for key, content := range redated {
			checksum := binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte(key+content)))
			if err := records.Put([]byte(key), append(checksum, content...)); err != nil {
				return err
			}
		}
		return nil
	}))
}
