package harness

import (
	"net/http"
	"net/url"
	"testing"
	"time"
)

// Used is the counts of a row of /usage, or of several.
type Used struct {
	Requests  int `json:"requests"`
	Input     int `json:"input_tokens"`
	Cached    int `json:"cached_tokens"`
	Output    int `json:"output_tokens"`
	Estimated int `json:"estimated_tokens"`
}

// UsageRow is a row of /usage.
type UsageRow struct {
	Day, Caller, Issuer, Model string
	Used
}

// Times is the usage of so many calls that each reported these tokens.
func (t Tokens) Times(calls int) Used {
	return Used{Requests: calls, Input: calls * t.Input, Cached: calls * t.Cached, Output: calls * t.Output}
}

// Day is the date in UTC, so many days from today.
func Day(offset int) string {
	return time.Now().UTC().AddDate(0, 0, offset).Format(time.DateOnly)
}

// RecentUsage is the path of /usage from yesterday to tomorrow, for one caller or, with "", for all.
func RecentUsage(who string) string {
	query := url.Values{"from": {Day(-1)}, "to": {Day(1)}}
	if who != "" {
		query.Set("caller", who)
	}
	return "/usage?" + query.Encode()
}

// UsageRows reads [RecentUsage].
func (c *Caddy) UsageRows(t testing.TB, who string) []UsageRow {
	t.Helper()
	var list struct{ Usage []UsageRow }
	c.API(t, http.MethodGet, RecentUsage(who), "").Is(http.StatusOK).Decode(&list)
	return list.Usage
}

// Used adds up [Caddy.UsageRows].
func (c *Caddy) Used(t testing.TB, who string) (sum Used) {
	t.Helper()
	for _, row := range c.UsageRows(t, who) {
		sum = Used{sum.Requests + row.Requests, sum.Input + row.Input, sum.Cached + row.Cached, sum.Output + row.Output, sum.Estimated + row.Estimated}
	}
	return sum
}

// CallerLimit is the path of a caller's own amount.
func CallerLimit(who, name string) string {
	return "/callers/" + url.PathEscape(who) + "/limits/" + name
}

// SetAmount gives a caller another count for a limit or quota.
func (c *Caddy) SetAmount(t testing.TB, who, name string, amount int) {
	t.Helper()
	c.API(t, http.MethodPut, CallerLimit(who, name), Object{"amount": amount}.JSON()).Is(http.StatusOK)
}

// Refill resets a caller's limit or quota.
func (c *Caddy) Refill(t testing.TB, who, name string) {
	t.Helper()
	c.API(t, http.MethodPost, CallerLimit(who, name)+"/reset", "").Is(http.StatusNoContent)
}

// NextMidnight is when a day's quota starts anew.
func NextMidnight() time.Time {
	return time.Now().UTC().Truncate(24 * time.Hour).Add(24 * time.Hour)
}

// NextMonth is when a month's quota starts anew.
func NextMonth() time.Time {
	year, month, _ := time.Now().UTC().Date()
	return time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC)
}

// AvoidMidnight comes before a few requests that must fall on one day. If that is about to end, it waits.
func AvoidMidnight() { waitIfNear(NextMidnight(), 30*time.Second) }

// AvoidMonthEnd comes before a test that must fall in one month.
func AvoidMonthEnd() { waitIfNear(NextMonth(), patience) }

func waitIfNear(end time.Time, margin time.Duration) {
	if left := time.Until(end); left < margin {
		time.Sleep(left + time.Second)
	}
}
