package bridge

import (
	"encoding/json"
	"time"

	"tidepool.test/auth/goshim/internal/store/record"
)

// Source is a kind of source of routes.
type Source string

// The sources.
const (
	FileSource   Source = "file"
	DockerSource Source = "docker"
)

// Offers is what entries or containers ask for, by a key of their source's, as the core has written
// it. A nil one withdraws its key.
type Offers map[string]json.RawMessage

// ReadFileOffers has an offer for each entry of a routes_file. isShared says that there is a Redis.
func ReadFileOffers(content []byte, rules RouteRules, isShared bool) (Offers, error) {
	return run[Offers](command{name: "read_file_offers", args: members{"rules": rules, "is_shared": isShared}, data: content})
}

// Container is one container and its image's labels, as the engine shows them.
type Container struct {
	Container   any               `json:"container"`
	ImageLabels map[string]string `json:"image_labels"`
	ImageError  string            `json:"image_error,omitempty"`
}

// ReadContainerOffers has an offer for each labelled container, by id.
func ReadContainerOffers(containers []Container, rules RouteRules, network, engineHost string) (Offers, error) {
	read := withJSON("read_container_offers", containers)
	read.args = members{"rules": rules, "network": network, "engine_host": engineHost}
	return run[Offers](read)
}

// OfferChange is news of one source. See Offers in the core's route/source for its fields.
type OfferChange struct {
	Source      Source          `json:"source"`
	Offers      Offers          `json:"offers"`
	Stale       []string        `json:"stale,omitempty"`
	IsComplete  bool            `json:"is_complete"`
	Notes       []record.Record `json:"notes,omitempty"`
	LatestIssue int64           `json:"latest_issue,omitempty"`
}

// Offer puts a source's routes into force.
func (t Table) Offer(change OfferChange) (changes TableChanges, err error) {
	err = t.change(withJSON("offer_routes", change), &changes, nil)
	return changes, err
}

// Offer gives a source's routes to a new copy of the Table.
func (f Fresh) Offer(change OfferChange) error { return f.run(withJSON("offer_routes", change)) }

// TimeUntilStale is 0 once an engine that has been silent for this long is to have its offers marked
// stale, or if the core cannot say.
func TimeUntilStale(silence time.Duration) time.Duration {
	left, _ := run[time.Duration](command{name: "time_until_stale", args: silence})
	return left
}

// SourceReport is what a source gives the table.
type SourceReport struct {
	Routes   int      `json:"routes"`
	Problems []string `json:"problems"`
}

// ReportSource is for GET /status.
func (t Table) ReportSource(source Source) (SourceReport, error) {
	return query[SourceReport](t, "source", members{"source": source})
}

// RouteFile is a file for `route import`, split into bodies for POST /imports.
type RouteFile struct {
	Batches []json.RawMessage `json:"batches"`
	Skipped []string          `json:"skipped"`
}

// SplitRouteFile also checks the file. table is the answer to GET /routes, or {}.
func SplitRouteFile(content []byte, table json.RawMessage) (RouteFile, error) {
	return run[RouteFile](command{name: "split_route_file", args: table, data: content})
}
